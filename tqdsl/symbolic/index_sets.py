"""Sets of integer points described by nested ranges, as `i = 1..5, j = 0..i - 1`."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from flint import fmpq_mat

Point = tuple[int, ...]

# With more coordinates than this that vary, trying to split along each would take too long.
_MOST_AXES_TRIED = 3


class Affine(NamedTuple):
    """`constant` plus, for each axis in `slopes`, its slope times that coordinate."""

    constant: int
    slopes: Mapping[int, int]


class Extent(NamedTuple):
    """The values of one coordinate, given those before it. A `step` of 0 means just one."""

    low: Affine
    high: Affine
    step: int


class IndexSet(NamedTuple):
    """`extents`, one for each axis, describe exactly `points`."""

    extents: list[Extent]
    points: list[Point]


def index_sets(points: Sequence[Point], growing: Collection[int] = ()) -> list[IndexSet]:
    """A partition of `points` into few index sets, none of which fits `growing` axes by chance."""
    if whole := _lasting_set(points, growing):
        return [whole]
    axes = [axis for axis, values in enumerate(zip(*points, strict=True)) if len(set(values)) > 1]
    tried = axes if len(axes) <= _MOST_AXES_TRIED else axes[:1]
    return min((_split_along(axis, points, growing) for axis in tried), key=len)


def _split_along(axis: int, points: Sequence[Point], growing: Collection[int]) -> list[IndexSet]:
    by_value = defaultdict(list)
    for point in points:
        by_value[point[axis]].append(point)
    slices = [by_value[value] for value in sorted(by_value)]
    found, first = [], 0
    while first < len(slices):
        taken, index_set = _longest_run(slices[first:], growing)
        found += [index_set] if index_set else index_sets(slices[first], growing)
        first += max(taken, 1)
    return found


def _longest_run(
    slices: list[list[Point]], growing: Collection[int]
) -> tuple[int, IndexSet | None]:
    """As many of the first slices as make one index set, by exponential search."""
    taken, best, stride = 0, None, 1
    while stride:
        end = taken + stride
        found = end <= len(slices) and _lasting_set([p for s in slices[:end] for p in s], growing)
        if found:
            taken, best, stride = end, found, stride * 2
        else:
            stride //= 2
    return taken, best


def _lasting_set(points: Sequence[Point], growing: Collection[int]) -> IndexSet | None:
    """Any two values make a range, with a step or a slope that would change with the sizes."""
    found = as_index_set(points)
    for axis in range(len(points[0])) if found and growing else ():
        if found and len({point[axis] for point in points}) == 2:
            ends = (end for a in growing for end in found.extents[a][:2])
            is_steep = any(abs(end.slopes.get(axis, 0)) > 1 for end in ends)
            if is_steep or (axis in growing and found.extents[axis].step > 1):
                return None
    return found


def as_index_set(points: Sequence[Point]) -> IndexSet | None:
    """The one index set that describes `points`, if there is one."""
    extents: list[Extent] = []
    free: list[int] = []
    for axis in range(len(points[0])):
        values = defaultdict(set)
        for point in points:
            values[tuple(point[k] for k in free)].add(point[axis])
        runs = {before: sorted(found) for before, found in values.items()}
        gaps = {b - a for run in runs.values() for a, b in pairwise(run)}
        low = _fit({before: run[0] for before, run in runs.items()}, free)
        high = _fit({before: run[-1] for before, run in runs.items()}, free) if gaps else low
        if len(gaps) > 1 or low is None or high is None:
            return None
        extents.append(Extent(low, high, math.gcd(*gaps)))
        if gaps:
            free.append(axis)
    return IndexSet(extents, list(points))


def _fit(values: Mapping[Point, int], axes: Sequence[int]) -> Affine | None:
    """The affine function with whole coefficients that takes `values`, if there is one."""
    rows: list[list[int]] = []
    fitted = [0] * (len(axes) + 1)
    # Each point that does not fit adds an independent equation, so there are few rounds.
    while misfit := next(
        ([1, *at, value] for at, value in values.items() if _value(fitted, at) != value), None
    ):
        rows.append(misfit)
        reduced, rank = fmpq_mat(rows).rref()
        fitted = [0] * len(fitted)
        for row in reduced.tolist()[:rank]:
            column = row.index(1)
            if column == len(fitted) or row[-1].q != 1:
                return None
            fitted[column] = int(row[-1].p)
    return Affine(fitted[0], {a: s for a, s in zip(axes, fitted[1:], strict=True) if s})


def _value(coefficients: Sequence[int], point: Point) -> int:
    return coefficients[0] + sum(c * x for c, x in zip(coefficients[1:], point, strict=True))
