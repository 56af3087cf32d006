"""How the fused path is compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from bayes_svgd.kernels import bandwidth

# No fastmath: it would erase the NaN checks. No runtime: nothing here allocates, and without it
# passing an array costs no reference counting.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER_OPTIONS: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only other compiled functions call."""
    return numba.njit(**_INNER_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A small compiled function that is merged into its callers."""
    return numba.njit(forceinline=True, **_INNER_OPTIONS)(function)


def specialised(function: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """An entry point's code for exactly these argument types, which skips numba's look-up on every call."""
    return function.compile(tuple(map(numba.typeof, arguments)))


def _source_digest() -> str:
    files = [*sorted(Path(__file__).parent.glob("*.py")), Path(bandwidth.__file__)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


_DIGEST = _source_digest()


def entry_point(function: Callable[..., Any]) -> Callable[..., Any]:
    """A compiled function that Python calls, kept on disk between runs where any cache folder is writable."""
    # numba notices changes to the function's own file only; the name ties its cache to all of them.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
