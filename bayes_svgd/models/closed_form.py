"""Handing autograd a gradient that is known in closed form."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Formula = Callable[[Tensor], Tensor]
ValueAndGradient = Callable[[Tensor], tuple[Tensor, Tensor]]


def is_traced() -> bool:
    """Whether torch.compile or a torch.func transform is recording, which needs plain operations."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def with_known_gradient(theta: Tensor, formula: Formula, shortcut: ValueAndGradient) -> Tensor:
    """`formula(theta)`, `[m, d] -> [m]` row by row, as one autograd node.

    `shortcut` gives the same values together with their gradient. Whatever needs more than that (second
    derivatives, tracing, reduced precision) gets `formula`.
    """
    if (
        is_traced()
        or theta.dtype not in (torch.float32, torch.float64)
        or (
            torch.amp.is_autocast_available(theta.device.type)
            and torch.is_autocast_enabled(theta.device.type)
        )
    ):
        return formula(theta)
    return _KnownGradient.apply(theta, formula, shortcut)


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, theta: Tensor, formula: Formula, shortcut: ValueAndGradient) -> Tensor:
        value, gradient = shortcut(theta)
        ctx.formula, ctx.gradient = formula, gradient
        ctx.save_for_backward(theta)
        return value

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        gradient = ctx.gradient
        if torch.is_grad_enabled():  # a second derivative is coming, and the stored gradient has no graph
            (theta,) = ctx.saved_tensors
            (gradient,) = torch.autograd.grad(ctx.formula(theta).sum(), theta, create_graph=True)
        return upstream.unsqueeze(1) * gradient, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return (ctx.gradient * tangent).sum(1)
