"""The standard figures from the lanes' sums, for many samples of those sums at once.

A sample is the whole run, or the run without one replication. Each time average is taken over the
station's own stretch of time, in which its servers' states add up exactly.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.model.figures import CLASS_FIGURES, STATION_CLASS_FIGURES, SYSTEM_FIGURES
from tqdsl.model.network import UNNAMED, Network
from tqdsl.solvers.line_simulation import NAME, records
from tqdsl.solvers.line_simulation.plan import CompiledLine
from tqdsl.solvers.line_simulation.records import BLOCKED, HELD, IDLE, WORK
from tqdsl.solvers.results.result import (
    ClassFigures,
    Result,
    SinkFigures,
    StationFigures,
    VisitFigures,
)

Samples = dict[str, Floats]


class LineFigures:
    """Arrays with a row for each stage and a column for each sample, and the figures by name.

    `sums` and `counts` are by sample, stage and kind. What happens at a station to the jobs from
    one input, such as `queued` and `lost`, is in the row of that input.
    """

    def __init__(self, compiled: CompiledLine, sums: Floats, counts: Floats) -> None:
        self._compiled, self._line = compiled, compiled.line
        self._stages, table = compiled.line.stages, compiled.plan.stages
        self._sums = sums = sums.T.clip(0)
        self._servers = servers = table["servers"][:, None]
        self._targets, self._is_station = table["target"], servers > 0
        spent = sums[WORK] + sums[HELD] + sums[BLOCKED] + sums[IDLE]
        self._spans = np.where(self._is_station, spent / servers.clip(1), np.inf)
        visits, stations = np.array(self._line.visits)[:, None], self._is_station[:, 0]
        started = counts[:, stations, records.STARTED].sum(axis=1)
        # The rate of the last stage, as all stations together have measured it.
        self.rate = compiled.ticks * started / (visits * self._spans)[stations].sum(axis=0)
        self.flows = visits * self.rate
        self.busy, self.held, self.blocked = sums[[WORK, HELD, BLOCKED]] / self._spans
        self.queued = sums[records.QUEUED] / self._spans[self._targets]
        if self._line.is_loop:
            self._keep_population()
        self.jobs = self.busy + self.held + self.blocked
        np.add.at(self.jobs, self._targets, self.queued)

    def _keep_population(self) -> None:
        """The stations' stretches of time differ a little, but the jobs of a loop add up."""
        closed = np.array([s.job_class == self._stages[-1].job_class for s in self._stages])
        parts = (self.busy, self.held, self.blocked, self.queued)
        found = sum(part[closed].sum(axis=0) for part in parts)
        factor = sum(stage.start for stage in self._stages) / found
        for part in parts:
            part[closed] *= factor

    def keep_to_capacities(self) -> None:
        """At a station that is nearly always full, the ends of the run can add a little too much.

        All samples lose what the first has too much, which leaves the interval's width.
        """
        for number, stage in enumerate(self._stages):
            if stage.capacity is not None and self.jobs[number, 0] > stage.capacity:
                lead = stage.inputs[0]
                excess = min(self.jobs[number, 0] - stage.capacity, self.queued[lead, 0])
                self.jobs[number] -= excess
                self.queued[lead] -= excess

    def unseen(self) -> Iterator[tuple[int, str]]:
        """The stations and figures whose interval misses a state that can occur, and never did."""
        stages = self._stages
        if any(stage.time.is_bounded for stage in stages if stage.time):
            return
        for number, stage in ((n, stage) for n, stage in enumerate(stages) if stage.servers):
            feed = stages[stage.inputs[0]]
            if feed.time and not self.p_empty[number].any():
                yield from ((number, what) for what in ("p_empty", "busy", "utilization"))
            if stage.can_block and not self.blocked[number].any():
                yield number, "blocked"
            if feed.can_fill and not self.p_full[number].any():
                yield number, "p_full"

    @cached_property
    def lost(self) -> Floats:
        lost = np.zeros(self.flows.shape)
        for number, stage in enumerate(self._stages):
            if stage.time and not stage.servers:
                each = 1 / stage.time.mean if stage.time.is_exponential else self._compiled.ticks
                lost[number] = each * self._sums[BLOCKED, number] / self._spans[stage.target]
        return lost

    @cached_property
    def p_empty(self) -> Floats:
        is_counted = self._compiled.plan.stages["counts_empty"][:, None]
        empty = np.where(is_counted, self._sums[records.EMPTY], self._sums[IDLE])
        return np.asarray((empty / self._spans).clip(0, 1))

    @cached_property
    def p_full(self) -> Floats:
        full = self._sums[records.KITS_FULL].copy()
        np.add.at(full, self._targets, self._sums[records.FULL])
        full = (full / self._spans).clip(0, 1)
        for number, stage in enumerate(self._stages):
            if stage.capacity == 1:
                full[number] = self.jobs[number].clip(0, 1)
            elif stage.capacity == stage.servers and not self._sums[IDLE, number].any():
                full[number] = 1.0
        return np.asarray(full)

    def visit(self, number: int, job_class: str | None = None) -> Samples:
        """The figures of a station, for the jobs of one class or for all."""
        stage, stages = self._stages[number], self._stages
        inputs = [n for n in stage.inputs if job_class in (None, stages[n].job_class)]
        served = float(job_class in (None, stage.job_class))
        busy, held, blocked = (served * p[number] for p in (self.busy, self.held, self.blocked))
        queued, lost = (part[inputs].sum(axis=0) for part in (self.queued, self.lost))
        jobs = queued + held + busy + blocked
        entering = self.flows[number] * sum(stages[n].parts for n in inputs)
        figures = (
            *(served * self.flows[number], jobs, queued + held, busy, blocked),
            *(busy / stage.servers, jobs / entering, queued / entering, lost, 0 * jobs),
        )
        return dict(zip(STATION_CLASS_FIGURES, figures, strict=True))

    def down(self, number: int) -> Floats:
        stage = self._stages[number]
        if stage.fails_any_time:
            return np.full(len(self.rate), stage.repair_ratio / (1 + stage.repair_ratio))
        return np.asarray(self.held[number] / stage.servers)

    def named(self, network: Network) -> Samples:
        """Every standard figure, under its name in `Result.figures`."""
        named: Samples = {}
        visits = defaultdict[str, dict[str, Samples]](dict)
        for number, stage in enumerate(self._stages):
            if not stage.servers:
                continue
            whole, classes = self.visit(number), network.stations[stage.name].service
            own = {"p_empty": self.p_empty[number], "p_full": self.p_full[number]}
            own |= whole | {"down": self.down(number)}
            named |= {f"{stage.name}.{what}": samples for what, samples in own.items()}
            for c in classes:
                visits[c][stage.name] = part = self.visit(number, c) if len(classes) > 1 else whole
                named |= {f"{stage.name}.{what}[{c}]": part[what] for what in part if c != UNNAMED}
        wholes = {c: self._of_class(network, c, visits[c]) for c in network.classes}
        for c, whole in wholes.items():
            named |= {f"{c}.{what}": whole[what] for what in CLASS_FIGURES if c != UNNAMED}
        named |= {f"{sink}.throughput": self.way_out(sink) for sink in network.sinks}
        return named | _of_system(network, wholes)

    def way_out(self, sink: str | None, job_class: str | None = None) -> Floats:
        """The rate into a sink, or into the exit."""
        ways = zip(self._line.visits, self._stages, strict=True)
        shares = (
            v * s.ways_out.get(sink, 0.0) for v, s in ways if job_class in (None, s.job_class)
        )
        return np.asarray(sum(shares) * self.rate)

    def _of_class(self, network: Network, name: str, visits: Mapping[str, Samples]) -> Samples:
        """`timed` are the jobs whose response time is running, and `passing` is their rate."""
        jobs, lost = (
            np.sum([v[what] for v in visits.values()], axis=0) for what in ("jobs", "lost")
        )
        if reference := network.classes[name].reference:
            throughput = passing = visits[reference]["throughput"]
            timed = jobs - visits[reference]["jobs"]
        else:
            sources = [s.job_class == name and not s.servers for s in self._stages]
            passing = self.flows[sources].sum(axis=0)
            throughput, timed = self.way_out(None, name), jobs
        figures = (throughput, timed / passing, jobs, lost, 0 * jobs, timed, passing)
        return dict(zip((*CLASS_FIGURES, "timed", "passing"), figures, strict=True))


def _of_system(network: Network, classes: Mapping[str, Samples]) -> Samples:
    """The throughput and the response time are those of the open classes, if there are any."""
    counted = [classes[name] for name, jobs in network.classes.items() if not jobs.reference]
    throughput, timed, passing = (
        np.sum([whole[what] for whole in counted or classes.values()], axis=0)
        for what in ("throughput", "timed", "passing")
    )
    rest = (np.sum([whole[w] for whole in classes.values()], axis=0) for w in SYSTEM_FIGURES[2:])
    return dict(zip(SYSTEM_FIGURES, (throughput, timed / passing, *rest), strict=True))


def result_of(
    network: Network, values: Mapping[str, float], distributions: Mapping[str, Floats | None]
) -> Result:
    """The result whose figures have these `values`, as yet without measures."""

    def read(kind: Any, owner: str, suffix: str = "", **more: Any) -> Any:
        names = (field.name for field in fields(kind) if field.name not in more)
        return kind(**{what: values[f"{owner}.{what}{suffix}"] for what in names}, **more)

    stations = {
        name: read(
            *(StationFigures, name),
            classes={c: read(VisitFigures, name, f"[{c}]") for c in s.service if c != UNNAMED},
            distribution=distributions.get(name),
        )
        for name, s in network.stations.items()
    }
    system: dict[str, Any] = {name: values[name] for name in SYSTEM_FIGURES}
    return Result(
        *(NAME, False),
        **system,
        stations=stations,
        classes={name: read(ClassFigures, name) for name in network.classes if name != UNNAMED},
        sinks={name: read(SinkFigures, name) for name in network.sinks},
    )
