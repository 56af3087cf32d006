"""From every start of every fit to the bottom of its basin, by BFGS with one evaluation a step.

Each start learns its own curvature, since starts far from the bulk have none in common.
"""

from collections import deque

import torch
from torch import Tensor

from bayes_svgd.inference.many.data_sets import DataSets

MOST_STEPS, PATIENCE, LEAST_DROP = 300, 8, 0.01
"""A start is at rest once so many steps together have lowered its potential by less than this."""
RESTING_SHARE = 0.95
"""Of the fits. The others are not waited for."""


def descend(sets: DataSets, x: Tensor, values: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From `[fits, starts, d]` points with their potential and its gradient, to the same further down."""
    identity = torch.eye(x.shape[2]).to(x)
    inverse = identity.repeat(*values.shape, 1, 1)  # of the Hessian
    rate, reach, past = torch.ones_like(values), torch.ones_like(values), deque([values], PATIENCE + 1)
    for _ in range(MOST_STEPS):
        direction = -(inverse * gradients[:, :, None]).sum(3)
        length = direction.abs().amax(2).clamp_min(1e-300)
        rate = rate.minimum(reach / length)
        step = rate[..., None] * direction
        new_values, new_gradients = sets(x + step)
        change, is_lower = new_gradients - gradients, new_values < values
        curvature, slope = (step * change).sum(2), -(step * gradients).sum(2)
        # Far up a wall, the curvature says nothing of where the start is.
        is_telling = (
            (curvature > 1e-10 * slope) & (is_lower | (curvature < 100 * slope)) & (new_values < torch.inf)
        )
        _update(inverse, step, change, curvature.reciprocal().where(is_telling, 0))
        is_short = is_lower & (curvature < 0.1 * slope)
        reach = (3 * rate * length).maximum(reach).where(is_lower, rate * length / 3)
        is_stuck = ~(slope > 0) | (new_values == values)  # at the bottom, or rounding has spoilt `inverse`
        inverse[is_stuck], reach[is_stuck] = identity, 1
        rate = (4 * rate).where(is_short, 1)
        x, values = (x + step).where(is_lower[..., None], x), new_values.where(is_lower, values)
        gradients = new_gradients.where(is_lower[..., None], gradients)
        past.append(values)
        if (
            len(past) > PATIENCE
            and ((past[0] - values).amax(1) < LEAST_DROP).double().mean() >= RESTING_SHARE
        ):
            break
    return x, values, gradients


def _update(inverse: Tensor, s: Tensor, y: Tensor, rho: Tensor) -> None:
    """H = (I - rho s y') H (I - rho y s') + rho s s', in place."""
    pulled, rho = (inverse * y[:, :, None]).sum(3), rho[..., None]
    other = rho * ((rho * (y * pulled).sum(2, keepdim=True) + 1) / 2 * s - pulled)
    inverse.addcmul_(s[..., None], other[:, :, None]).addcmul_(other[..., None], s[:, :, None])
