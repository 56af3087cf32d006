"""Handing autograd a gradient that is known in closed form."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from bayes_svgd._core.torch_private import are_transforms_active

Formula = Callable[..., Tensor]
ValueAndGradients = Callable[[Sequence[Tensor]], tuple[Tensor, Sequence[Tensor]]]
_wants_formulas = ContextVar("wants_formulas", default=False)


def is_traced() -> bool:
    """Whether torch.compile or a torch.func transform is recording, which needs plain operations."""
    return torch.compiler.is_compiling() or are_transforms_active()


@contextmanager
def plain_formulas() -> Iterator[None]:
    """In this block no closed form stands in for a formula, so that autograd is an independent check."""
    token = _wants_formulas.set(True)
    try:
        yield
    finally:
        _wants_formulas.reset(token)


def with_known_gradient(tensors: Sequence[Tensor], formula: Formula, shortcut: ValueAndGradients) -> Tensor:
    """`formula(*tensors)`, from `[m, ...]` tensors to `[m]` row by row, as one autograd node.

    `shortcut(tensors)` gives the same values together with their gradients. Whatever needs more than that
    (second or forward-mode derivatives, tracing, reduced precision) gets `formula`.
    """
    device = tensors[0].device.type
    if (
        is_traced()
        or _wants_formulas.get()
        or any(unpack_dual(tensor).tangent is not None for tensor in tensors)
        or tensors[0].dtype not in (torch.float32, torch.float64)
        or (torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device))
    ):
        return formula(*tensors)
    return _KnownGradient.apply(formula, shortcut, *tensors)


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, formula: Formula, shortcut: ValueAndGradients, *tensors: Tensor) -> Tensor:
        value, ctx.gradients = shortcut(tensors)
        ctx.formula = formula
        ctx.save_for_backward(*tensors)
        return value

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():  # a second derivative is coming, and the stored gradients have no graph
            # Views, or a tensor that another was computed from would get that one's share as well.
            tensors = [
                t.view_as(t) if t.requires_grad else t.detach().requires_grad_() for t in ctx.saved_tensors
            ]
            gradients = torch.autograd.grad(ctx.formula(*tensors).sum(), tensors, create_graph=True)
        else:
            gradients = ctx.gradients
        return None, None, *(upstream[(..., *[None] * (part.dim() - 1))] * part for part in gradients)
