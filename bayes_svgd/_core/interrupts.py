"""Putting off signals until a run is in a state that it can go on from."""

import math
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import Any

Received = list[tuple[int, FrameType | None]]


@contextmanager
def signals_held(numbers: Sequence[int], most: float = math.inf) -> Iterator[Received]:
    """Collect these signals in the yielded list, and pass them to their handlers at the end of the block.

    A signal without a Python handler then raises KeyboardInterrupt. So does one beyond `most`, at once.
    """
    received: Received = []

    def hold(number: int, frame: FrameType | None) -> None:
        if len(received) >= most:
            raise KeyboardInterrupt
        received.append((number, frame))

    handlers: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():
        handlers = {number: signal.signal(number, hold) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    for number, frame in received:
        (handlers[number] if callable(handlers[number]) else signal.default_int_handler)(number, frame)
