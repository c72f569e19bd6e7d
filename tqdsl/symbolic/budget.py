"""Exact arithmetic within a budget of time and memory.

A call into FLINT cannot be interrupted, and ends its process when memory runs out. So work is
first tried here while its numbers stay small, and otherwise begun again in a process of its own,
which can be stopped at any moment.
"""

from __future__ import annotations

import contextlib
import math
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar, cast

from tqdsl import _progress
from tqdsl.errors import LimitError, TqError
from tqdsl.numerics.runtime.resources import available_memory

Answer = TypeVar("Answer")

# In machine words: the largest operand, and all of them together, of work that counts as small.
_SMALL_OPERAND = 1_500
_SMALL_WORK = 500_000
_QUICK_SECONDS, _FEW_OPERATIONS = 0.6, 20
_MOST_MEMORY = 4 << 30
_POLL_SECONDS = 0.2
_FAILED = 1
_CHILD = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from tqdsl.symbolic.budget import serve; serve()"
)


@dataclass
class _Allowance:
    """What work in this process may still use: words, and seconds of loops that are sure to end."""

    operand: int
    work: int
    seconds: float


_allowance: ContextVar[_Allowance | None] = ContextVar("allowance", default=None)


class NotSmallError(Exception):
    """The work is too large for this process, in which it could not be stopped."""


def spend(words: int, times: int = 1) -> None:
    """Count `times` operations on an operand of this size, before they are done."""
    if (left := _allowance.get()) is not None:
        if words > left.operand or words * times > left.work:
            raise NotSmallError
        left.work -= words * times


def spend_quickly(seconds: float, words: int) -> None:
    """Count a loop of known length, which ends sooner than a child process would start.

    Its result has so many `words`, and a few operations on that take no longer than the loop.
    """
    if (left := _allowance.get()) is not None:
        if seconds > left.seconds:
            raise NotSmallError
        left.seconds -= seconds
        left.operand, left.work = max(left.operand, words), left.work + _FEW_OPERATIONS * words


def if_small(work: Callable[[], Answer], seconds: float = 0) -> Answer:
    """What `work` gives. Raises NotSmallError, within a moment, if its numbers grow large.

    Loops of known length may take `seconds` in all.
    """
    token = _allowance.set(_Allowance(_SMALL_OPERAND, _SMALL_WORK, seconds))
    try:
        return work()
    finally:
        _allowance.reset(token)


def within(seconds: float, work: Callable[[], Answer], advice: str, began: float) -> Answer:
    """What `work` gives, by `seconds` after the monotonic time `began`. Both must pickle.

    Raises LimitError, which ends with `advice`, when the time or the memory is used up.
    """
    with contextlib.suppress(NotSmallError):
        return if_small(work, min(_QUICK_SECONDS, seconds / 60))
    memory = min(_MOST_MEMORY, available_memory() // 2)
    job = pickle.dumps(sys.path) + pickle.dumps((work, seconds, memory))
    ended = _run_child(job, began, seconds)
    if ended is None:
        raise LimitError(
            f"the exact arithmetic is past the {seconds:g} s that --budget sets. {advice}"
        )
    if ended.returncode == _FAILED and b"MemoryError" not in ended.stderr:
        raise RuntimeError(ended.stderr.decode(errors="replace"))
    if ended.returncode:
        raise LimitError(
            f"the exact arithmetic outgrew its {memory / 2**30:.2g} GiB of memory. {advice}"
        )
    answer = pickle.loads(ended.stdout)
    if isinstance(answer, TqError):
        raise answer
    return cast(Answer, answer)


def _run_child(
    job: bytes, began: float, seconds: float
) -> subprocess.CompletedProcess[bytes] | None:
    """How the child ended, or None if it had to be stopped."""
    # Imported here, as small work needs no file.
    from tempfile import TemporaryFile

    # A file, unlike a pipe, takes a job of any size without a wait.
    with TemporaryFile() as given:
        given.write(job)
        given.seek(0)
        with subprocess.Popen(
            [sys.executable, "-P", "-c", _CHILD],
            stdin=given,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        ) as child:
            try:
                while (spent := time.monotonic() - began) < seconds:
                    _progress.advance("exact arithmetic (share of the budget)", spent / seconds, 1)
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        written = child.communicate(timeout=_POLL_SECONDS)
                        return subprocess.CompletedProcess(child.args, child.returncode, *written)
            finally:
                child.kill()
                child.wait()
    return None


def serve() -> None:
    """The child's side: read the job from standard input, and write its answer or its error."""
    work, seconds, memory = pickle.load(sys.stdin.buffer)
    _limit_self(seconds, memory)
    try:
        answer = work()
    except TqError as error:
        answer = error
    pickle.dump(answer, sys.stdout.buffer)


def _limit_self(seconds: float, memory: int) -> None:
    if sys.platform == "win32":
        return
    import resource

    # The limit on time ends a child whose parent was killed.
    limits = {
        resource.RLIMIT_AS: memory,
        resource.RLIMIT_CORE: 0,
        resource.RLIMIT_CPU: math.ceil(min(seconds, 1e9)) + 5,
    }
    for kind, most in limits.items():
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(kind, (most, most))
