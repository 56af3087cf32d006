"""The fused CPU path: distances, kernel, phi and step rule in one compiled pass over the particles.

This module says when the path applies. It imports numba only once a step is taken.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from bayes_svgd.kernels import IMQ, RBF, Kernel, Laplace, Matern32, Matern52

if TYPE_CHECKING:
    from bayes_svgd.stein.fused.engine import Engine

KERNEL_CODES: dict[type[Kernel], int] = {RBF: 0, IMQ: 1, Laplace: 2, Matern32: 3, Matern52: 4}


class Update(NamedTuple):
    """How one tensor follows phi: x <- x - rate * mean / (eps + sqrt(square)).

    `mean` and `square` are running averages of phi and phi^2, shaped like the tensor and updated in place.
    Without `mean`, phi itself is used; without `square` there is no division.
    """

    mean: Tensor | None
    square: Tensor | None
    coefficients: tuple[float, float, float, float]
    """Rate, decay of `mean`, decay of `square`, eps."""

    @classmethod
    def direction_into(cls, zeros: Tensor) -> "Update":
        """Move nothing, and leave phi in `zeros`."""
        return cls(zeros, None, (0.0, 0.0, 0.0, 0.0))


def is_built_in(kernel: Kernel) -> bool:
    """A subclass may change the formula, so only the exact types count."""
    return type(kernel) in KERNEL_CODES


def obstacle(tensors: Sequence[Tensor], kernel: Kernel) -> str | None:
    """Why the fused path cannot serve these, or None if it can."""
    if not is_built_in(kernel):
        return f"has only the built-in kernels, not {type(kernel).__name__}"
    dtype = tensors[0].dtype
    for tensor in tensors:
        if not tensor.is_cpu or type(tensor) not in (Tensor, torch.nn.Parameter):
            return f"needs plain CPU tensors, got a {type(tensor).__name__} on {tensor.device}"
        if tensor.dtype is not dtype or dtype not in (torch.float32, torch.float64):
            return f"needs all float32 or all float64, got {sorted({str(t.dtype) for t in tensors})}"
    return "is not built yet"


def new_engine() -> "Engine":
    from bayes_svgd.stein.fused.engine import Engine

    return Engine()
