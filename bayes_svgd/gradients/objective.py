"""What a loop minimises, and the three ways to its gradient: autograd, compiled, and native."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from bayes_svgd.gradients.compiled.function import CompiledFunction, Outputs
from bayes_svgd.gradients.linear import LinearGradient, native_parameters
from bayes_svgd.gradients.network import NetworkGradient
from bayes_svgd.models.base import ParticleModel

SourceIndex = slice | Tensor | None


class OnRows:
    """A function of the chosen rows of an optimizer's tensors and then the batch."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self.function = function

    def __call__(self, rows: Sequence[Tensor], batch: Sequence[Any]) -> Tensor:
        values = self.function(*rows, *batch)
        if not isinstance(values, Tensor) or values.shape != rows[0].shape[:1]:
            got = f"shape {list(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(
                f"The potential must return shape [{len(rows[0])}], one value for each row it is given; got "
                f"{got}. Sum over coordinates only, as in lambda x: 0.5 * (x ** 2).sum(-1)."
            )
        return values


def is_model(target: object) -> bool:
    """One of ours, bare or inside DistributedDataParallel or torch.compile."""
    inner = getattr(target, "_orig_mod", target)
    is_wrapped = isinstance(inner, torch.nn.parallel.DistributedDataParallel)
    return isinstance(getattr(inner, "module", None) if is_wrapped else inner, ParticleModel)


class Objective:
    """`target` is a model, an `OnRows`, or a function called as `target(*batch, particles=rows)`."""

    def __init__(self, target: Any, optimizer: torch.optim.Optimizer, compile: bool) -> None:
        self.target, self._optimizer, self._is_model = target, optimizer, is_model(target)
        self.takes_rows = isinstance(target, OnRows)
        self.compiled = CompiledFunction(self._gradients, target, ()) if compile else None
        self.linear: LinearGradient | None = None
        self.tensors: list[Tensor] = []
        self.look_around()

    def look_around(self) -> None:
        """Take note of whatever a callback may have changed."""
        self.tensors = [tensor for group in self._optimizer.param_groups for tensor in group["params"]]
        own = native_parameters(self.target)
        self.is_native = own is not None and list(map(id, own)) == list(map(id, self.tensors))
        self.network = None if self.compiled else NetworkGradient.of(self.target, self.tensors)
        self.is_hooked = any(tensor._backward_hooks for tensor in self.tensors)
        if self.compiled:
            self.compiled.trained = self.tensors
            self.compiled.revalidate()

    @property
    def is_compiled(self) -> bool:
        return self.compiled is not None and self.compiled.is_active and not self.is_hooked

    @property
    def is_fast(self) -> bool:
        return self.is_native or self.is_compiled

    def native(self, slots: int) -> LinearGradient:
        if self.linear is None or self.linear.slots < slots or self.linear.dtype != self.tensors[0].dtype:
            self.linear = LinearGradient(self.target, slots)
        return self.linear

    def backward(self, batch: Sequence[Any]) -> int:
        """Set each tensor's `.grad` for the optimizer's coming step. Returns how many rows that took."""
        rows, tensors = getattr(self._optimizer, "batch", None), self.tensors
        for tensor in tensors:  # zero_grad() without its profiler hooks, which a small step feels
            tensor.grad = None
        gradients: Outputs | None = None
        if self.is_fast or self.network:
            count = (
                len(rows) if isinstance(rows, Tensor) else len(range(len(tensors[0]))[rows or slice(None)])
            )
            if count and (native := self.native(count) if self.is_native else self.network):
                gradients = native(tensors if _is_all(rows) else [t.detach()[rows] for t in tensors], batch)
            elif count:
                gradients = self._compiled_gradients(rows, count, batch)
        if gradients is None:
            values = self._values(rows, batch)
            values.sum().backward()
            return values.numel()
        for tensor, gradient in zip(tensors, gradients, strict=True):
            if gradient is not None and count < len(tensor):
                gradient, compact = torch.zeros_like(tensor), gradient
                gradient[rows] = compact[:count]
            elif gradient is not None and len(gradient) > count:
                gradient = gradient[:count]
            tensor.grad = gradient
        return count

    def arguments(self, index: Tensor | None, positions: Sequence[Tensor], batch: Sequence[Any]) -> list[Any]:
        """Of `compiled`. `index` is None for all rows."""
        return [*positions, *batch] if self.takes_rows else [index, *batch]

    def _compiled_gradients(self, rows: SourceIndex, count: int, batch: Sequence[Any]) -> Outputs:
        assert self.compiled is not None
        index, positions = None, [tensor.detach() for tensor in self.tensors]
        if rows is not None and not _is_all(rows):
            first = positions[0]
            index = (
                rows if isinstance(rows, Tensor) else torch.arange(rows.start, rows.stop, device=first.device)
            )
            # Draws with replacement vary in number, and each number would be compiled anew.
            slots = min(getattr(self._optimizer, "_most_sources", count), len(first))
            index = torch.cat([index, index.new_zeros(max(0, slots - count))])
            positions = [tensor[index] for tensor in positions]
        return self.compiled(*self.arguments(index, positions, batch))

    def _gradients(self, *arguments: Any) -> Outputs:
        with torch.enable_grad():
            if self.takes_rows:
                given, batch = arguments[: len(self.tensors)], arguments[len(self.tensors) :]
                leaves = [
                    rows.detach().requires_grad_(tensor.requires_grad)
                    for rows, tensor in zip(given, self.tensors, strict=True)
                ]
                values, index = self.target(leaves, batch), None
            else:
                index, leaves = arguments[0], self.tensors
                values = self._values(index, arguments[1:])
            wanted = [leaf for leaf in leaves if leaf.requires_grad]
            total = values.sum() if index is None else (values * _is_first_use(index)).sum()
            found = iter(torch.autograd.grad(total, wanted, allow_unused=True))
        gradients = [next(found) if leaf.requires_grad else None for leaf in leaves]
        return [g if g is None else g.to_dense() if index is None else g.to_dense()[index] for g in gradients]

    def _values(self, rows: SourceIndex, batch: Sequence[Any]) -> Tensor:
        if self.takes_rows:
            return self.target(self.tensors if rows is None else [t[rows] for t in self.tensors], batch)
        if not self._is_model:
            return self.target(*batch, particles=rows)
        known = {"given" if isinstance(part, Mapping) else "weights": part for part in batch[2:]}
        if len(batch) != 2 + len(known):
            raise ValueError(
                "A model's batch is (inputs, targets), which row weights and a dict for given= may follow; "
                f"got {len(batch)} part(s). Pass data=(inputs, targets), or a loader of such pairs."
            )
        if isinstance(self.target, ParticleModel):
            return self.target.potential(batch[0], batch[1], rows, **known)
        return self.target(batch[0], rows, targets=batch[1], **known)


def _is_all(rows: SourceIndex) -> bool:
    return rows is None or (isinstance(rows, slice) and rows == slice(None))


def _is_first_use(index: Tensor) -> Tensor:
    """Sources ascend, so only the padding repeats a row. It must not add to that row's gradient."""
    return torch.cat([index[:1] >= 0, index[1:] > index[:-1]])
