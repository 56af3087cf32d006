"""Modes that some initial particles lay in, and that the cloud left behind when it moved as one."""

import math

import torch
from torch import Tensor

from bayes_svgd.inference.density import Density

DESCENT_STEPS = 25
LEAST_BARRIER = 1.0
MOST_EXCESS = 10.0
"""Of the potential: on the way to a separate mode, and there over the worst of the particles."""


def find_lost_modes(target: Density, x: Tensor) -> Tensor:
    """`[k, d]` points downhill of the initial particles that a barrier parts from all the particles `x`.

    They are only candidates: Markov chains find out what weight they have.
    """
    centred = x.double() - x.double().mean(0)
    factor = torch.linalg.qr(centred / math.sqrt(len(x)), mode="r").R
    points, values = _descend(target, factor)
    whitened = (
        torch.linalg.solve_triangular(factor, u.double(), upper=True, left=False) for u in (points, x)
    )
    nearest = torch.cdist(*whitened).argmin(1)
    own_values = target(x)[0]
    between = torch.stack([target(points.lerp(x[nearest], share))[0] for share in (0.25, 0.5, 0.75)]).amax(0)
    is_parted = between > torch.maximum(values, own_values[nearest]) + LEAST_BARRIER
    return points[is_parted & (values < own_values.max() + MOST_EXCESS)]


def _descend(target: Density, factor: Tensor) -> tuple[Tensor, Tensor]:
    """Whitened gradient descent from each initial particle, with Barzilai-Borwein steps in a trust radius."""
    points = target.start
    values, gradients = target(points)
    rate, radius = factor.new_ones(2, len(points), 1)
    for _ in range(DESCENT_STEPS):
        slope = gradients.double() @ factor.T
        length = (rate * slope.norm(dim=1, keepdim=True)).minimum(radius)
        move = -length * torch.nn.functional.normalize(slope, dim=1)
        trial = (points + move @ factor).to(points.dtype)
        trial_values, trial_gradients = target(trial)
        is_lower = (trial_values < values)[:, None]
        curvature = (move * (trial_gradients.double() @ factor.T - slope)).sum(1, keepdim=True)
        rate = (length.square() / curvature).where(is_lower & (curvature > 0), 2 * rate)
        radius = (2 * radius).where(is_lower, length / 4)
        points, gradients = trial.where(is_lower, points), trial_gradients.where(is_lower, gradients)
        values = values.minimum(trial_values)
    return points, values
