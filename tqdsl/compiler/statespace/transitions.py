"""The reachable states and their transitions, as arrays in compressed sparse row form."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from tqdsl._records import record
from tqdsl.compiler.statespace.states import Coordinates, smallest_int_type
from tqdsl.compiler.statespace.walk import walk
from tqdsl.model.rules import RuleSystem


@record
class Explored:
    """States in breadth-first order, and the steps from each as the rows of a sparse matrix.

    Without `labels`, `values` are rates, and a row names a target once. With them, each step of
    each rule is an entry: `labels` has the rule's number, and `values` the share of its rate.
    """

    coordinates: Coordinates
    initial: NDArray[np.float64]
    starts: NDArray[np.int32]
    targets: NDArray[np.int32]
    values: NDArray[np.float64]
    labels: NDArray[np.int32] | None


def explore_plainly(rules: RuleSystem, most_states: int, labelled: bool) -> Explored | None:
    """The result of the search in Python, which needs no compiler; None past `most_states`."""
    walked = walk(rules, most_states)
    if walked is None:
        return None
    entries: dict[tuple[int, int, int], float] = {}
    for source, target, rule, rate, share in walked.transitions:
        entry = (source, target, rule if labelled else 0)
        if value := float(share if labelled else rate * share):  # type: ignore[arg-type]
            entries[entry] = entries.get(entry, 0.0) + value
    count = len(walked.states)
    sources, targets, labels = np.array(list(entries), dtype=np.int32).reshape(-1, 3).T.copy()
    coordinates = np.array(walked.states, dtype=np.int64).reshape(count, -1)
    initial = np.zeros(count)
    initial[list(walked.initial)] = np.array(list(walked.initial.values()), dtype=np.float64)
    return Explored(
        coordinates.astype(
            smallest_int_type(coordinates.min(initial=0), coordinates.max(initial=0))
        ),
        initial,
        np.searchsorted(sources, np.arange(count + 1)).astype(np.int32),
        targets,
        np.array(list(entries.values()), dtype=np.float64),
        labels if labelled else None,
    )
