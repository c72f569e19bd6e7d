"""Work shared among threads.

How work is cut depends on its size alone, never on the cores or on timing, and results come back in
order. So an answer is the same to the last bit on any number of threads.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from queue import SimpleQueue
from typing import Any, TypeVar

from tqdsl.numerics.runtime.resources import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")
Other = TypeVar("Other")

# With fewer states in a part, waking a thread takes longer than the work that it would do.
_LEAST_PART = 25_000
_MOST_PARTS = 64


def parts(n: int, least: int = _LEAST_PART) -> list[tuple[int, int]]:
    """The ranges, each of `least` items or more, into which work on `n` items is cut.

    Their number is a power of two that grows as the root of n: 2 from twice `least`, 4 from 8
    times, 8 from 32 times. So larger work can use more cores, and spends less on handing over.
    """
    count = 1
    while count < _MOST_PARTS and n >= 2 * count * count * least:
        count *= 2
    return list(pairwise(n * k // count for k in range(count + 1)))


def map_parts(
    work: Callable[[int, int, int], Result], n: int, least: int = _LEAST_PART
) -> list[Result]:
    """The results of `work(part, begin, end)` for each of `parts(n, least)`."""
    if n < 2 * least:
        return [work(0, 0, n)]
    return map_threads(lambda part: work(part[0], *part[1]), list(enumerate(parts(n, least))))


def map_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The results of `work` on each item, in order. It must release the GIL to gain.

    Each free thread takes the next item, the caller's among them, so `work` may call this in turn.
    After a failure no item is begun, and the failure of the earliest item is raised.
    """
    helpers = min(usable_threads(), len(items)) - 1 if len(items) > 1 else 0
    if not helpers:
        return [work(item) for item in items]
    job = _Job(work, items)
    _pool(os.getpid()).offer(job, helpers)
    return job.results()


def run_both(first: Callable[[], Result], second: Callable[[], Other]) -> tuple[Result, Other]:
    """The results of two calls, made at once where two threads may run."""
    one, other = map_threads(lambda call: call(), (first, second))
    return one, other  # type: ignore[return-value]


def usable_threads() -> int:
    """The number of usable cores, or fewer if the environment limits the threads."""
    limit = os.environ.get("NUMBA_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or ""
    cores = usable_cores()
    return min(int(limit), cores) if limit.isdecimal() and int(limit) else cores


class _Job:
    """Items that any thread may take, and what became of them."""

    def __init__(self, work: Callable[[Any], Any], items: Sequence[Any]) -> None:
        self._work, self._waiting = work, list(enumerate(items))[::-1]
        self._results: list[Any] = [None] * len(items)
        self._failures: dict[int, BaseException] = {}
        self._helping = 0
        self._changed = threading.Condition(threading.Lock())

    def help(self) -> None:
        with self._changed:
            self._helping += 1
        self._take_items()
        with self._changed:
            self._helping -= 1
            self._changed.notify()

    def results(self) -> list[Any]:
        """Take items too, then wait for those that other threads have begun."""
        self._take_items()
        with self._changed:
            while self._helping:
                self._changed.wait()
        # A helper that wakes late still holds the job, which must not keep large arrays alive.
        results, self._results = self._results, []
        del self._work
        if self._failures:
            raise self._failures[min(self._failures)]
        return results

    def _take_items(self) -> None:
        while True:
            try:
                number, item = self._waiting.pop()
            except IndexError:
                return
            try:
                self._results[number] = self._work(item)
            except BaseException as failure:  # noqa: BLE001 (the caller raises it)
                self._failures[number] = failure
                self._waiting.clear()


class _Pool:
    """Helper threads, started as they are first needed."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[_Job] = SimpleQueue()
        self._threads = 0

    def offer(self, job: _Job, helpers: int) -> None:
        while self._threads < helpers:
            self._threads += 1
            threading.Thread(target=self._serve, name="tqdsl", daemon=True).start()
        for _ in range(helpers):
            self._jobs.put(job)

    def _serve(self) -> None:
        while True:
            self._jobs.get().help()


@cache
def _pool(process: int) -> _Pool:
    """The pool of a process. Threads do not survive a fork, so a child makes its own."""
    return _Pool()
