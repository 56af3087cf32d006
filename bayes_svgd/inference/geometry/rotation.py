"""A basis in which effects with a joint prior are independent, so that non-centring can take each alone.

The scales are the few coordinates on which the potential's curvature depends, and all others are effects.
Under a normal prior and normal data, the effects' Hessian is Q / s^2 + D for a scale s. The generalised
eigenvectors of two such Hessians make both Q and D diagonal, and so the Hessian at every s.
"""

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
SHIFTS, NEXT_SCALE = (0.7, 2.0), -0.3
"""In sds: of the second scale if the first goes down its neck, and of the first if it has none. Each further
scale goes less far and the other way, so that the effects of different scales get different eigenvalues."""
NECK_DEPTH, NECK_RISE = 5.0, 15.0
"""There is a neck if, this far along the first scale, its marginal potential has risen by less than this."""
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
    """With the first scale far out, the effects are N(mean, sd^2) in a rotation's coordinates."""

    scale: int
    mean: Tensor
    sd: Tensor


class Effects(NamedTuple):
    """The rotation only shifts the coordinates for which `is_scale`."""

    rotation: Rotation
    is_scale: Tensor
    neck: Neck | None

    def in_neck(self, y: Tensor) -> Tensor:
        """Draws down the neck, with the other scales of the `[m, d]` draws `y`."""
        assert self.neck
        noise = torch.randn(y.shape, generator=torch.Generator().manual_seed(0)).to(y)
        points = y.where(self.is_scale, self.neck.mean + self.neck.sd * noise)
        points[:, self.neck.scale] = self.neck.mean[self.neck.scale]
        return points


def find_effects(evaluate: Evaluate, x: Tensor, gradients: Tensor) -> Effects | None:
    """From `[chains, length, d]` draws, at a cost of up to 3 d gradients. None if there is no scale."""
    scales, signs = _find_scales(evaluate, x, gradients)
    x, gradients = x.flatten(0, 1), gradients.flatten(0, 1)
    centre, d = x.mean(0), x.shape[1]
    if not 0 < len(scales) < d - 1:
        return None
    is_scale = torch.zeros_like(centre, dtype=torch.bool).index_fill(0, scales, True)
    metric = fit_metric(x[:, ~is_scale], gradients[:, ~is_scale])
    steps = x.new_zeros(d - len(scales), d)
    steps[:, ~is_scale] = metric.forward(torch.eye(len(steps)).to(x)) - metric.centre
    value, slopes, hessian = _expansion(evaluate, centre, steps)
    curvatures, axes = torch.linalg.eigh(hessian)
    if not (least := 1e-6 * curvatures.abs().median()) > 0:
        return None
    whitening = (axes / curvatures.abs().clamp_min(least).sqrt()).T
    level = value - (whitening @ slopes).square().sum() / 2

    shares = signs * x[:, scales].std(0) * NEXT_SCALE ** torch.arange(len(scales)).to(x)
    deep = torch.cat([NECK_DEPTH * signs[:1], SHIFTS[0] / -NEXT_SCALE * shares[1:]])
    neck = None
    for shifts in (deep, SHIFTS[1] * shares):
        offset = torch.zeros_like(centre).index_copy(0, scales, shifts)
        value, slopes, hessian = _expansion(evaluate, centre + offset, steps)
        precisions, axes = torch.linalg.eigh(whitening @ hessian @ whitening.T)
        basis = torch.eye(d).to(x).index_put((~is_scale,), axes.T @ whitening @ steps)
        slopes = axes.T @ whitening @ slopes
        # Laplace's approximation to the scales' own potential. It is NaN unless the Hessian is positive.
        rise = value + (precisions.log() - slopes.square() / precisions).sum() / 2 - level
        if shifts is deep and rise.abs() < NECK_RISE:
            mean, sd = (
                offset.index_put((~is_scale,), part) for part in (-slopes / precisions, precisions.rsqrt())
            )
            neck = Neck(int(scales[0]), mean, sd)
            break
    return Effects(Rotation(centre, basis), is_scale, neck)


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


def _expansion(evaluate: Evaluate, point: Tensor, steps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The potential, its gradient and its Hessian, in units of the `[k, d]` steps."""
    points = torch.cat([point[None], point + STEP * steps])
    values, gradients = map(torch.cat, zip(*map(evaluate, points.split(AT_ONCE)), strict=True))
    slopes = gradients @ steps.T
    hessian = (slopes[1:] - slopes[0]) / STEP
    return values[0], slopes[0], (hessian + hessian.T) / 2
