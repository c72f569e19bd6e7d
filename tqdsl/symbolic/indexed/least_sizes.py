"""The sizes for which indexed equations hold, as a few linear inequalities.

The equations are tried at the smallest sizes, along each edge of what is claimed and just outside
it, and at some sizes drawn by lot. Each failure is cut off by the inequality that loses the fewest
successes, until no trial inside fails.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from tqdsl.symbolic.grouping import IrregularError
from tqdsl.symbolic.index_sets import Point

_MOST_TERMS = 3
_MOST_TRIALS = 600
_SMALLEST_PER_SIZE = 8
_ALONG_AN_EDGE = 3


class Inequality(NamedTuple):
    """The sizes times `coefficients` add up to at least `bound`."""

    coefficients: Point
    bound: int

    def holds(self, sizes: Point) -> bool:
        return bool(np.dot(self.coefficients, sizes) >= self.bound)


def valid_sizes(
    holds: Callable[[Point], bool], known: Sequence[Point], largest: Point
) -> list[Inequality]:
    """Inequalities within which `holds` is true, up to `largest`. It is for the sizes in `known`.

    Each size's least value comes first. Raises IrregularError if no inequalities fit.
    """
    count = len(largest)
    grid = np.indices([top + 1 for top in largest]).reshape(count, -1).T
    grid = grid[np.argsort(grid.sum(axis=1), kind="stable")]
    lots = np.random.default_rng(0).random(len(grid)) * (1 + grid.sum(axis=1))
    outcomes = dict.fromkeys(known, True)
    while len(outcomes) < _MOST_TRIALS:
        cuts = _cuts(outcomes, known)
        slack = np.array([grid @ form - bound for form, bound in cuts]).reshape(-1, len(grid))
        trials = {tuple(grid[row].tolist()) for row in _trials(grid, slack, lots)} - outcomes.keys()
        if not trials:
            least = grid[(slack >= 0).all(axis=0)].min(axis=0).tolist()
            floors = [Inequality(tuple(u), n) for u, n in zip(_units(count), least, strict=True)]
            return floors + [cut for cut in cuts if not _follows(cut, least)]
        outcomes |= {sizes: holds(sizes) for sizes in trials}
    raise IrregularError


def _units(count: int) -> Any:
    return np.eye(count, dtype=int).tolist()


def _follows(cut: Inequality, least: Point) -> bool:
    return min(cut.coefficients) >= 0 and cut.holds(least)


def _trials(grid: Any, slack: Any, lots: Any) -> Iterator[int]:
    """Rows of `grid`, which is sorted from small to large."""

    def spread(mask: Any, smallest: int) -> Iterator[int]:
        rows = np.flatnonzero(mask)
        yield from rows[:smallest]
        yield from rows[np.argsort(lots[rows])[:_ALONG_AN_EDGE]]
        # The first row with the most of one size has the least of the others.
        yield from rows[grid[rows].argmax(axis=0)] if len(rows) else ()

    violated = (slack < 0).sum(axis=0)
    yield from spread(violated == 0, _SMALLEST_PER_SIZE * grid.shape[1])
    for distance in slack:
        yield from spread((distance == 0) & (violated == 0), _ALONG_AN_EDGE)
        yield from spread((distance == -1) & (violated == 1), 1)


def _cuts(outcomes: dict[Point, bool], known: Sequence[Point]) -> list[Inequality]:
    """A greedy cover of the failures."""
    count = len(known[0])
    forms = [f for f in product((1, 0, -1), repeat=count) if 0 < np.count_nonzero(f) <= _MOST_TERMS]
    forms.sort(key=lambda form: (np.count_nonzero(form), form.count(-1)))
    passed, failed = (
        np.array([sizes for sizes, met in outcomes.items() if met == side]).reshape(-1, count)
        for side in (True, False)
    )
    cuts = []
    while len(failed):
        options = [
            ((int((passed @ form < bound).sum()), -int((failed @ form < bound).sum())), form, bound)
            for form in forms
            for bound in np.unique(failed @ form + 1).tolist()
            if bound <= (np.array(known) @ form).min()
        ]
        if not options:
            raise IrregularError
        _, form, bound = min(options, key=lambda option: option[0])
        cuts.append(Inequality(form, bound))
        passed, failed = passed[passed @ form >= bound], failed[failed @ form >= bound]
    return cuts
