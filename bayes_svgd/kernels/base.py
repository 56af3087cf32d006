"""The kernel contract."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from bayes_svgd.kernels.bandwidth import (
    bandwidth_rule,
    checked_bandwidth,
    median_bandwidth,
    middle_squared_distances,
)
from bayes_svgd.kernels.distances import compute_dtype, squared_distances


class Kernel:
    """A radial kernel k(x, y) = f(r^2), with r = |x - y|.

    A subclass defines `value`. Autograd supplies `slope` and `curvature` unless it defines those too.

    Args:
        bandwidth: h, a positive number; or `"median"`, the median over distinct pairs of at most 128
            evenly spaced sources; or `"median_log"`, that divided by log(n + 1).
    """

    squared_bandwidth: ClassVar[bool] = True
    """Whether h is compared with r^2 (the median rule is then median r^2) or with r (median r)."""

    smooth: ClassVar[bool] = True
    """Whether k has two derivatives at x = y, as the kernel Stein discrepancy needs."""

    _bandwidth: float | str = "median"

    def __init__(self, bandwidth: float | str = "median") -> None:
        self.bandwidth = bandwidth

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A parent's closed-form derivatives would be silently wrong for a new `value`.
        for name in ("slope", "curvature"):
            nearest = next(vars(base) for base in cls.__mro__ if name in vars(base) or "value" in vars(base))
            if name not in nearest:
                setattr(cls, name, getattr(Kernel, name))

    @property
    def bandwidth(self) -> float | str:
        return self._bandwidth

    @bandwidth.setter
    def bandwidth(self, bandwidth: float | str) -> None:
        self._bandwidth = checked_bandwidth(bandwidth)

    def value(self, sq_dist: Tensor, h: float) -> Tensor:
        """k, elementwise in r^2."""
        raise NotImplementedError(f"{type(self).__name__} must define value(self, sq_dist, h).")

    def slope(self, sq_dist: Tensor, h: float) -> Tensor:
        """dk / d(r^2), elementwise, so that grad_y k = 2 slope (y - x)."""
        return _derivative(self.value, sq_dist, h, order=1)

    def curvature(self, sq_dist: Tensor, h: float) -> Tensor:
        """d^2 k / d(r^2)^2, elementwise."""
        return _derivative(self.value, sq_dist, h, order=2)

    def bandwidth_for(self, points: Tensor, num_particles: int | None = None) -> float:
        """h for `[m, d]` points. `num_particles` is the n of `"median_log"`, by default m."""
        if not isinstance(self.bandwidth, str):
            return self.bandwidth
        dtype = compute_dtype(points.dtype)
        rule = bandwidth_rule(self.bandwidth, self.squared_bandwidth, num_particles or len(points), dtype)
        return median_bandwidth(middle_squared_distances(points.detach().to(dtype)), rule)

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """The `[n, m]` matrix k(x_i, y_j) for `[n, d]` and `[m, d]`. A median is taken over `y`."""
        dtype = compute_dtype(torch.promote_types(x.dtype, y.dtype))
        return self.value(squared_distances(x.to(dtype), y.to(dtype)), self.bandwidth_for(y))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(bandwidth={self.bandwidth!r})"


def _derivative(function: Callable[[Tensor, float], Tensor], sq_dist: Tensor, h: float, order: int) -> Tensor:
    with torch.inference_mode(False), torch.enable_grad():
        # A kernel written with sqrt(r^2) has no autograd derivative at 0 itself; take it just beside.
        beside_zero = h**2 if h < 1 else 1.0
        point = sq_dist.detach().masked_fill(sq_dist == 0, beside_zero * torch.finfo(sq_dist.dtype).eps)
        result = function(point.requires_grad_(), h)
        for remaining in reversed(range(order)):
            if not result.requires_grad:
                if remaining == order - 1:
                    raise TypeError(
                        "A kernel's value() must use torch operations, or it must define slope()."
                    )
                return torch.zeros_like(sq_dist)
            (result,) = torch.autograd.grad(result.sum(), point, create_graph=remaining > 0)
    return result
