"""Which times of jobs are tallied, and the means, shares and percentiles that the tallies give."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.compiler.bytecode.program import Table
from tqdsl.model.expressions.tree import constant
from tqdsl.model.job_times import JobTime, Percentile, TimeShare, TimeStatistic
from tqdsl.model.network import Network
from tqdsl.solvers.simulation.job_records import SERIES, SHAPE, WATCH, Records
from tqdsl.solvers.simulation.sampling import in_ticks
from tqdsl.solvers.simulation.time_tallies import BINS, COUNT, MISSED, SAME_TIME, SQUARES, SUM, SUMS


class TimeLayout:
    """The series and the cells of the tallies.

    Classes are numbered from 1, and that number is the series of a class's time in the system.
    `visits` has the series of the wait of each (station, class) that is timed.
    """

    def __init__(
        self, network: Network, asked: Iterable[JobTime | TimeStatistic], ticks: int
    ) -> None:
        self._network, self.ticks, asked = network, ticks, list(asked)
        self.classes = {name: number for number, name in enumerate(network.classes, 1)}
        times = (one if isinstance(one, JobTime) else one.time for one in asked)
        timed = {(t.station, c): None for t in times if t.station for c in t.classes(network)}
        first = 1 + len(self.classes)
        self.visits = {visit: first + 2 * n for n, visit in enumerate(timed)}
        self._series = first + 2 * len(timed)
        self.size = SUMS * self._series
        self._cells: dict[JobTime | TimeShare, int] = {}
        self.shapes: dict[JobTime, int] = {}
        self._watches = defaultdict[int, list[tuple[float, int, int]]](list)
        for one in asked:
            if isinstance(one, TimeShare):
                strict = one.comparison in ("<", ">=")
                level = in_ticks(one.level, ticks) * (1 - SAME_TIME if strict else 1 + SAME_TIME)
                self._watch(one, one.time, math.nextafter(level, -1) if strict else level, 1)
            elif isinstance(one, Percentile):
                self.shapes.setdefault(one.time, BINS * len(self.shapes))
                self._watch(one.time, one.time, math.nan, BINS)

    def tables(self) -> tuple[Records, Records]:
        """The SERIES and their WATCHes. A watch whose level is no number keeps a histogram."""
        own = [self._watches[series] for series in range(self._series)]
        ends = np.cumsum([len(watches) for watches in own]).tolist()
        ranges = [(end - len(watches), end) for watches, end in zip(own, ends, strict=True)]
        return np.array(ranges, SERIES), np.array([w for watches in own for w in watches], WATCH)

    def sums(self, tallies: Floats, time: JobTime) -> Floats:
        by_series = tallies[: SUMS * self._series].reshape(-1, SUMS)
        return np.asarray(by_series[self._series_of(time)].sum(axis=0))

    def has(self, time: JobTime) -> bool:
        visits = ((time.station, name) for name in time.classes(self._network))
        return time.station is None or all(visit in self.visits for visit in visits)

    def cell(self, watched: JobTime | TimeShare) -> int:
        return self._cells[watched]

    def _series_of(self, time: JobTime) -> list[int]:
        classes = time.classes(self._network)
        if time.station is None:
            return [self.classes[name] for name in classes]
        return [self.visits[time.station, name] + (not time.is_wait) for name in classes]

    def _watch(self, key: JobTime | TimeShare, time: JobTime, level: float, cells: int) -> None:
        if key not in self._cells:
            self._cells[key] = self.size
            for series in self._series_of(time):
                self._watches[series].append((level, self.size, self.shapes.get(time, 0)))
            self.size += cells


@dataclass(frozen=True)
class BinShapes:
    """In each bin, the share `atoms` of the times is at `atom`, and the rest is spread evenly."""

    low: Floats
    high: Floats
    atom: Floats
    atoms: Floats

    @staticmethod
    def pooled(shapes: list[Records]) -> BinShapes:
        used = np.flatnonzero(sum(one["seen"] for one in shapes))
        every = {name: np.array([one[name][used] for one in shapes]) for name in SHAPE.names or ()}
        seen, bins = every["seen"], np.arange(len(used))
        atom = every["atom"][every["atoms"].argmax(axis=0), bins]
        is_same = (abs(every["atom"] - atom) <= SAME_TIME * atom) & (every["atoms"] > 1)
        atoms = (every["atoms"] * is_same).sum(axis=0) / seen.sum(axis=0).clip(1)
        # A sum of constant times is a whole number of ticks, but for rounding.
        atom = np.where(abs(atom - atom.round()) <= SAME_TIME * atom, atom.round(), atom)
        high = every["high"].max(axis=0)
        pooled = np.zeros((4, len(shapes[0])))
        pooled[:, used] = np.where(seen > 0, every["low"], high).min(axis=0), high, atom, atoms
        return BinShapes(*pooled)

    def share_up_to(self, at: int, time: float) -> float:
        width = self.high[at] - self.low[at]
        spread = min((time - self.low[at]) / width, 1.0) if width else 1.0
        is_past = time * (1 + SAME_TIME) >= self.atom[at]
        return float((1 - self.atoms[at]) * max(spread, 0.0) + self.atoms[at] * is_past)

    def quantile(self, at: int, share: float) -> float:
        low, width, atoms = self.low[at], self.high[at] - self.low[at], self.atoms[at]
        below = (1 - atoms) * (self.atom[at] - low) / width if width else 0.0
        if atoms == 1 or (atoms and below <= share <= below + atoms):
            return float(self.atom[at])
        return float(low + width * (share - atoms * (share > below)) / (1 - atoms))


@dataclass(frozen=True)
class TimeSample:
    """The times that some replications met. A figure is None if no job had the time."""

    layout: TimeLayout
    tallies: Floats
    shapes: BinShapes

    def mean(self, time: JobTime) -> float | None:
        if not self.layout.has(time):
            return None
        sums = self.layout.sums(self.tallies, time)
        return float(sums[SUM] / sums[COUNT] / self.layout.ticks) if sums[COUNT] else None

    def standard_deviation(self, time: JobTime) -> float | None:
        sums = self.layout.sums(self.tallies, time)
        if not sums[COUNT]:
            return None
        square = sums[SQUARES] / sums[COUNT]
        variance = square - (sums[SUM] / sums[COUNT]) ** 2
        return math.sqrt(variance) / self.layout.ticks if variance > 1e-12 * square else 0.0

    def share_with(self, time: JobTime) -> float | None:
        """The share of the entering jobs that have the time: for a wait, that get a server."""
        sums = self.layout.sums(self.tallies, time)
        return float(sums[COUNT] / (sums[COUNT] + sums[MISSED])) if sums.any() else None

    def statistic(self, statistic: TimeStatistic) -> float | None:
        if not isinstance(statistic, TimeShare):
            return self.quantile(statistic.time, float(constant(statistic.level)) / 100)
        sums = self.layout.sums(self.tallies, statistic.time)
        if not (entered := sums[COUNT] + sums[MISSED]):
            return None
        share = float(self.tallies[self.layout.cell(statistic)] / entered)
        # The two are sums of the same ones in another order.
        share = 1.0 if share > 1 - 1e-13 else share
        return share if statistic.comparison in ("<", "<=") else 1 - share

    def quantile(self, time: JobTime, share: float) -> float | None:
        bins, counts = self._histogram(time)
        if not len(bins):
            return None
        passed = counts.cumsum()
        k = min(int(passed.searchsorted(share * passed[-1] * (1 - 1e-12))), len(bins) - 1)
        within = min(1 - (passed[k] - share * passed[-1]) / counts[k], 1.0)
        return self.shapes.quantile(int(bins[k]), max(within, 0.0)) / self.layout.ticks

    def cdf(self, time: JobTime, levels: Iterable[float]) -> Floats:
        """Of the jobs that have the time, the share in which it is at most each level."""
        bins, counts = self._histogram(time)
        passed, lows, found = counts.cumsum(), self.shapes.low[bins], []
        for level in levels:
            ticks = level * self.layout.ticks
            k = int(lows.searchsorted(ticks * (1 + SAME_TIME), "right")) - 1
            above = counts[k] * (1 - self.shapes.share_up_to(int(bins[k]), ticks))
            found.append((passed[k] - above) / passed[-1] if k >= 0 else 0.0)
        return np.array(found)

    def _histogram(self, time: JobTime) -> tuple[Table, Floats]:
        """The numbers among the shapes of the bins that are not empty, and their counts."""
        counts = self.tallies[self.layout.cell(time) :][:BINS]
        used = np.flatnonzero(counts)
        return used + self.layout.shapes[time], counts[used]
