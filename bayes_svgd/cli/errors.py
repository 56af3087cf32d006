"""Errors and warnings as one line each, in place of tracebacks."""

import os
import sys
import warnings
from collections.abc import Callable

USER_ERRORS = (ValueError, OSError, ImportError, ArithmeticError, MemoryError)
FAILED = 2
INTERRUPTED = 130


def report_errors(action: Callable[[], object]) -> int:
    """Run `action` and return the exit status. BAYES_SVGD_TRACEBACK=1 lets errors through."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *details, **keywords: _say("warning", message)
        try:
            action()
        except KeyboardInterrupt as interrupt:
            _say("interrupted", str(interrupt) or "stopped before the end.")
            return INTERRUPTED
        except Exception as error:
            if os.environ.get("BAYES_SVGD_TRACEBACK") or not _is_for_the_user(error):
                raise
            _say("error", _explain(error))
            return FAILED
    return 0


def _is_for_the_user(error: Exception) -> bool:
    return isinstance(error, USER_ERRORS) or _is_out_of_memory(error)


def _is_out_of_memory(error: Exception) -> bool:
    # torch's CPU allocator raises a plain RuntimeError.
    phrases = ("can't allocate memory", "out of memory")
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and any(phrase in str(error) for phrase in phrases)
    )


def _explain(error: Exception) -> str:
    if _is_out_of_memory(error):
        return f"Out of memory; use fewer particles, rows or columns. {error}"
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    return str(error)


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)
