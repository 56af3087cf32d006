"""Kernel discrepancies: KSD from a potential, MMD from other draws. Both sum in float64, in blocks."""

import math
from collections.abc import Callable, Mapping
from typing import Literal

import torch
from torch import Tensor
from torch.distributions import Distribution

from bayes_svgd._core.particles import (
    Particles,
    check_particles,
    count_particles,
    flatten,
    in_double,
    named_tensors,
)
from bayes_svgd._core.potentials import Potential, points_and_gradients
from bayes_svgd.kernels import IMQ, RBF, Kernel
from bayes_svgd.kernels.distances import squared_distances

Statistic = Literal["v", "u"]
_PairValues = Callable[[slice, slice], Tensor]

_BLOCK = 256  # 0.5 MB a matrix, so the temporaries stay in cache


@torch.no_grad()
def ksd(
    particles: Particles,
    potential: Potential | Distribution,
    kernel: Kernel | None = None,
    *,
    statistic: Statistic = "v",
    squared: bool = False,
) -> float:
    """Kernel Stein discrepancy of the particles from the density exp(-F); **not squared** unless asked.

    KSD^2 is the mean over pairs of particles of the Stein kernel (Liu, Lee & Jordan, 2016)

        u(x, y) = k grad F(x) . grad F(y) - grad F(x) . grad_y k - grad F(y) . grad_x k + div_x grad_y k.

    It costs n gradients, O(n^2 d) time and O(n d) memory.

    Args:
        particles: an `[n, ...]` tensor, or a dict of them.
        potential: F, from particles in the same form to `[n]`, or a `Distribution`.
        kernel: a twice differentiable kernel, `IMQ(1.0)` by default. Values compare only at one bandwidth.
        statistic: `"v"` averages over all pairs: the KSD of the empirical measure, never negative.
            `"u"` leaves out i = j: unbiased for the squared KSD of the law of independent draws.
        squared: return KSD^2 rather than its root. The root of a negative U statistic keeps its sign.
    """
    kernel = _checked_kernel(IMQ(1.0) if kernel is None else kernel)
    if not kernel.smooth:
        raise ValueError(
            f"ksd needs the kernel's second derivative at distance 0, which is singular for {kernel!r}. "
            "Use IMQ, RBF, Matern32 or Matern52 here, whichever kernel the sampler ran with."
        )
    _check_sample(particles, "particles", statistic)
    points, gradients = points_and_gradients(particles, potential)
    points = points - points.mean(0)
    bandwidth = kernel.bandwidth_for(points)
    own_products = (points * gradients).sum(1)

    def stein_kernel(rows: slice, columns: slice) -> Tensor:
        sq_dist = squared_distances(points[rows], points[columns])
        if rows == columns:
            sq_dist.fill_diagonal_(0.0)
        # (x - y) . (grad F(x) - grad F(y)), without the [rows, columns, d] differences
        alignment = own_products[rows, None] + own_products[columns]
        alignment -= points[rows] @ gradients[columns].T + gradients[rows] @ points[columns].T
        # Matern32's curvature grows like 1 / r, so its product with r^2 tends to 0.
        bend = torch.where(sq_dist > 0, sq_dist * kernel.curvature(sq_dist, bandwidth), 0.0)
        return (
            kernel.value(sq_dist, bandwidth) * (gradients[rows] @ gradients[columns].T)
            + 2 * kernel.slope(sq_dist, bandwidth) * (alignment - points.shape[1])
            - 4 * bend
        )

    return _report(_mean_within(stein_kernel, len(points), statistic), statistic, squared)


@torch.no_grad()
def mmd(
    x: Particles,
    y: Particles,
    kernel: Kernel | None = None,
    *,
    statistic: Statistic = "v",
    squared: bool = False,
) -> float:
    """Maximum mean discrepancy between two sets of draws; **not squared** unless asked.

    MMD^2 = mean k(x, x') + mean k(y, y') - 2 mean k(x, y) (Gretton et al., 2012), in O((n + m)^2 d) time
    and O((n + m) d) memory.

    Args:
        x: the draws to judge, an `[n, ...]` tensor or a dict of them.
        y: the reference draws, `[m, ...]`, in the same form.
        kernel: `RBF()` by default. A median bandwidth comes from `y` alone, so that several `x` judged
            against one reference share a kernel.
        statistic: `"v"` compares the two empirical measures and is never negative. `"u"` leaves out
            each draw's pair with itself, and is unbiased for independent draws.
        squared: return MMD^2 rather than its root. The root of a negative U statistic keeps its sign.
    """
    kernel = _checked_kernel(RBF() if kernel is None else kernel)
    _check_sample(x, "x", statistic)
    _check_sample(y, "y", statistic)
    first, second = _matching_matrices(x, y)
    bandwidth = kernel.bandwidth_for(second)

    def between(a: Tensor, b: Tensor) -> _PairValues:
        return lambda rows, columns: kernel.value(squared_distances(a[rows], b[columns]), bandwidth)

    cross = between(first, second)
    cross_sum = math.fsum(
        float(cross(rows, columns).sum()) for rows in _blocks(len(first)) for columns in _blocks(len(second))
    )
    within = sum(_mean_within(between(draws, draws), len(draws), statistic) for draws in (first, second))
    return _report(within - 2 * cross_sum / (len(first) * len(second)), statistic, squared)


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)]


def _mean_within(pair_values: _PairValues, count: int, statistic: Statistic) -> float:
    """The mean of a symmetric function over pairs, from the blocks on and above the diagonal."""
    blocks = _blocks(count)
    total = 0.0
    for position, rows in enumerate(blocks):
        values = pair_values(rows, rows)
        if statistic == "u":
            values.fill_diagonal_(0.0)
        total += float(values.sum())
        total += 2 * sum(float(pair_values(rows, columns).sum()) for columns in blocks[position + 1 :])
    return total / (count * (count - 1) if statistic == "u" else count**2)


def _report(square: float, statistic: Statistic, squared: bool) -> float:
    if not math.isfinite(square):
        raise ValueError(f"The discrepancy is {square}: the kernel or the points overflow. Rescale them.")
    if statistic == "v":
        square = max(square, 0.0)  # only rounding takes it below
    return square if squared else math.copysign(math.sqrt(abs(square)), square)


def _checked_kernel(kernel: Kernel) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a Kernel instance such as IMQ(1.0) or RBF(), got {kernel!r}.")
    if kernel.per_coordinate:
        raise ValueError(
            f"{kernel!r} sees marginals only, so it measures no discrepancy. Drop per_coordinate."
        )
    return kernel


def _check_sample(particles: Particles, name: str, statistic: Statistic) -> None:
    if statistic not in ("v", "u"):
        raise ValueError(f"statistic must be 'v' or 'u', got {statistic!r}.")
    check_particles(particles, name)
    if statistic == "u" and count_particles(particles) < 2:
        raise ValueError(f"The U statistic needs at least 2 rows in {name}, got 1; use statistic='v'.")


def _matching_matrices(x: Particles, y: Particles) -> tuple[Tensor, Tensor]:
    """Both sets as float64 matrices on one device, dicts matched by name."""
    shapes = [{key: list(tensor.shape[1:]) for key, tensor in named_tensors(p).items()} for p in (x, y)]
    if shapes[0] != shapes[1]:
        shown = [s if isinstance(p, Mapping) else s["x"] for s, p in zip(shapes, (x, y), strict=True)]
        raise ValueError(
            f"A draw has shape {shown[0]} in x but {shown[1]} in y. They may differ only in dimension 0, "
            "which indexes the draws."
        )
    first = in_double(flatten(x))
    second = in_double(flatten({key: named_tensors(y)[key] for key in shapes[0]}))
    return first, second.to(first.device)
