"""Spreading a study's solves over an executor, once there are enough of them to pay for it."""

from __future__ import annotations

import numbers
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from tqdsl import _progress
from tqdsl.errors import UsageError
from tqdsl.numerics.runtime.resources import available_memory, peak_memory, usable_cores
from tqdsl.studies.parallel.pool import LocalPool, WorkerLostError
from tqdsl.studies.points import PointSolver

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# A worker takes about a second to load the solvers, so less work than this is done serially.
_MIN_PARALLEL_SECONDS = 3.0
_BATCH_SECONDS = 0.25
_EXTERNAL_WINDOW = 512

_worker_state = threading.local()


@dataclass(eq=False)
class _WorkQueue:
    """An executor with its `waiting` items, and at most `window` batches `pending` in it."""

    executor: Executor
    window: int
    waiting: deque[int] = field(default_factory=deque)
    pending: dict[Future[Any], list[int]] = field(default_factory=dict)


class Dispatcher(AbstractContextManager["Dispatcher"]):
    """Runs the solves of one study on `executor`, or else on up to `count` local processes.

    By default there is one process for each core, and none is started for a small study. Raises
    UsageError for a `count` below 1.
    """

    def __init__(self, executor: Executor | None = None, count: int | None = None) -> None:
        if count is not None and not (isinstance(count, numbers.Integral) and count >= 1):
            raise UsageError(f"--workers must be a whole number from 1 up, not {count!r}.")
        if executor is not None and not isinstance(executor, Executor):
            raise UsageError(
                f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
                "For a Dask cluster, give the one of 'with tqdsl.open_executor(address)'."
            )
        self._queues = [_WorkQueue(executor, _EXTERNAL_WINDOW)] if executor else []
        self._count, self._pools = count, ExitStack()
        self._study = os.urandom(8).hex()
        self._solver = PointSolver()
        self._recent: deque[float] = deque(maxlen=2)
        self._spent = 0.0

    def __exit__(self, *_: object) -> None:
        with self._pools:
            for future in self._pending():
                future.cancel()

    def map_unordered(
        self,
        work: Callable[[PointSolver, Item], Answer],
        items: Sequence[Item],
        priority: Callable[[int], Any] | None = None,
        is_over: Callable[[], bool] = lambda: False,
    ) -> Iterator[tuple[int, Answer | WorkerLostError]]:
        """The position of each item and `work(solver, item)`, in the order in which they end.

        Items are begun in the order of `priority(position)`. A local worker gets consecutive
        items, since it reuses its chain and its solutions. An item whose worker dies is tried
        once more, and then has the error as its answer. Once the study `is_over`, no item is begun.
        """
        waiting = deque(sorted(range(len(items)), key=priority))
        while waiting and not is_over() and not self._use_executors(len(waiting)):
            position = waiting.popleft()
            (answer,), seconds = _timed(work, self._solver, [items[position]])
            self._recent.append(seconds)
            self._spent += seconds
            yield position, answer
        if is_over():
            return
        for position in waiting:
            self._queues[position * len(self._queues) // len(items)].waiting.append(position)
        retried: set[int] = set()
        while pending := self._submit_batches(work, items, retried):
            # The time limit lets Ctrl-C through on every system.
            for future in wait(pending, 0.5, FIRST_COMPLETED).done:
                queue = pending[future]
                batch = queue.pending.pop(future)
                try:
                    answers, seconds = future.result()
                except WorkerLostError as lost:
                    yield from ((position, lost) for position in batch if position in retried)
                    queue.waiting.extendleft(p for p in batch if p not in retried)
                    retried.update(batch)
                else:
                    self._recent.append(seconds / len(batch))
                    yield from zip(batch, answers, strict=True)
            for queue in self._queues if is_over() else ():
                queue.waiting.clear()
                queue.pending = {f: batch for f, batch in queue.pending.items() if not _revoked(f)}

    def _pending(self) -> dict[Future[Any], _WorkQueue]:
        return {future: queue for queue in self._queues for future in queue.pending}

    def _submit_batches(
        self, work: Callable[..., Any], items: Sequence[Any], retried: set[int]
    ) -> dict[Future[Any], _WorkQueue]:
        """Fill each queue's window, and return all pending batches.

        Load is balanced by work stealing: an idle queue takes half of the longest one.
        """
        for queue in self._queues:
            if not (queue.waiting or queue.pending):
                busiest = max((other.waiting for other in self._queues), key=len)
                queue.waiting.extendleft([busiest.pop() for _ in range(-(-len(busiest) // 2))])
            while queue.waiting and len(queue.pending) < self._window(queue):
                size = 1 if queue.waiting[0] in retried else self._batch_size(queue)
                batch = [queue.waiting.popleft() for _ in range(size)]
                task = partial(_run_batch, self._study, work, [items[p] for p in batch])
                queue.pending[queue.executor.submit(task)] = batch
        return self._pending()

    def _window(self, queue: _WorkQueue) -> int:
        # A local worker's last item is not submitted early, so that an idle worker can steal it.
        return 1 if len(self._queues) > 1 and len(queue.waiting) == 1 else queue.window

    def _batch_size(self, queue: _WorkQueue) -> int:
        by_time = int(_BATCH_SECONDS / max(*self._recent, 1e-4)) if self._recent else 1
        return max(1, min(by_time, len(queue.waiting) // (2 * queue.window)))

    def _use_executors(self, left: int) -> bool:
        """Whether the `left` items go to executors. Starts the local ones when they are due."""
        if not self._queues and left > 1 and (self._count or self._worth_parallel(left)):
            count = self._count or min(usable_cores(), _memory_limit())
            for _ in range(count if count > 1 else 0):
                self._queues.append(_WorkQueue(pool := LocalPool(1), 2))
                self._pools.callback(pool.shutdown, cancel_futures=True)
                self._solver = PointSolver()
        return bool(self._queues)

    def _worth_parallel(self, left: int) -> bool:
        # The first solve also loads libraries, so it says little unless it was long.
        if len(self._recent) < 2:
            return self._spent > 2 * _MIN_PARALLEL_SECONDS
        remaining = min(self._recent) * left
        long_already = self._spent > _MIN_PARALLEL_SECONDS
        return remaining * (10 if long_already else 1) > _MIN_PARALLEL_SECONDS


def _revoked(future: Future[Any]) -> bool:
    """Cancel a batch that has not begun. One that has ended keeps its answers."""
    return not future.done() and future.cancel()


def _memory_limit() -> int:
    """How many more processes of this one's peak size fit in the memory."""
    return available_memory() // peak_memory() - 1


def _run_batch(
    study: str, work: Callable[[PointSolver, Item], Answer], items: list[Item]
) -> tuple[list[Answer], float]:
    # A worker keeps its solver, and so its chain, between the batches of one study.
    if getattr(_worker_state, "study", None) != study:
        _worker_state.study, _worker_state.solver = study, PointSolver()
    return _timed(work, _worker_state.solver, items)


def _timed(
    work: Callable[[PointSolver, Item], Answer], solver: PointSolver, items: list[Item]
) -> tuple[list[Answer], float]:
    began = time.perf_counter()
    with _progress.watched_by(None):
        answers = [work(solver, item) for item in items]
    return answers, time.perf_counter() - began
