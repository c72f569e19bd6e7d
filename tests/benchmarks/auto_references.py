"""The right answers for the study of `auto`, kept in the user's cache folder by the model's text.

python -m tests.benchmarks.auto_references    computes those that are missing, in about 15 minutes
"""

import hashlib
import json
import os
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import tqdsl
from tests.benchmarks.auto_models import FACTORY, cases
from tests.benchmarks.processes import cpu_timed
from tqdsl._files import write_text
from tqdsl.solvers.simulation.bench import Bench

FOLDER = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tqdsl-benchmarks"
# Few replications are long ones, which forget the empty line that they start from.
REPLICATIONS = 10
FACTORY_EVENTS, OTHER_EVENTS = 20_000_000, 16_000_000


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


if __name__ == "__main__":
    for one in cases():
        found = reference(one)
        print(f"{one.name}: {found['seconds']:.1f} s, ± {found['error']:.2%}", file=sys.stderr)
