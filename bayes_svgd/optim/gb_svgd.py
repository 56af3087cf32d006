"""Global-batch SVGD."""

import torch
from torch.optim.optimizer import ParamsT

from bayes_svgd.kernels import Kernel
from bayes_svgd.optim.stein_sampler import Anneal, SteinSampler


class GBSVGD(SteinSampler):
    """GB-SVGD (Das & Nagaraj, 2023, Algorithm 2): K random particles are the sources for all n.

        phi(x) = (1/K) sum over r in batch of [ k(x, x_r) grad F(x_r) - grad_2 k(x, x_r) ]
        x <- x - step_rule(phi(x))

    With `potential(x[opt.batch])`, a step costs at most K gradients and O(n K d) kernel work.

    Args:
        params: `[n, ...]` tensors, or param groups of them.
        lr: step size, per group.
        batch_size: K.
        replacement: draw the K rows independently; a row drawn twice counts twice but appears once in
            `batch`. By default batches follow a random permutation, redrawn when it runs out.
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
        batch_size: int,
        replacement: bool = False,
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
        self._draw_sources_at_random(batch_size, replacement)
        self._warn_if_no_median(batch_size)
        self._reserve(num_steps or 1)
        self._require_same_settings_on_all_ranks()
