"""Copying functions that hold parts of a module. `deepcopy` would leave them with the original's."""

import copy
import gc
from collections import defaultdict, deque
from collections.abc import Collection, Iterable
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from torch import Tensor, nn

SCALARS = (bool, int, float, str, type(None))
_ATTRIBUTES = ("__defaults__", "__kwdefaults__", "__dict__")


class Closures:
    """The functions in `value` that lead to a layer or tensor whose id is in `parts`.

    The way may pass through cells, defaults, containers and other functions. It ends at any other object,
    such as a trainer that a hook reports to, which must not be copied.
    """

    def __init__(self, value: Any, parts: Collection[int]) -> None:
        self._met: dict[int, Any] = {}
        holders: dict[int, list[int]] = defaultdict(list)
        waiting = [thing for thing in reachable(value) if isinstance(thing, FunctionType)]
        while waiting:
            if id(thing := waiting.pop()) not in self._met:
                self._met[id(thing)] = thing
                for held in _held_by(thing):
                    if not isinstance(held, SCALARS):
                        holders[id(held)].append(id(thing))
                        waiting.append(held)
        self._leading: set[int] = set()
        keys = [
            key for key, held in self._met.items() if isinstance(held, Tensor | nn.Module) and key in parts
        ]
        while keys:
            if (key := keys.pop()) not in self._leading:
                self._leading.add(key)
                keys += holders[key]

    def __bool__(self) -> bool:
        return bool(self._leading)

    def deep_copy(self, value: Any, memo: dict[int, Any]) -> Any:
        """`copy.deepcopy`, after which the functions refer to the copy too."""
        functions = [held for key in self._leading if isinstance(held := self._met[key], FunctionType)]
        cells = {key: CellType() for key in self._leading if isinstance(self._met[key], CellType)}
        for function in functions:
            closure = tuple(cells.get(id(cell), cell) for cell in function.__closure__ or ())
            memo[id(function)] = FunctionType(
                function.__code__, function.__globals__, function.__name__, None, closure
            )
        modules = [
            thing for thing in reachable(value) if isinstance(thing, nn.Module) and id(thing) not in memo
        ]
        by_hand = {
            id(layer): layer for module in modules for layer in module.modules() if _ignores_memo(layer)
        }
        memo.update({key: object.__new__(type(layer)) for key, layer in by_hand.items()})
        copied = copy.deepcopy(value, memo)
        for key, layer in by_hand.items():
            vars(memo[key]).update(copy.deepcopy(vars(layer), memo))
        # Whatever else the functions hold stays shared, unless `value` holds it too.
        memo = {key: held for key, held in self._met.items() if key not in self._leading} | memo
        for key, cell in cells.items():
            cell.cell_contents = copy.deepcopy(self._met[key].cell_contents, memo)
        for function in functions:
            for name in _ATTRIBUTES:
                setattr(memo[id(function)], name, copy.deepcopy(getattr(function, name), memo))
        return copied


def reachable(value: Any) -> Iterable[Any]:
    """What `deepcopy` would meet, short of the insides of layers and tensors."""
    seen, waiting = {}, [value]
    while waiting:
        thing = waiting.pop()
        if id(thing) in seen or isinstance(thing, (*SCALARS, type, ModuleType)):
            continue
        seen[id(thing)] = thing
        if not isinstance(thing, Tensor | nn.Module | FunctionType):
            waiting += gc.get_referents(thing)
    return seen.values()


def _ignores_memo(layer: nn.Module) -> bool:
    """Whether its own `__deepcopy__` would untie its weights, as that of GPyTorch's inducing points does."""
    if not hasattr(type(layer), "__deepcopy__") or not (own := {id(p): p for p in layer.parameters()}):
        return False
    tensors = {id(t): t for t in reachable([vars(part) for part in layer.modules()]) if isinstance(t, Tensor)}
    try:
        return {id(p) for p in copy.deepcopy(layer, tensors).parameters()} != own.keys()
    except RuntimeError:  # it tried to copy a result with a graph, which the memo would have spared it
        return True


def _held_by(thing: Any) -> Iterable[Any]:
    if isinstance(thing, FunctionType):
        return (*(thing.__closure__ or ()), *(getattr(thing, name) for name in _ATTRIBUTES))
    if isinstance(thing, CellType):
        return gc.get_referents(thing)  # nothing, for an empty cell
    if isinstance(thing, MethodType):
        return (thing.__self__,)
    if isinstance(thing, partial):
        return (thing.func, thing.args, thing.keywords)
    if isinstance(thing, SimpleNamespace):
        return vars(thing).values()
    if isinstance(thing, dict):
        return (*thing, *thing.values())
    return thing if isinstance(thing, list | tuple | set | frozenset | deque) else ()
