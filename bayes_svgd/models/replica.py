"""Cheap copies of a module that hold other tensors.

Swapping weights in and out of one module would be seen by other threads, and be over before a checkpoint or
an adjoint solver calls the module again in the backward pass. A replica keeps its weights for good.
"""

import copy
import gc
from collections.abc import Collection, Iterable, Iterator, Mapping
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

from torch import Tensor, nn

_REGISTRIES = ("_parameters", "_buffers", "_modules")
_SCALARS = (bool, int, float, str, type(None))
_CONTAINERS = (list, dict, set)


class Replicator:
    """Makes replicas of `module`, or of any module of its structure. It holds only names."""

    def __init__(self, module: nn.Module) -> None:
        parts = _parts(module)
        # Attributes that lead back to a layer or a weight: bound methods, plain lists of layers, helpers.
        self._entangled = {
            path: names
            for path, layer in module.named_modules()
            if (names := [name for name, value in _attributes(layer) if _leads_to(value, parts)])
        }

    def __call__(
        self, module: nn.Module, tensors: Mapping[int, Tensor] | None = None, frozen: Collection[int] = ()
    ) -> Any:
        """A replica with `tensors[id(tensor)]` for `tensor`. Buffers in `frozen` also pose as parameters."""
        memo: dict[int, Any] = dict(tensors or {})
        replica = _replicate(module, memo, frozen)
        for path, names in self._entangled.items():
            attributes = vars(replica.get_submodule(path))
            found = {name: attributes[name] for name in names if name in attributes}
            for thing in _reachable(found):
                if isinstance(thing, Tensor | nn.Module):
                    memo.setdefault(id(thing), thing)
            attributes.update(deep_copy(found, memo, _closures(found, memo)))
        return replica


def replicate(module: nn.Module, tensors: Mapping[int, Tensor] | None = None) -> Any:
    return Replicator(module)(module, tensors)


def keep_counters(module: nn.Module, replica: nn.Module, stacked: Collection[int]) -> None:
    """Give layers in training mode the plain numbers that a run changed, such as a count of steps."""
    for layer, twin in zip(module.modules(), replica.modules(), strict=False):
        if not layer.training or type(layer).__module__.startswith("torch."):
            continue
        before = vars(layer)
        changed = {name: value for name, value in _attributes(twin) if before.get(name, twin) is not value}
        changed.pop("training", None)
        # Beside a new tensor, a number may describe a cache, and the cache is not kept.
        if (
            changed
            and all(isinstance(value, _SCALARS) for value in changed.values())
            and all(
                id(old := layer._buffers.get(name)) in stacked or old is value
                for name, value in twin._buffers.items()
            )
        ):
            before.update(changed)


def deep_copy(value: Any, memo: dict[int, Any], closures: list[tuple[FunctionType, set[int]]]) -> Any:
    """`copy.deepcopy`, after which the listed cells of `closures` refer to the copy too."""
    unfilled = []
    for function, positions in closures:
        old = function.__closure__ or ()
        cells = tuple(CellType() if position in positions else cell for position, cell in enumerate(old))
        twin = FunctionType(
            function.__code__, function.__globals__, function.__name__, function.__defaults__, cells
        )
        twin.__kwdefaults__, twin.__dict__ = function.__kwdefaults__, dict(function.__dict__)
        memo[id(function)] = twin
        unfilled += [(cells[position], old[position]) for position in positions]
    copied = copy.deepcopy(value, memo)
    for cell, source in unfilled:
        cell.cell_contents = copy.deepcopy(source.cell_contents, memo)
    return copied


def closures_over(module: nn.Module) -> list[tuple[FunctionType, set[int]]]:
    """Functions in a module's attributes that hold a part of it, as `lambda x: self.layer(x)` does."""
    values = [value for layer in module.modules() for _, value in _attributes(layer)]
    return _closures(values, _parts(module))


def _replicate(layer: nn.Module, memo: dict[int, Any], frozen: Collection[int]) -> nn.Module:
    if id(layer) in memo:
        return memo[id(layer)]
    if not isinstance(layer._modules, dict):  # TorchScript, whose state is not in its attributes
        memo[id(layer)] = copy.deepcopy(layer)
        return memo[id(layer)]
    replica = memo[id(layer)] = object.__new__(type(layer))
    attributes = vars(replica)
    attributes.update(vars(layer))
    if not layer.training:  # what a prediction stashes or caches is its own
        attributes.update({k: v.copy() for k, v in attributes.items() if type(v) in _CONTAINERS})
    attributes.pop("_compiled_call_impl", None)
    attributes["_parameters"] = {name: memo.get(id(old), old) for name, old in layer._parameters.items()}
    attributes["_buffers"] = {name: memo.get(id(old), old) for name, old in layer._buffers.items()}
    if frozen:  # a frozen layer's forward may look in self.parameters(), say for their dtype
        attributes["_parameters"].update({k: v for k, v in layer._buffers.items() if id(v) in frozen})
    attributes["_modules"] = {
        name: child if child is None else _replicate(child, memo, frozen)
        for name, child in layer._modules.items()
    }
    if _is_compiled(layer):  # its compiled forward is bound to the layer that it was made from
        attributes["forward"] = attributes["_modules"]["_orig_mod"].__call__
    return replica


def _is_compiled(layer: nn.Module) -> bool:
    return "_orig_mod" in layer._modules and "forward" in vars(layer)


def _attributes(layer: nn.Module) -> Iterator[tuple[str, Any]]:
    skipped = (*_REGISTRIES, "forward", "_forward") if _is_compiled(layer) else _REGISTRIES
    return ((name, value) for name, value in vars(layer).items() if name not in skipped)


def _parts(module: nn.Module) -> set[int]:
    return {id(part) for part in (*module.modules(), *module.parameters(), *module.buffers())}


def _leads_to(value: Any, parts: Collection[int]) -> bool:
    if isinstance(value, _SCALARS):
        return False
    return any(id(thing) in parts or _cells_holding(thing, parts) for thing in _reachable(value))


def _closures(value: Any, parts: Collection[int]) -> list[tuple[FunctionType, set[int]]]:
    return [(thing, cells) for thing in _reachable(value) if (cells := _cells_holding(thing, parts))]


def _cells_holding(thing: Any, parts: Collection[int]) -> set[int]:
    if not isinstance(thing, FunctionType):
        return set()
    held = (gc.get_referents(cell) for cell in thing.__closure__ or ())  # nothing, for an empty cell
    return {position for position, contents in enumerate(held) if contents and _is_part(contents[0], parts)}


def _is_part(thing: Any, parts: Collection[int]) -> bool:
    if isinstance(thing, MethodType):
        thing = thing.__self__
    return isinstance(thing, Tensor | nn.Module) and id(thing) in parts


def _reachable(value: Any) -> Iterable[Any]:
    """What `deepcopy` would meet, short of the insides of layers and tensors."""
    seen, waiting = {}, [value]
    while waiting:
        thing = waiting.pop()
        if id(thing) in seen or isinstance(thing, (*_SCALARS, type, ModuleType)):
            continue
        seen[id(thing)] = thing
        if not isinstance(thing, Tensor | nn.Module | FunctionType):
            waiting += gc.get_referents(thing)
    return seen.values()
