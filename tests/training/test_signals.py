"""Held signals arrive after the block, and no sooner."""

import signal

import pytest

from bayes_svgd._core.interrupts import signals_held


def test_a_handler_gets_its_signals_after_the_block():
    seen = []
    before = signal.signal(signal.SIGTERM, lambda number, _: seen.append(number))
    try:
        with signals_held([signal.SIGTERM]) as received:
            signal.raise_signal(signal.SIGTERM)
            signal.raise_signal(signal.SIGTERM)
            assert (len(received), seen) == (2, [])
        assert seen == [signal.SIGTERM] * 2
    finally:
        signal.signal(signal.SIGTERM, before)


@pytest.mark.parametrize("count", [1, 3])
def test_a_deadly_signal_interrupts_at_the_end_and_one_too_many_at_once(count):
    passed, before = [], signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        with pytest.raises(KeyboardInterrupt), signals_held([signal.SIGTERM], most=1):
            for number in range(count):
                signal.raise_signal(signal.SIGTERM)
                passed.append(number)
        assert (passed, signal.getsignal(signal.SIGTERM)) == ([0], signal.SIG_DFL)
    finally:
        signal.signal(signal.SIGTERM, before)
