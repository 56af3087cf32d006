"""Telling whether a gradient that was NaN, where the potential was finite, may have cost any mass."""

from typing import Any

import torch
from torch import Tensor

from bayes_svgd._core.potentials import value_and_gradient
from bayes_svgd._core.torch_private import TorchDispatchMode
from bayes_svgd.inference.density import Density

MOST_EXCESS = 10.0
"""Of the potential over that of the run's points, beyond which a region is taken to hold no mass."""


def nan_gradient(density: Density, values: Tensor, has_failed: bool) -> str | None:
    """The text of the warning, given the potential at the run's last points.

    Such points are refused like those beyond a wall. That does no harm at a single point, or far out, where
    numbers overflow. A start that is far out counts only if a NaN arises in the potential itself. In a
    run that `has_failed` anyway, an infinite gradient is more likely an effect of the fault than its cause.
    """
    if density.best_without_gradient is None:
        return None
    value, point = density.best_without_gradient
    # Rounded onto a bound, if going further out changes nothing. `check_off_bounds` judges those.
    if any(density.shares_at_bounds(point[None] + point.sign() / 2).values()):
        return None
    if not value < float(values.max()) + MOST_EXCESS:
        levels, gradients = value_and_gradient(density.potential, density.start)
        if not (levels[gradients.isfinite().all(1)] > value).any() or not _discards_nan(density, point):
            return None
    noise = torch.randn(8, len(point), generator=torch.Generator().manual_seed(0)).to(point)
    try:
        gradients = value_and_gradient(density.potential, point + 1e-3 * noise * (1 + point.abs()))[1]
    except (ValueError, torch.linalg.LinAlgError):  # it lies at the edge of the support
        return None
    is_missing = gradients.isnan() if has_failed else ~gradients.isfinite()
    return density.describe_missing_gradient(gradients) if is_missing.any() else None


@torch.no_grad()
def _discards_nan(density: Density, point: Tensor) -> bool:
    with _NanWatch() as watch:
        density.potential(point.repeat(2, 1))
    return watch.has_seen


class _NanWatch(TorchDispatchMode):
    has_seen = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.layout == torch.strided and "empty" not in func.__name__:
            self.has_seen |= bool(result.isnan().any())
        return result
