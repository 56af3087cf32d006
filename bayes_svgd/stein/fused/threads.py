"""Sharing a large step among threads that sleep, not spin, when idle."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="bayes_svgd")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_tasks(task: Callable[[int, int], None], tasks: int, threads: int) -> None:
    """Call `task(index, thread)` for each index below `tasks`.

    The caller works too and every thread takes the next free task, so a thread that gets no core
    holds up at most the one task it began.
    """
    indices = iter(range(tasks))

    def work(thread: int) -> None:
        for index in indices:
            task(index, thread)

    helpers = [_pool().submit(work, thread) for thread in range(1, min(threads, tasks))]
    try:
        work(0)
    finally:
        # Also on Ctrl-C: the tasks write through raw addresses, which must outlive them.
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
