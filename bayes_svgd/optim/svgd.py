"""Stein variational gradient descent."""

from typing import Any

from torch.optim.optimizer import ParamsT

from bayes_svgd.optim.stein_sampler import SteinSampler


class SVGD(SteinSampler):
    """SVGD (Liu & Wang, 2016; equation 1 of Das & Nagaraj, 2023): every particle is a source.

        phi(x) = (1/n) sum_j [ k(x, x_j) grad F(x_j) - grad_2 k(x, x_j) ]
        x <- x - step_rule(phi(x))

    A step costs n gradients and O(n^2 d) kernel work.

    Args:
        params: `[n, ...]` tensors, or param groups of them. Row i of `.grad` is grad F(x_i).
        lr: step size, per group.
        **options: `kernel`, `step_rule`, `backend`, `seed`, `check_finite`, `output`, `num_steps`,
            `sync_seed` and `process_group`.
    """

    def __init__(self, params: ParamsT, lr: float = 0.05, **options: Any) -> None:
        super().__init__(params, lr, **options)
        self._require_same_settings_on_all_ranks()
