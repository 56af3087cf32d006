"""Held signals arrive after the block, and no sooner."""

import signal
import threading
from signal import SIGINT, SIGTERM

import pytest

from bayes_svgd._core.interrupts import CutShort, ctrl_c_held, interruptible, stop_requests


@pytest.fixture(autouse=True)
def default_handlers():
    before = signal.signal(SIGINT, signal.default_int_handler), signal.signal(SIGTERM, signal.SIG_DFL)
    yield
    signal.signal(SIGINT, before[0]), signal.signal(SIGTERM, before[1])


def test_a_handler_gets_its_signals_after_the_block():
    seen = []
    signal.signal(SIGINT, lambda number, _: seen.append(number))
    with ctrl_c_held():
        signal.raise_signal(SIGINT)
        signal.raise_signal(SIGINT)
        assert seen == []
    assert seen == [SIGINT] * 2


@pytest.mark.parametrize("count", [1, 3])
def test_a_request_to_stop_interrupts_at_the_end_and_a_second_at_once(count):
    passed = []
    with pytest.raises(KeyboardInterrupt), stop_requests():
        for number in range(count):
            signal.raise_signal(SIGTERM)
            passed.append(number)
    assert (passed, signal.getsignal(SIGTERM)) == ([0], signal.SIG_DFL)


def test_the_programs_own_handler_does_not_wait():
    seen = []
    signal.signal(SIGTERM, lambda number, _: seen.append(number))
    with stop_requests() as requests, interruptible():
        signal.raise_signal(SIGTERM)
        assert (seen, requests) == ([SIGTERM], [])


def test_only_an_interruptible_block_of_the_main_thread_is_cut_short():
    with pytest.raises(CutShort), stop_requests() as requests, interruptible():
        with interruptible():
            pass
        signal.raise_signal(SIGTERM)
    assert requests == [SIGTERM]

    elsewhere = interruptible()
    (thread := threading.Thread(target=elsewhere.__enter__)).start()
    thread.join()
    with pytest.raises(KeyboardInterrupt) as caught, stop_requests():
        signal.raise_signal(SIGTERM)
    assert caught.type is KeyboardInterrupt
