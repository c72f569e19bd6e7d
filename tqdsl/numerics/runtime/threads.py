"""Work split into two halves, on two threads. The split is the same on any number of cores."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from tqdsl.numerics.runtime.resources import usable_cores

Result = TypeVar("Result")
Other = TypeVar("Other")

# Below this many states, waking a thread takes longer than the work that it would do.
_SHARED_STATES = 50_000


def halves(n: int) -> list[tuple[int, int]]:
    """The ranges into which work on `n` states is cut: two, or one if there are few."""
    return [(0, n)] if n < _SHARED_STATES else [(0, n // 2), (n // 2, n)]


def map_halves(work: Callable[[int, int, int], Result], n: int) -> list[Result]:
    """Call `work(part, begin, end)` for each of `halves(n)`. It must release the GIL to gain."""
    ranges = halves(n)
    if len(ranges) == 1:
        return [work(0, 0, n)]
    return list(run_both(lambda: work(0, *ranges[0]), lambda: work(1, *ranges[1])))


def run_both(first: Callable[[], Result], second: Callable[[], Other]) -> tuple[Result, Other]:
    """The results of two calls, made at once where two threads may run.

    `second` must not call this in turn: it would wait for the thread that it is running on.
    """
    if usable_threads() == 1:
        return first(), second()
    pending = _worker(os.getpid()).submit(second)
    return first(), pending.result()


def usable_threads() -> int:
    """The number of usable cores, or 1 if the environment limits the process to one thread."""
    limit = os.environ.get("NUMBA_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS")
    return 1 if limit == "1" else usable_cores()


@cache
def _worker(process: int) -> ThreadPoolExecutor:
    """The helper thread of a process. Threads do not survive a fork, so a child makes its own."""
    return ThreadPoolExecutor(1, f"tqdsl-{process}")
