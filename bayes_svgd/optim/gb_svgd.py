"""Global-batch SVGD."""

from typing import Any

from torch.optim.optimizer import ParamsT

from bayes_svgd.optim.stein_sampler import SteinSampler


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
        **options: as for `SVGD`.
    """

    def __init__(
        self, params: ParamsT, lr: float = 0.05, *, batch_size: int, replacement: bool = False, **options: Any
    ) -> None:
        super().__init__(params, lr, **options)
        self._draw_sources_at_random(batch_size, replacement)
        self._warn_if_no_median(batch_size)
        self._require_same_settings_on_all_ranks()
