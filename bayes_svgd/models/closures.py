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
        copied = copy.deepcopy(value, memo)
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
