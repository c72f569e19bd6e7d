"""A line as the tables of the compiled recursion, with a place for every ring and sum."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.model.distributions import Law
from tqdsl.model.job_times import TimeStatistic
from tqdsl.model.network import Network
from tqdsl.solvers.line_simulation import records
from tqdsl.solvers.line_simulation.layout import Gate, Line, Stage
from tqdsl.solvers.line_simulation.quantile_tables import quantile_table
from tqdsl.solvers.line_simulation.records import Block, Plan
from tqdsl.solvers.line_simulation.times import PhaseNumbers, Time
from tqdsl.solvers.simulation import sampling
from tqdsl.solvers.simulation.job_records import SHAPE, Records
from tqdsl.solvers.simulation.job_times import TimeLayout
from tqdsl.solvers.simulation.time_tallies import BINS

# A ring has room for so many jobs more than it must, so that a stage can take several in a row.
_BURST = 4
# The numbers of jobs that are told apart: at all stations together, at those that measures read,
# and at one station at least and at most.
_LEVELS, _READ_LEVELS, _LEAST_LEVELS, _MOST_LEVELS = 4_096, 65_536, 64, 2_048
# Unless a measure reads it, a station's number of jobs is sampled once in so many jobs a level.
# A sample costs a row for each level, so a huge buffer gets fewer than that limit would give it.
_SPACING, _MOST_SPACING = 4, 128


class CompiledLine:
    """The `plan` of a line, whose times are in ticks, and empty blocks for it.

    It tallies the jobs' times for `statistics`, and the number of jobs at the `counted` stations.
    With `distributions` it samples that number at the others.
    """

    def __init__(
        self,
        network: Network,
        line: Line,
        statistics: Sequence[TimeStatistic],
        counted: Collection[str],
        distributions: bool,
    ) -> None:
        self.line, self._network, self._statistics = line, network, statistics
        self.ticks = _ticks(line)
        self.layout = TimeLayout(network, statistics, self.ticks)
        self._rows, self.sum_rows = records.SCRATCH_ROWS, records.SUMS * len(line.stages)
        self._times, self._inputs = dict[Time, int](), list[int]()
        self._stages = [self._stage(number, stage) for number, stage in enumerate(line.stages)]
        for stage, own in zip(line.stages, self._stages, strict=True):
            if stage.servers and not stage.is_assembly and (distributions or stage.name in counted):
                own |= self._levels(stage, counted)
        self._add_rings()
        gates = list(self._gates())
        self.plan = Plan(
            _table(records.STAGE, self._stages),
            np.array(self._inputs, dtype=np.int64),
            _table(records.GATE, gates),
            *self._time_tables(),
            *self.layout.tables(),
        )

    def block(self, keys: records.Bits, units: int) -> Block:
        """A lane for each key, at time 0. The lanes make up so many replications."""
        lanes, stages = len(keys), self.line.stages
        counts = np.zeros((len(stages), records.COUNTS), dtype=np.int64)
        counts[:, records.SENT] = [stage.start for stage in stages]
        counts[:, records.NEXT_SAMPLE] = self.plan.stages["depth"] > 0
        bits, cells = _aligned(2, lanes).view(np.uint64)
        return Block(
            *(_aligned(self._rows, lanes), _aligned(self.sum_rows, lanes), counts),
            *(keys.copy(), bits, cells, np.zeros(8, dtype=np.uint64)),
            np.zeros((units, self.layout.size)),
            np.zeros((units, BINS * len(self.layout.shapes)), SHAPE),
        )

    def _take_rows(self, count: int) -> int:
        self._rows += count
        return self._rows - count

    def _ring(self, name: str, terms: int) -> dict[str, int]:
        size = 1 << terms.bit_length()
        return {name: self._take_rows(size), f"{name}_mask": size - 1}

    def _time(self, time: Time | None) -> int:
        return self._times.setdefault(time, len(self._times)) if time else 0

    def _stage(self, number: int, stage: Stage) -> dict[str, Any]:
        stages, failing = self.line.stages, _failing(stage)
        visit = (stages[stage.target].name if stage.target is not None else "", stage.job_class)
        timed = {c for s in self._statistics if not s.time.station for c in self._classes(s)}
        own = {
            "role": _role(stage),
            "failing": failing,
            "servers": stage.servers,
            "time": self._time(stage.time),
            "uptime": self._time(stage.uptime),
            "repair": self._time(stage.repair),
            "repair_ratio": stage.repair_ratio,
            "inputs": len(self._inputs),
            "inputs_end": len(self._inputs) + len(stage.inputs),
            "target": -1 if stage.target is None else stage.target,
            "parts": stage.parts,
            "onward": stage.onward if stage.scraps else 1.0,
            "sums": records.SUMS * number,
            "can_fill": stage.can_fill,
            "pauses": stage.pauses,
            "reorders": stage.reorders,
            "counts_empty": stage.servers > 1 or stage.is_assembly or stage.fails_any_time,
            "closes_loop": self.line.is_loop and number == len(stages) - 1,
            "visit": self.layout.visits.get(visit, 0),
            "system": self.layout.classes[stage.job_class] if stage.job_class in timed else 0,
        }
        self._inputs += stage.inputs
        return own

    def _classes(self, statistic: TimeStatistic) -> list[str]:
        return statistic.time.classes(self._network)

    def _levels(self, stage: Stage, counted: Collection[str]) -> dict[str, int]:
        """If there can be more jobs than levels, the last level shows whether there were."""
        most, is_read = self._network.most_jobs(stage.name), stage.name in counted
        share = _READ_LEVELS // len(counted) if is_read else _LEVELS // len(self.line.stages)
        depth = min(max(share, _LEAST_LEVELS), _MOST_LEVELS)
        # The ring of a station with a capacity is that long in any case.
        if most is not None and (most <= depth or most == stage.capacity):
            depth = most if is_read else min(most, _MOST_LEVELS)
        self.sum_rows += depth + 1
        spacing = 1 if is_read else max(min(_SPACING * depth, _MOST_SPACING), depth // 2)
        return {"levels": self.sum_rows - depth - 1, "depth": depth, "spacing": spacing}

    def _add_rings(self) -> None:
        stages = self.line.stages
        reach = [max(own["servers"], own.get("depth", 0)) for own in self._stages]
        for gate in (gate for stage in stages for gate in stage.gates):
            reach[gate.owner] = max(reach[gate.owner], gate.places)
        for stage, own, terms in zip(stages, self._stages, reach, strict=True):
            if stage.servers:
                own |= self._ring("freed", terms + 1) | self._server_rows(stage, own)
            if stage.is_assembly and stage.capacity is not None:
                kits = (stages[n].gates[0].places / stages[n].parts for n in stage.inputs)
                own |= self._ring("taken", terms + 1) | {"look_back": math.ceil(max(kits)) - 1}
        for stage, own in zip(stages, self._stages, strict=True):
            if stage.target is None:
                continue
            target = self._stages[stage.target]
            own["history"] = stage.parts * (target.get("look_back", 0) + 1)
            ahead = stage.start + stage.parts * target["servers"] + _BURST
            own |= self._ring("sent", own["history"] + ahead)
            if own["system"]:
                own["births"] = self._take_rows(own["sent_mask"] + 1)

    def _server_rows(self, stage: Stage, own: dict[str, Any]) -> dict[str, int]:
        """A job carries only the rows that are read when it leaves."""
        feeds = (self._stages[origin] for origin in stage.inputs)
        needs = {
            records.FINISH: True,
            records.BEGUN: stage.pauses,
            records.WEAR: own["failing"] >= records.BY_WEAR,
            records.GOES: stage.reorders,
            records.ENTERED: own["failing"] == records.AMONG_SEVERAL,
            records.BORN: any(feed["visit"] or feed["system"] for feed in feeds),
        }
        carried = 1 + max(row for row, is_needed in needs.items() if is_needed)
        return {
            "carried": carried,
            "hand": self._take_rows(records.JOB_ROWS + carried * (stage.servers - 1)),
            "failure_rows": self._take_rows(records.FAILURE_ROWS * needs[records.WEAR]),
        }

    def _gates(self) -> Iterator[dict[str, int]]:
        count = 0
        for stage, own in zip(self.line.stages, self._stages, strict=True):
            own["gates"], own["gates_end"] = count, (count := count + len(stage.gates))
            yield from (self._gate(gate, stage.parts) for gate in stage.gates)

    def _gate(self, gate: Gate, parts: int) -> dict[str, int]:
        owner, ring = self._stages[gate.owner], "taken" if gate.is_kit else "freed"
        return {
            "owner": gate.owner,
            "counter": records.STARTED if gate.is_kit else records.LEFT,
            "ring": owner[ring],
            "mask": owner[f"{ring}_mask"],
            "places": gate.places,
            "parts": parts,
        }

    def _time_tables(self) -> tuple[Records, Floats]:
        rows, numbers, end = [], [np.zeros(0)], 0
        placed: dict[Law | PhaseNumbers, dict[str, int]] = {}
        for time in self._times:
            if time.shape not in placed:
                kind, own = _sampler(time, self.ticks)
                placed[time.shape] = {"kind": kind, "first": end, "last": (end := end + len(own))}
                numbers.append(own)
            scale, mean = time.scale * self.ticks, time.mean * self.ticks
            if time.atoms:
                scale, mean = time.scale, time.scale * self._whole_ticks(time)
            rows.append(placed[time.shape] | {"scale": scale, "mean": mean})
        return _table(records.TIME, rows), np.concatenate(numbers)

    def _whole_ticks(self, time: Time) -> float:
        assert isinstance(time.shape, Law)
        return sampling.in_ticks(time.shape.mean, self.ticks)


def _ticks(line: Line) -> int:
    times = [time for stage in line.stages for time in stage.times]
    laws = (time.shape for time in times if isinstance(time.shape, Law))
    atoms = (atom for law in laws for atom in sampling.atoms_of(law))
    return sampling.whole_ticks(atoms, min(time.mean for time in times))


def _sampler(time: Time, ticks: int) -> tuple[int, Floats]:
    """The kind of a time and its numbers. Only atoms are in ticks, so that they are whole."""
    if time.is_constant:
        return records.CONSTANT, np.zeros(0)
    if (table := quantile_table(time.shape)) is not None:
        return records.TABULATED, table
    if isinstance(time.shape, tuple):
        phases = [(initial, 1 / length, proceed) for initial, length, proceed in time.shape]
        return sampling.PHASES, np.ravel(phases)
    kind, numbers = sampling.sampler(time.shape, ticks if time.atoms else 1)
    return kind, np.array(numbers)


def _role(stage: Stage) -> int:
    if stage.servers or stage.time is None:
        return records.STATION if stage.servers else records.SATURATED
    return records.POISSON if stage.time.is_exponential else records.RENEWAL


def _failing(stage: Stage) -> int:
    if stage.uptime is None:
        return records.NEVER
    if stage.fails_any_time:
        return records.AMONG_SEVERAL if stage.servers > 1 else records.ANY_TIME
    if stage.pauses and stage.servers > 1:
        return records.IN_TURN
    return records.BY_CHANCE if stage.uptime.is_exponential else records.BY_WEAR


def _table(kind: np.dtype[np.void], rows: Sequence[dict[str, Any]]) -> Records:
    names = kind.names or ()
    return np.array([tuple(row.get(name, 0) for name in names) for row in rows], kind)


def _aligned(rows: int, lanes: int) -> Floats:
    """Zeros that begin at a cache line, so that no vector straddles two."""
    room = np.zeros(rows * lanes + 8)
    return room[-room.ctypes.data % 64 // 8 :][: rows * lanes].reshape(rows, lanes)
