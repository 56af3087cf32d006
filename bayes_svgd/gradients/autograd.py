"""The gradient as the hand-written loop gets it. Every other way stands for this one."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from bayes_svgd._core.torch_private import uncompiled
from bayes_svgd.gradients.base import Batch, Batches, Rows
from bayes_svgd.models.base import ParticleModel
from bayes_svgd.models.closed_form import plain_formulas
from bayes_svgd.optim.multi_step import MultiStep

Target = Callable[..., Tensor]
"""A model, an `OnRows`, or a function called as `target(*batch, particles=rows)`."""


class OnRows:
    """A function of the chosen rows of an optimizer's tensors and then the batch."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self.function = function

    def __call__(self, positions: Sequence[Tensor], batch: Batch) -> Tensor:
        values = self.function(*positions, *batch)
        if not isinstance(values, Tensor) or values.shape != positions[0].shape[:1]:
            got = f"shape {list(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(
                f"The potential must return shape [{len(positions[0])}], one value for each row it is given; "
                f"got {got}. Sum over coordinates only, as in lambda x: 0.5 * (x ** 2).sum(-1)."
            )
        return values


def is_model(target: object) -> bool:
    """One of ours, bare or inside DistributedDataParallel or torch.compile."""
    inner = uncompiled(target)
    return isinstance(inner.module if isinstance(inner, DistributedDataParallel) else inner, ParticleModel)


def potential_of(target: Target, tensors: Sequence[Tensor], rows: Rows, batch: Batch) -> Tensor:
    """F at the chosen rows, `[m]`."""
    if isinstance(target, OnRows):
        return target(tensors if rows is None else [tensor[rows] for tensor in tensors], batch)
    if not is_model(target):
        return target(*batch, particles=rows)
    known = {"given" if isinstance(part, Mapping) else "weights": part for part in batch[2:]}
    if len(batch) != 2 + len(known):
        raise ValueError(
            "A model's batch is (inputs, targets), which row weights and a dict for given= may follow; "
            f"got {len(batch)} part(s). Pass data=(inputs, targets), or a loader of such pairs."
        )
    if isinstance(target, ParticleModel):
        return target.potential(batch[0], batch[1], rows, **known)
    return target(batch[0], rows, targets=batch[1], **known)


class Autograd:
    """The `Gradient` that always applies. With `by_formula`, a model does not use its closed forms either."""

    def __init__(self, target: Target, by_formula: bool = False) -> None:
        self._target, self._context = target, plain_formulas if by_formula else nullcontext

    def applies_to(self, tensors: list[Tensor]) -> bool:
        self._tensors = tensors
        return True

    def backward(self, rows: Rows, batch: Batch) -> bool:
        with torch.enable_grad(), self._context():
            potential_of(self._target, self._tensors, rows, batch).sum().backward()
        return True

    def feed(self, steps: MultiStep, batches: Batches) -> None:
        return None
