"""A sum over many data rows, and its gradient, one cache-sized block at a time."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

RowSum = Callable[[Tensor, Tensor, Tensor], Tensor]


def blocked_sum(row_sum: RowSum, theta: Tensor, inputs: Tensor, targets: Tensor, block_rows: int) -> Tensor:
    """`row_sum(theta, inputs, targets)`, `[m]`, in memory that does not grow with the rows.

    Entry i of the sum may depend on row i of `theta` only.
    """
    if len(inputs) <= block_rows:
        return row_sum(theta, inputs, targets)
    differentiates_theta_only = theta.requires_grad and not inputs.requires_grad and torch.is_grad_enabled()
    if differentiates_theta_only and not torch._C._are_functorch_transforms_active():
        return _SumWithGradient.apply(row_sum, theta, inputs, targets, block_rows)
    return _sum_of_blocks(row_sum, theta, inputs, targets, block_rows)


def _sum_of_blocks(
    row_sum: RowSum, theta: Tensor, inputs: Tensor, targets: Tensor, block_rows: int
) -> Tensor:
    blocks = zip(inputs.split(block_rows), targets.split(block_rows), strict=True)
    return torch.stack([row_sum(theta, *block) for block in blocks]).sum(0)


class _SumWithGradient(torch.autograd.Function):
    """Differentiates each block while it is still in cache, and keeps only the gradient."""

    @staticmethod
    def forward(
        ctx: Any, row_sum: RowSum, theta: Tensor, inputs: Tensor, targets: Tensor, block_rows: int
    ) -> Tensor:
        leaf = theta.detach().requires_grad_()
        values, gradient = [], torch.zeros_like(theta)
        for block in zip(inputs.split(block_rows), targets.split(block_rows), strict=True):
            with torch.enable_grad():
                value = row_sum(leaf, *block)
            gradient += torch.autograd.grad(value, leaf, torch.ones_like(value))[0]
            values.append(value.detach())
        ctx.row_sum, ctx.block_rows = row_sum, block_rows
        ctx.save_for_backward(theta, inputs, targets, gradient)
        return torch.stack(values).sum(0)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        theta, inputs, targets, gradient = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative is coming, and the stored gradient has no graph
            value = _sum_of_blocks(ctx.row_sum, theta, inputs, targets, ctx.block_rows)
            (gradient,) = torch.autograd.grad(value.sum(), theta, create_graph=True)
        return None, upstream[:, None] * gradient, None, None, None
