"""Choosing particles, and the base of every module whose parameters have one row a particle."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

Particles = slice | Tensor | Sequence[int] | None


def as_index(particles: Particles) -> slice | Tensor | None:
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


def take(values: Tensor, particles: Particles) -> Tensor:
    """The chosen rows of `values`."""
    if particles is None:
        return values
    return values[particles if isinstance(particles, (slice, Tensor)) else list(particles)]


def at_least_float32(values: Tensor) -> Tensor:
    """Sums over a data set overflow in float16 and lose every digit in bfloat16."""
    return values if values.dtype in (torch.float32, torch.float64) else values.float()


class MarkedModule(nn.Module):
    """Keeps `holds_particles = True` on its parameters, which tells samplers they are no ordinary layer's.

    torch drops a parameter's attributes when it copies or replaces it, so each such path marks again.
    """

    def __init__(self) -> None:
        super().__init__()
        self.register_load_state_dict_post_hook(_mark)

    def _mark_parameters(self) -> None:
        _mark(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _mark(self)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "MarkedModule":
        super()._apply(fn, recurse)
        _mark(self)
        return self


def _mark(module: nn.Module, *_: object) -> None:
    for parameter in module.parameters():
        parameter.holds_particles = True  # type: ignore[attr-defined]
