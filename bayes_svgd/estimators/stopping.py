"""Letting a signal cut short a long computation, which a checkpoint alone would wait for."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class CutShort(KeyboardInterrupt):
    """The checkpoint has the signal, and saves when it is next called."""


class Signals:
    """Make it before a checkpoint takes over the signals. It leaves every other handler alone."""

    def __init__(self) -> None:
        self._before = {number: signal.getsignal(number) for number in _SIGNALS}
        self._held: dict[int, Any] = {}

    def are_now_held(self) -> None:
        now = {number: signal.getsignal(number) for number in _SIGNALS}
        self._held = {number: now[number] for number in _SIGNALS if now[number] is not self._before[number]}

    @contextmanager
    def cutting_short(self) -> Iterator[None]:
        """For a block that changes nothing that a checkpoint saves, or changes it in one assignment."""

        def stop(number: int, frame: object) -> None:
            self._held[number](number, frame)
            raise CutShort

        try:
            for number in self._held:
                signal.signal(number, stop)
            yield
        finally:
            for number, handler in self._held.items():
                signal.signal(number, handler)
