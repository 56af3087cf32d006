"""Clocks and memory gauges."""

import re
import resource
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

Advance = Callable[[int], object]
"""Takes that many steps, and returns once they are done."""


def peak_megabytes() -> float:
    if sys.platform == "linux":
        # Unlike ru_maxrss, this starts afresh in a child process.
        return int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def seconds_of(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def step_times(advance: Advance, seconds: float, least_block: float = 0.035) -> list[float]:
    """Milliseconds a step in each of at least five blocks of `least_block` seconds, after a warm-up."""
    advance(1)
    block = 1
    while seconds_of(partial(advance, block)) < least_block:
        block *= 2
    times: list[float] = []
    deadline = time.perf_counter() + seconds
    while len(times) < 5 or time.perf_counter() < deadline:
        times.append(seconds_of(partial(advance, block)) / block * 1e3)
    return times


def with_spread(times: list[float]) -> str:
    low, middle, high = (
        f"{value:.3g}" if value < 999 else f"{value:,.0f}" for value in statistics.quantiles(times)
    )
    return f"{middle} ({low}-{high})"
