"""Virtual-particle SVGD."""

from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from bayes_svgd._core.arguments import check_count
from bayes_svgd.kernels import Kernel
from bayes_svgd.optim.base import Moving
from bayes_svgd.optim.batches import ConsecutiveRows
from bayes_svgd.optim.stein_sampler import Anneal, SteinSampler
from bayes_svgd.stein.sources import Sources


class VPSVGD(SteinSampler):
    """VP-SVGD (Das & Nagaraj, 2023, Algorithm 1): each virtual particle is a source once.

    Of the K T + n rows, the first K T are virtual. Step t reads the gradients of rows tK to tK + K - 1,
    which are then spent, and moves the rows after them. The last n rows are the output. None of them
    influences another, so given the virtual particles they are independent draws.

    Args:
        params: `[K T + n, ...]` tensors, or param groups of them, with independently drawn rows.
        lr: step size, per group.
        batch_size: K.
        num_steps: T.
        kernel: by default `RBF()`, with the median bandwidth.
        step_rule: `"adagrad_momentum"`, `"adam"` or `"sgd"`.
        backend: `"fused"` (CPU, built-in kernels), `"torch"` (anything), or `"auto"` to choose.
        anneal: from the number of steps taken so far to a factor on grad F. Below 1 the particles spread
            more widely, and can reach other modes.
        record: keep each step's sources, so that `transport()` can give further draws.
        seed: of the sampler's own random stream; by default drawn from torch's global generator.
        check_finite: refuse a step whose sources have a non-finite gradient or position.
        output: `"last"`, or `"random"` for the particles at a step uniform on 0..`num_steps` - 1.
        sync_seed: under `torch.distributed`, adopt the first rank's seed.
        process_group: must be None: this sampler cannot shard its particles.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.05,
        *,
        batch_size: int,
        num_steps: int,
        kernel: Kernel | None = None,
        step_rule: str = "adagrad_momentum",
        backend: str = "auto",
        anneal: Anneal = None,
        record: bool = False,
        seed: int | None = None,
        check_finite: bool = True,
        output: str = "last",
        sync_seed: bool = True,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        if process_group is not None:
            raise ValueError("VPSVGD does not shard its particles. Use process_group with GBSVGD or SVGD.")
        self._batch_size = check_count("batch_size", batch_size)
        num_steps = check_count("num_steps", num_steps)
        super().__init__(
            params,
            lr,
            num_steps=num_steps,
            kernel=kernel,
            step_rule=step_rule,
            backend=backend,
            anneal=anneal,
            record=record,
            seed=seed,
            check_finite=check_finite,
            output=output,
            sync_seed=sync_seed,
            process_group=process_group,
        )
        virtual = self._batch_size * num_steps
        if self._num_rows <= virtual:
            raise ValueError(
                f"VPSVGD spends batch_size * num_steps = {virtual} virtual particles, but there are only "
                f"{self._num_rows} rows. For n output particles, pass {virtual} + n rows."
            )
        self._first_output_row = virtual
        self._schedule = ConsecutiveRows(self._batch_size, num_steps)
        self._warn_if_no_median(batch_size)
        self._reserve(num_steps)
        for tensor in self._tensors():
            # Lets a model warn when it is asked to predict from all its rows.
            tensor.virtual_rows = virtual  # type: ignore[attr-defined]

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "batch_size": self._batch_size, "num_steps": self._num_steps}

    @property
    def _spent_rows_per_step(self) -> int:
        return self._batch_size

    def _collect(self) -> tuple[Moving, Sources]:
        if self._steps_taken == self._num_steps:
            raise RuntimeError(
                f"VPSVGD has taken all its num_steps = {self._num_steps} steps and has no virtual particles "
                "left. Read the result with particles(); for a longer run, raise num_steps and add rows."
            )
        return super()._collect()
