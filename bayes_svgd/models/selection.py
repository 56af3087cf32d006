"""Choosing some of a model's particles."""

from collections.abc import Sequence

import torch
from torch import Tensor

Selection = slice | Tensor | Sequence[int] | None


def as_index(particles: Selection) -> slice | Tensor | None:
    """Return an index that keeps dimension 0."""
    if particles is None or isinstance(particles, slice):
        return particles
    index = particles
    if isinstance(particles, (list, tuple, range)):
        index = torch.as_tensor(particles) if particles else torch.zeros(0, dtype=torch.long)
    if not isinstance(index, Tensor) or index.dim() != 1 or index.is_floating_point():
        shown = f"a {index.dtype} tensor of shape {list(index.shape)}" if torch.is_tensor(index) else index
        raise TypeError(
            f"particles must be None, a slice or a vector of indices, such as opt.batch; got {shown}. "
            "For one particle pass [i]; pass targets by keyword."
        )
    return index


def take(values: Tensor, particles: Selection) -> Tensor:
    """The chosen rows of `values`."""
    if particles is None:
        return values
    return values[particles if isinstance(particles, (slice, Tensor)) else list(particles)]


def at_least_float32(values: Tensor) -> Tensor:
    """Sums over a data set overflow in float16 and lose every digit in bfloat16."""
    return values if values.dtype in (torch.float32, torch.float64) else values.float()
