"""NoisySVGD's diagonal preconditioner, learnt from the particles and their gradients."""

from dataclasses import dataclass

import torch
from torch import Tensor

LEARNING_RATE = 0.05
STIFFNESS_MEMORY = 0.95


@dataclass(frozen=True)
class Scales:
    """In the coordinates x / `scale`, F has a curvature near 1 along each axis.

    Correlations make some oblique direction stiffer than that; `stiffness` is its curvature. `reach` is how
    far the drift may carry each particle in those coordinates, `[n, 1]`.
    """

    scale: Tensor
    stiffness: float
    reach: Tensor
    positions: Tensor
    gradients: Tensor


def learn_scales(positions: Tensor, gradients: Tensor, last: Scales | None) -> Scales:
    """Update the scales from `[n, d]` positions and gradients, which are copied."""
    spread, slope = _column_sd(positions), _column_sd(gradients)
    # sd(x) / sd(grad F) is the variance of a Gaussian target, wherever the cloud is and whatever its width.
    # Where F is flat it is infinite, so hold the scale to twice the cloud's own width.
    estimate = torch.minimum((spread / slope).sqrt(), 2 * spread)
    if last is None:
        scale = estimate.where(estimate > 0, 1 / (1 + gradients.abs().amax(0)))
        return Scales(scale, 1.0, torch.full_like(positions[:, :1], 2), positions.clone(), gradients.clone())
    # A slow average: a scale that followed each particle's own noise would bias the diffusion.
    scale = last.scale * (estimate.where(estimate > 0, last.scale) / last.scale) ** LEARNING_RATE
    moves = (positions - last.positions) / scale
    stiffness = _largest_curvature(moves, (gradients - last.gradients) * scale)
    return Scales(
        scale=scale,
        stiffness=max(1.0, stiffness, STIFFNESS_MEMORY * last.stiffness),
        reach=2 * moves.abs().amax(1, keepdim=True).clamp_min(1),
        positions=positions.clone(),
        gradients=gradients.clone(),
    )


def _column_sd(matrix: Tensor) -> Tensor:
    # Several times faster than torch.std down columns.
    return ((matrix - matrix.mean(0)).square_() / len(matrix)).sum(0).sqrt()


def _largest_curvature(moves: Tensor, changes: Tensor) -> float:
    """The secant along the blend of the particles' moves that changed the gradient most.

    It can fall short of the largest eigenvalue; but a direction about to turn unstable soon dominates the
    moves, and is then measured well.
    """
    # Centring removes the minibatch noise that all particles share.
    moves, changes = moves - moves.mean(0), changes - changes.mean(0)
    size = float(changes.abs().max())
    if size == 0:
        return 0.0
    changes = changes / size
    change = changes[changes.norm(dim=1).argmax()]
    for _ in range(2):
        blend = changes @ change
        blend = blend / blend.norm()
        change = blend @ changes
    move = blend @ moves
    overlap = max(float(change @ move), 0.5 * float(change.norm() * move.norm()))
    return size * float(change @ change) / overlap if overlap > 0 else 0.0
