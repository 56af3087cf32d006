"""A basis in which effects with a joint prior are independent, so that non-centring can take each alone.

The scales are the few coordinates on which the potential's curvature depends, and all others are effects.
Under a normal prior and normal data, the effects' Hessian is Q / s^2 + D for a scale s. The generalised
eigenvectors of two such Hessians make both Q and D diagonal, and so the Hessian at every s.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from bayes_svgd.inference.geometry.metric import fit_metric

Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From `[m, d]` points to the potential and its gradient."""

MOST_SCALES = 8
LEAST_BEND = 1.0
"""Of a scale's gradient, in its own sds. The log sd of m effects with weak data has sqrt(2 m)."""
STEP = 0.2
"""Of the finite differences, in posterior sds."""
SHIFT, NEXT_SCALE = 2.3, -0.3
"""Of the widest scale between the two Hessians, in sds, unless it has a neck. Each further one goes less far
and the other way, so that the effects of different scales get different eigenvalues."""
NECK_DEPTH, NECK_RISE = 5.0, 15.0
"""There is a neck if, this far along a scale, its marginal potential has risen by less than this."""
AT_ONCE = 32


@dataclass(frozen=True)
class Rotation:
    """x = centre + y @ basis."""

    centre: Tensor
    basis: Tensor

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        return torch.addmm(self.centre, y, self.basis), self._log_volume, lambda g: g @ self.basis.T

    def inverse(self, x: Tensor) -> Tensor:
        return (x - self.centre) @ self._inverse

    @cached_property
    def _log_volume(self) -> Tensor:
        return self.basis.slogdet().logabsdet

    @cached_property
    def _inverse(self) -> Tensor:
        return self.basis.inverse()


class Neck(NamedTuple):
    """With this scale far out, the effects are N(mean, sd^2) in a rotation's coordinates."""

    scale: int
    mean: Tensor
    sd: Tensor

    def draws(self, y: Tensor, is_scale: Tensor) -> Tensor:
        """With the other scales of the `[m, d]` draws `y`."""
        noise = torch.randn(y.shape, generator=torch.Generator().manual_seed(0)).to(y)
        points = y.where(is_scale, self.mean + self.sd * noise)
        points[:, self.scale] = self.mean[self.scale]
        return points


class Effects(NamedTuple):
    """The rotation only shifts the coordinates for which `is_scale`."""

    rotation: Rotation
    is_scale: Tensor
    necks: list[Neck]


class _Expansion(NamedTuple):
    """The potential, its gradient and its Hessian along some steps, at an offset from their centre."""

    offset: Tensor
    value: Tensor
    slopes: Tensor
    hessian: Tensor

    @classmethod
    def at(cls, evaluate: Evaluate, centre: Tensor, offset: Tensor, steps: Tensor) -> "_Expansion":
        points = centre + offset + STEP * torch.cat([0 * steps[:1], steps])
        values, gradients = map(torch.cat, zip(*map(evaluate, points.split(AT_ONCE)), strict=True))
        slopes = gradients @ steps.T
        hessian = (slopes[1:] - slopes[0]) / STEP
        return cls(offset, values[0], slopes[0], (hessian + hessian.T) / 2)

    @property
    def marginal(self) -> float:
        """Laplace's approximation to the scales' own potential; NaN unless the Hessian is positive."""
        root, failure = torch.linalg.cholesky_ex(self.hessian)
        pull = torch.linalg.solve_triangular(root, self.slopes[:, None], upper=False)
        return (
            math.nan if failure else float(self.value + root.diagonal().log().sum() - pull.square().sum() / 2)
        )


def find_effects(evaluate: Evaluate, x: Tensor, gradients: Tensor) -> Effects | None:
    """From `[chains, length, d]` draws, at a cost of up to 4 d gradients. None if there is no scale.

    The two Hessians are taken down the necks of the two widest scales, where the basis must be most exact.
    For want of a neck, the centre serves, and then a point near it.
    """
    scales, signs = _find_scales(evaluate, x, gradients)
    x, gradients = x.flatten(0, 1), gradients.flatten(0, 1)
    centre, d = x.mean(0), x.shape[1]
    if not 0 < len(scales) < d - 1:
        return None
    is_scale = torch.zeros_like(centre, dtype=torch.bool).index_fill(0, scales, True)
    metric = fit_metric(x[:, ~is_scale], gradients[:, ~is_scale])
    steps = x.new_zeros(d - len(scales), d)
    steps[:, ~is_scale] = metric.forward(torch.eye(len(steps)).to(x)) - metric.centre
    shifts = SHIFT * signs * x[:, scales].std(0) * NEXT_SCALE ** torch.arange(len(scales)).to(x)

    def expansion(moves: Tensor) -> _Expansion:
        return _Expansion.at(evaluate, centre, torch.zeros_like(centre).index_copy(0, scales, moves), steps)

    middle, deep = expansion(0 * shifts), {}
    for place in range(min(2, len(scales))):
        moves = shifts * (place == 0)
        moves[place] = NECK_DEPTH * signs[place]
        if not abs((down := expansion(moves)).marginal - middle.marginal) < NECK_RISE:
            break
        deep[int(scales[place])] = down
    first, second = [*deep.values(), middle][:2] if deep else (expansion(shifts), middle)

    curvatures, axes = torch.linalg.eigh(second.hessian)
    if not (least := 1e-9 * curvatures.abs().median()) > 0:
        return None
    turn = (axes / curvatures.abs().clamp_min(least).sqrt()).T
    turn = torch.linalg.eigh(turn @ first.hessian @ turn.T).eigenvectors.T @ turn
    necks = []
    for scale, down in deep.items():
        precisions = (turn @ down.hessian * turn).sum(1)
        parts = -turn @ down.slopes / precisions, precisions.rsqrt()
        necks.append(Neck(scale, *(down.offset.index_put((~is_scale,), part) for part in parts)))
    return Effects(
        Rotation(centre, torch.eye(d).to(x).index_put((~is_scale,), turn @ steps)), is_scale, necks
    )


def _find_scales(evaluate: Evaluate, x: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
    """The scales, widest first, and for each the direction in which the curvature rises.

    The second difference of gradient k along v is the slope of v' H v in coordinate k. The coordinate with
    the largest is a scale. It is held still from then on, which reveals the next.
    """
    points, slopes = x[:, -1], gradients[:, -1]
    offsets, units = STEP * (x[:, 0].roll(1, 0) - x[:, 0]) / 2**0.5, gradients.flatten(0, 1).std(0)
    signs = torch.zeros_like(units)
    for _ in range(MOST_SCALES):
        ahead, behind = (evaluate(points + side * offsets * (signs == 0))[1] for side in (1, -1))
        bends = (ahead + behind - 2 * slopes) / (STEP**2 * units)
        # A scale's bends have one sign, and those of an effect that it acts on do not.
        middle = bends.median(0).values
        scores = ((bends.abs().median(0).values + middle.abs()) / 2).nan_to_num(0, 0) * (signs == 0)
        if scores.max() < LEAST_BEND:
            break
        signs[scores.argmax()] = 1.0 if middle[scores.argmax()] > 0 else -1.0
    scales = signs.nonzero()[:, 0]
    scales = scales[x[:, :, scales].flatten(0, 1).std(0).argsort(descending=True)] if len(scales) else scales
    return scales, signs[scales]
