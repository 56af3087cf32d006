"""Quantiles of the particles' mixture by Newton's method, which needs few looks at a costly cdf."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_MOST_ROUNDS = 200
_TOLERANCE = 3e-4  # of the tail's probability, before a last step that squares it

Mixture = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From values and the rows that they belong to, to the cdf and the density (or probability) there."""


def mixture_quantile(at: Mixture, share: float, start: Tensor, reach: Tensor, *, is_count: bool) -> Tensor:
    """For each row, the least value whose cdf is `share` or more. A first step is at most `reach` long."""
    found, rows = start.clone(), torch.arange(len(start), device=start.device)
    y, high = start, torch.full_like(start, math.inf)
    low = torch.full_like(start, -1 if is_count else -math.inf)
    for _ in range(_MOST_ROUNDS):
        cdf, density = at(y, rows)
        is_below = cdf < share
        low, high = y.where(is_below, low), high.where(is_below, y)
        step = ((share - cdf) / density).nan_to_num(0).clamp(-reach, reach)
        if is_count:
            is_done = (high - low <= 1) | (~is_below & (cdf - density < share))
            found[rows] = high
            y = y + step.ceil().clamp_min(1).where(is_below, step.ceil().clamp_max(-1))
        else:
            is_done = (cdf - share).abs() < _TOLERANCE * min(share, 1 - share)
            found[rows] = y = y + step
        middle = (low + high) / 2
        y = y.where((low < y) & (y < high), middle.floor() if is_count else middle)
        is_open = ~is_done & y.isfinite()
        if not is_open.any():
            break
        rows, y, low, high, reach = (part[is_open] for part in (rows, y, low, high, 2 * reach))
    return found
