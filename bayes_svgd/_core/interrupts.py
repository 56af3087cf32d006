"""Ctrl-C and SIGTERM: putting them off until a run is in a state that it can go on from.

Python runs signal handlers in the main thread only, so in any other thread these contexts do nothing.
"""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from types import FrameType

Handler = Callable[[int, FrameType | None], object]
_this_thread = threading.local()


class CutShort(KeyboardInterrupt):
    """A stop was requested inside an `interruptible` block."""


@contextmanager
def ctrl_c_held() -> Iterator[None]:
    """Pass Ctrl-C to its handler at the end of the block, and no sooner."""
    handler, frames = signal.getsignal(signal.SIGINT), []
    with _handled_by(lambda _, frame: frames.append(frame), [signal.SIGINT] if callable(handler) else []):
        yield
    if callable(handler):
        for frame in frames:
            handler(signal.SIGINT, frame)


@contextmanager
def stop_requests(enabled: bool = True) -> Iterator[list[int]]:
    """Turn Ctrl-C or SIGTERM into an entry in the yielded list, so that the block can save and then stop.

    KeyboardInterrupt follows at the end of the block, or at once on a second signal. A signal for which the
    program has a handler of its own is left alone, since that must not wait for a whole run.
    """
    requests: list[int] = []

    def note(number: int, _: FrameType | None) -> None:
        if requests:
            raise KeyboardInterrupt
        requests.append(number)
        if getattr(_this_thread, "is_interruptible", False):
            raise CutShort

    with _handled_by(note, _with_default_handler(signal.SIGINT, signal.SIGTERM) if enabled else []):
        yield requests
    if requests:
        raise KeyboardInterrupt


@contextmanager
def interruptible() -> Iterator[None]:
    """Under `stop_requests`, a request also ends this block at once, with `CutShort`.

    It is for a long computation that changes nothing that is saved, or changes it in one assignment.
    """
    before = getattr(_this_thread, "is_interruptible", False)
    try:
        _this_thread.is_interruptible = True
        yield
    finally:
        _this_thread.is_interruptible = before


def sigterm_as_ctrl_c() -> AbstractContextManager[None]:
    """SIGTERM raises KeyboardInterrupt, so that a command can say how to resume."""
    return _handled_by(signal.default_int_handler, _with_default_handler(signal.SIGTERM))


def _with_default_handler(*numbers: int) -> list[int]:
    return [n for n in numbers if signal.getsignal(n) in (signal.SIG_DFL, signal.default_int_handler)]


@contextmanager
def _handled_by(handler: Handler, numbers: Iterable[int]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old)
