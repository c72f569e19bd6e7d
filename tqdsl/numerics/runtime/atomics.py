"""What kernels on several threads need to wait for each other. The counters are int64."""

from __future__ import annotations

import sys
import threading
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tqdsl.numerics.runtime.jit import written_in_llvm

_LOCK = threading.Lock()
_YIELD = "SwitchToThread" if sys.platform == "win32" else "sched_yield"


def _fetch_add(builder: Any, counters: Any, index: Any, amount: Any) -> Any:
    return builder.atomic_rmw("add", builder.gep(counters, [index]), amount, "acq_rel")


def _load_acquire(builder: Any, counters: Any, index: Any) -> Any:
    return builder.load_atomic(builder.gep(counters, [index]), "acquire", 8)


def _yield_processor(builder: Any) -> Any:
    from llvmlite import ir

    shape, module = ir.FunctionType(ir.IntType(32), []), builder.module
    builder.call(module.globals.get(_YIELD) or ir.Function(module, shape, _YIELD), [])
    return ir.IntType(64)(0)


@written_in_llvm(_fetch_add)
def fetch_add(counters: NDArray[np.int64], index: int, amount: int) -> int:
    """Add to a counter in one step, with acquire and release ordering. Gives its old value."""
    with _LOCK:
        counters[index] += amount
        return int(counters[index] - amount)


@written_in_llvm(_load_acquire)
def load_acquire(counters: NDArray[np.int64], index: int) -> int:
    """A counter's value. What a thread wrote before it added to the counter is then visible."""
    return int(counters[index])


@written_in_llvm(_yield_processor)
def yield_processor() -> int:
    """Let another thread run, as a spinning one must where there are more threads than cores."""
    time.sleep(0)
    return 0
