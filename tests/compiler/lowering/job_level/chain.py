"""The chain of a plant's worlds, and its figures under the names that measures use."""

from collections import Counter, defaultdict
from functools import cached_property, partial

import numpy as np
from scipy.linalg import expm

from tests.compiler.lowering.job_level import events, routing, serving
from tests.compiler.lowering.job_level.plant import EXIT, PERIODS, SINK
from tests.compiler.lowering.job_level.world import World, outcomes


class TooLarge(Exception):
    """The chain has more states than were allowed."""


def after(make_world, step, arguments=()):
    def whole(w):
        step(w, *arguments)
        events.settle(w)

    return outcomes(make_world, whole)


def steps(plant, state, kind=World):
    """Each as (rate, the world after it)."""
    for rate, step, arguments in events.timed(World(plant, state)):
        if rate:
            for w in after(partial(kind, plant, state), step, arguments):
                yield rate * w.chance, w


def matrix(entries, size):
    dense = np.zeros((size, size))
    for source, target, value in entries:
        dense[source, target] += value
    return dense


class JobChain:
    """Without a schedule there is one period, whose end changes nothing."""

    def __init__(self, plant, most):
        self.plant, self.most, self.states, self.numbers = plant, most, [], {}
        self.periods = PERIODS if plant.scheduled else (1,)
        self.rates_of, self.counts_of = defaultdict(Counter), defaultdict(Counter)
        first = after(partial(World, plant, World.empty(plant)), events.start)
        starts, flows, jumps = [(0, self._number(w), w.chance) for w in first], [], []
        for source, state in enumerate(self.states):
            flows += self._record(source, steps(plant, state), self.rates_of)
            if plant.scheduled:
                ends = after(partial(World, plant, state), events.next_period)
                jumps += self._record(source, ((w.chance, w) for w in ends), self.counts_of)
        size = len(self.states)
        self.start, rates = matrix(starts, size)[0], matrix(flows, size)
        self.generator = rates - np.diag(rates.sum(axis=1))
        self.jump = matrix(jumps, size) if plant.scheduled else np.eye(size)

    def _number(self, w):
        state = w.frozen()
        if self.numbers.setdefault(state, len(self.states)) == len(self.states):
            self.states.append(state)
        if len(self.states) > self.most:
            raise TooLarge
        return self.numbers[state]

    def _record(self, source, weighted, tallies):
        for weight, w in weighted:
            for key, count in w.tally.items():
                tallies[key][source] += weight * count
            yield source, self._number(w), weight

    @cached_property
    def readings(self):
        rows = [dict(readings(World(self.plant, state))) for state in self.states]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def at(self, time):
        """The mean of each reading at that time."""
        chances, k = self.start, 0
        while self.plant.scheduled and time >= (length := PERIODS[k % len(PERIODS)]):
            chances = chances @ expm(self.generator * length) @ self.jump
            time, k = time - length, k + 1
        chances = chances @ expm(self.generator * time)
        return {name: chances @ values for name, values in self.readings.items()}

    def totals(self, time):
        """The mean number of jobs that have passed each place by that time."""
        chances, spent, ends, k = self.start, 0, np.zeros(len(self.states)), 0
        while self.plant.scheduled and time >= (length := PERIODS[k % len(PERIODS)]):
            spent, chances = spent + self._spent(chances, length), self._later(chances, length)
            ends, chances, time, k = ends + chances, chances @ self.jump, time - length, k + 1
        return self._flows((spent + self._spent(chances, time), ends))

    def _later(self, chances, time):
        return chances @ expm(self.generator * time)

    def _spent(self, chances, time):
        """The last row of this exponential integrates the distribution."""
        size = len(self.states)
        bordered = np.zeros((size + 1, size + 1))
        bordered[:size, :size], bordered[size, :size] = self.generator, chances
        return expm(bordered * time)[size, :size]

    def _flows(self, weights):
        rate = partial(self.rate, weights=weights)
        found = {f"throughput({name})": rate("finish", name) for name in self.plant.stations}
        found |= {f"throughput({name})": rate("admit", name) for name in self.plant.sources}
        if self.plant.sources:
            found["throughput"] = rate("enter", EXIT)
        if SINK in self.plant.text:
            found[f"throughput({SINK})"] = rate("enter", SINK)
        firing = (k for k, rule in enumerate(self.plant.rules) if rule.on)
        return found | {f"throughput(r{k})": rate("fire", k) for k in firing}

    @cached_property
    def regime(self):
        """The share of time in each state, and how often per unit time a period ends there."""
        size = len(self.states)
        passes = [expm(self.generator * length) for length in self.periods]
        limit = np.eye(size)
        for one in passes:
            limit = limit @ one @ self.jump
        limit = (limit + np.eye(size)) / 2
        for _ in range(30):
            limit = limit @ limit
            limit /= limit.sum(axis=1, keepdims=True)
        chances, time, ends = self.start @ limit, 0, 0
        for one, length in zip(passes, self.periods, strict=True):
            time, ends = time + self._spent(chances, length), ends + chances @ one
            chances = chances @ one @ self.jump
        return time / sum(self.periods), ends / sum(self.periods)

    def rate(self, event, name=None, job_class=None, weights=None):
        return sum(
            own[state] * count
            for own, tallies in zip(
                weights or self.regime, (self.rates_of, self.counts_of), strict=True
            )
            for key, counts in tallies.items()
            if key[0] == event and name in (None, key[1]) and job_class in (None, key[2])
            for state, count in counts.items()
        )

    def long_run(self):
        found = {name: self.regime[0] @ values for name, values in self.readings.items()}
        for name in self.plant.stations:
            for figure, event in (
                ("throughput", "finish"),
                ("lost",) * 2,
                ("abandoned", "abandon"),
            ):
                found[f"{name}.{figure}"] = self.rate(event, name)
                for c in visitors(self.plant, name):
                    found[f"{name}.{figure}[C{c}]"] = self.rate(event, name, c)
        found["jobs"] = self.regime[0] @ [
            len(World(self.plant, state).whole_jobs()) for state in self.states
        ]
        found |= {"lost": self.rate("job lost"), "abandoned": self.rate("job abandon")}
        found |= self._flows(self.regime)
        return found | self._stays(found)

    def _stays(self, found):
        """Little's law, where jobs still come."""
        entries = {f"{name}.": self.rate("enter", name) for name in self.plant.stations}
        entries[""] = 0 if self.plant.population else self.rate("admit")
        return {
            f"{at}response_time": found[f"{at}jobs"] / rate
            for at, rate in entries.items()
            if rate > 1e-4
        }


def visitors(plant, name):
    return [c for origin, c in plant.routes if origin == name]


def readings(w):
    for name, station in w.plant.stations.items():
        place, part = w.at[name], events.share(w, name)
        working = [s for s in place.servers if s.doing == "service" and not s.repair]
        paused = sum(routing.is_paused(w, name, s) for s in working)
        held = [s for s in place.servers if s.doing == "held"]
        prepared_for = len(place.line) - len(routing.movable(w, name))
        served = part * sum(len(s.jobs) for s in working) + prepared_for
        yield f"{name}.jobs", w.jobs(name)
        yield f"{name}.waiting", w.jobs(name) - served - sum(len(s.jobs) for s in held)
        yield f"{name}.busy", part * (len(working) - paused) + prepared_for
        yield f"{name}.blocked", part * paused + len(held)
        if station.fails:
            among = 1 if station.on_duty == "infinite" else station.servers
            yield f"{name}.down", sum(bool(s.repair) for s in place.servers) / among
        for c in visitors(w.plant, name):
            yield f"{name}.jobs[C{c}]", sum(job.job_class == c for job in w.present(name))
    for pool in w.plant.resources:
        yield f"{pool}.busy", serving.units_held(w, pool)
        yield f"{pool}.waiting", sum(request[1] == pool for request in serving.requests(w))
