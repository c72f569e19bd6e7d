"""The right answers for the study of `auto`, kept in the user's cache folder by the model's text.

python -m tests.benchmarks.auto_references    computes those that are missing
"""

import hashlib
import json
import os
import sys
from functools import partial
from itertools import product
from pathlib import Path
from unittest import mock

import tqdsl
from tests.benchmarks.auto_models import FACTORY, cases
from tests.benchmarks.processes import cpu_timed
from tqdsl._files import write_text
from tqdsl.model.resolve import resolve
from tqdsl.solvers import line_simulation
from tqdsl.solvers.method import Problem
from tqdsl.solvers.simulation.bench import Bench

FOLDER = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tqdsl-benchmarks"
# Few replications are long ones, which forget the empty line that they start from.
REPLICATIONS = 10
FACTORY_EVENTS, OTHER_EVENTS = 20_000_000, 16_000_000
# In that time the general simulator knows a factory line only to about 0.6%.
SHARP = {"precision": 0.0008, "seed": 2000}


def cached(key, solve):
    """The record of the result of `solve()`, which is called only if none is kept under `key`."""
    path = FOLDER / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.json"
    if not path.exists():
        if solve is None:
            return None
        result, seconds = cpu_timed(solve)
        record = {name: getattr(result, name) for name in ("method", "exact", "why", "error")}
        record |= {"figures": result.figures(), "intervals": result.intervals}
        record |= {"warnings": result.warnings, "seconds": seconds}
        FOLDER.mkdir(parents=True, exist_ok=True)
        write_text(path, json.dumps(record))
    return json.loads(path.read_text(encoding="utf-8"))


def reference(case, compute=True):
    """The plain chain's answer, or that of a long run of the general simulator."""
    events = FACTORY_EVENTS if case.group == FACTORY else OTHER_EVENTS
    options = {"max_events": events, "precision": 1e-6, "seed": 1000}
    solve = partial(tqdsl.solve, tqdsl.parse(case.text), case.reference, **options)
    with mock.patch.object(Bench, "count", REPLICATIONS):
        return cached((case.text, case.reference, events, REPLICATIONS), solve if compute else None)


def sharp_reference(case, compute=True):
    """The line simulator with other random numbers, or `reference` where that is the better one."""
    model = tqdsl.parse(case.text)
    if case.reference == "exact" or line_simulation.METHOD.refusal(Problem(resolve(model))):
        return reference(case, compute)
    solve = partial(tqdsl.solve, model, line_simulation.NAME, **SHARP)
    return cached((case.text, SHARP), solve if compute else None)


if __name__ == "__main__":
    for compute, one in product((reference, sharp_reference), cases()):
        found = compute(one)
        print(f"{one.name}: {found['seconds']:.1f} s, ± {found['error']:.2%}", file=sys.stderr)
