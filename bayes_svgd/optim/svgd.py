"""Stein variational gradient descent."""

import torch
from torch.optim.optimizer import ParamsT

from bayes_svgd.kernels import Kernel
from bayes_svgd.optim.stein_sampler import Anneal, SteinSampler


class SVGD(SteinSampler):
    """SVGD (Liu & Wang, 2016; equation 1 of Das & Nagaraj, 2023): every particle is a source.

        phi(x) = (1/n) sum_j [ k(x, x_j) grad F(x_j) - grad_2 k(x, x_j) ]
        x <- x - step_rule(phi(x))

    A step costs n gradients and O(n^2 d) kernel work.

    Args:
        params: `[n, ...]` tensors, or param groups of them. Row i of `.grad` is grad F(x_i).
        lr: step size, per group.
        kernel: by default `RBF()`, with the median bandwidth.
        step_rule: `"adagrad_momentum"`, `"adam"` or `"sgd"`.
        backend: `"fused"` (CPU, built-in kernels), `"torch"` (anything), or `"auto"` to choose.
        anneal: from the number of steps taken so far to a factor on grad F. Below 1 the particles spread
            more widely, and can reach other modes.
        record: keep each step's sources, so that `transport()` can give further draws.
        seed: of the sampler's own random stream; by default drawn from torch's global generator.
        check_finite: refuse a step whose sources have a non-finite gradient or position.
        output: `"last"`, or `"random"` for the particles at a step uniform on 0..`num_steps` - 1.
        num_steps: needed by `output="random"`.
        sync_seed: under `torch.distributed`, adopt the first rank's seed.
        process_group: shard the particles over this group, each rank passing its own rows.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.05,
        *,
        kernel: Kernel | None = None,
        step_rule: str = "adagrad_momentum",
        backend: str = "auto",
        anneal: Anneal = None,
        record: bool = False,
        seed: int | None = None,
        check_finite: bool = True,
        output: str = "last",
        num_steps: int | None = None,
        sync_seed: bool = True,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        super().__init__(
            params,
            lr,
            kernel=kernel,
            step_rule=step_rule,
            backend=backend,
            anneal=anneal,
            record=record,
            seed=seed,
            check_finite=check_finite,
            output=output,
            num_steps=num_steps,
            sync_seed=sync_seed,
            process_group=process_group,
        )
        self._reserve(num_steps or 1)
        self._require_same_settings_on_all_ranks()
