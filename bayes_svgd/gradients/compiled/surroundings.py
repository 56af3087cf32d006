"""A fingerprint of the Python values that a function can reach, all of which tracing would freeze."""

import random
import sys
import sysconfig
import types
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from functools import cache, partial
from operator import length_hint
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_svgd._core.torch_private import write_count
from bayes_svgd._core.vectorise import Untraced

MOST_OBJECTS, MOST_ITEMS, MOST_ARRAY_ELEMENTS = 20_000, 500, 1 << 18
"""Nearer objects come first, and longer lists and arrays are sampled. Eager results cover the rest."""
_PLAIN = (int, float, complex, str, bytes, type(None), np.generic, torch.dtype, torch.device, slice, range)
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def random_streams() -> list[int]:
    """The state of Python's, NumPy's and torch's global generators."""
    legacy: Any = np.random.get_state()
    return [
        hash(random.getstate()),
        legacy[2],
        _checksum(legacy[1]),
        _checksum(torch.get_rng_state().numpy()),
    ]


def fingerprint(
    root: object,
    *,
    with_writes: bool = False,
    skipped: Iterable[object] = (),
    most: int = MOST_OBJECTS,
    reached: set[int] | None = None,
) -> list[object]:
    """A breadth-first walk from `root`. Equal lists mean that nothing changed.

    Args:
        with_writes: count changes to a tensor's values too. A trace reads those afresh.
        skipped: objects that the walk does not enter.
        most: how many objects it visits.
        reached: receives the ids of all that it met.
    """
    marks: list[object] = []
    waiting = deque([root])
    # Holding each object keeps its id from being reused.
    seen: dict[int, tuple[int, object]] = {id(value): (-1, value) for value in skipped}
    while waiting and len(marks) < most:
        value = waiting.popleft()
        if isinstance(value, _PLAIN):
            marks.append(value if value == value else "nan")
        elif isinstance(value, Untraced):
            continue
        elif id(value) in seen:
            marks.append(seen[id(value)][0])
        elif isinstance(value, Tensor):
            seen[id(value)] = len(marks), value
            marks.append(_tensor_mark(value, with_writes))
        else:
            seen[id(value)] = len(marks), value
            mark, parts = _look_into(value)
            marks.append(mark)
            waiting.extend(parts)
    if reached is not None:
        reached.update(seen)
    return marks


def _tensor_mark(tensor: Tensor, with_writes: bool) -> object:
    memory = (tensor.data_ptr(), tensor.stride()) if tensor.layout is torch.strided else id(tensor)
    writes = with_writes and write_count(tensor)
    return memory, tensor.shape, tensor.dtype, tensor.requires_grad, writes


def _look_into(value: Any) -> tuple[object, Iterable[object]]:
    if isinstance(value, list | tuple | set | frozenset | deque):
        if len(value) <= MOST_ITEMS:
            return len(value), value
        # So that one long list does not use up the whole walk.
        return hash(tuple(map(id, value))), list(value)[:: len(value) // MOST_ITEMS]
    if isinstance(value, dict):
        return len(value), [list(value), list(value.values()), *getattr(value, "__dict__", {}).values()]
    if isinstance(value, np.ndarray):
        return (value.shape, _checksum(value)), ()
    if isinstance(value, types.FunctionType):
        return value.__code__, _named_by(value)
    if isinstance(value, types.MethodType):
        return None, (value.__self__, value.__func__)
    if isinstance(value, types.BuiltinMethodType):
        return value.__name__, (value.__self__,)
    if isinstance(value, partial):
        return None, (value.func, value.args, value.keywords)
    if isinstance(value, property | staticmethod | classmethod):
        return None, (getattr(value, "fget", None), getattr(value, "__func__", None))
    if isinstance(value, types.ModuleType):
        return value.__name__, ()
    if isinstance(value, type):
        own = () if _is_library(value.__module__) else [*value.__bases__, *vars(value).values()]
        return value.__qualname__, own
    if isinstance(value, types.GeneratorType):
        frame = value.gi_frame
        return frame and frame.f_lasti, frame.f_locals.values() if frame else ()
    if isinstance(value, torch.Generator):
        return _checksum(value.get_state().numpy()), ()
    if isinstance(value, random.Random | np.random.Generator | np.random.RandomState):
        state = getattr(value, "getstate", None) or getattr(value, "get_state", None)
        return None, (state() if state else value.bit_generator.state,)  # type: ignore[union-attr]
    slots = [getattr(value, name, None) for name in getattr(type(value), "__slots__", ())]
    if hasattr(value, "__dict__") or slots:
        return None, [type(value), *slots, *getattr(value, "__dict__", {}).values()]
    # What is written in C hides its state, but a counter or an iterator shows it here.
    return (repr(value), length_hint(value)) if isinstance(value, Iterator) else type(value), ()


def _named_by(function: types.FunctionType) -> Iterator[object]:
    named = [function.__defaults__, function.__kwdefaults__, vars(function)]
    for cell in function.__closure__ or ():
        try:
            named.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            continue
    names = () if _is_library(function.__module__) else _names_in(function.__code__)
    named += [function.__globals__.get(name) for name in names]
    entered: set[types.ModuleType] = set()
    for value in named:
        yield value
        if isinstance(value, types.ModuleType) and value not in entered and not _is_library(value.__name__):
            entered.add(value)
            named += [vars(value).get(name) for name in names]


@cache
def _names_in(code: types.CodeType) -> tuple[str, ...]:
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return tuple(dict.fromkeys(sum(inner, code.co_names)))


@cache
def _is_library(module: str | None) -> bool:
    if not module or module == "__main__":
        return False
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    is_ours = module.partition(".")[0] == "bayes_svgd"
    return is_ours or module in sys.builtin_module_names or file.startswith(_LIBRARIES)


def _checksum(array: np.ndarray) -> int:
    sample = array if array.size <= MOST_ARRAY_ELEMENTS else array.flat[:: array.size // 4096 + 1]
    return zlib.crc32(sample.tobytes())
