"""The exact law of a job's time, and the flows through phases from which one is made."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from tqdsl.compiler.arrays import Floats
from tqdsl.errors import Caveat, NotApplicableError
from tqdsl.model.expressions.rounding import estimate
from tqdsl.model.expressions.tree import Expr, constant
from tqdsl.model.job_times import Percentile, TimeShare, TimeStatistic
from tqdsl.model.network import Phases
from tqdsl.numerics.arrays import RateMatrix, exit_rates, sub_chain, sums_by
from tqdsl.numerics.edges import Edges, joined
from tqdsl.numerics.graph.reachability import can_reach, reachable
from tqdsl.numerics.transient.phase_type import PhaseType
from tqdsl.solvers.options import Options

# The transient solves that a few percentiles and a table take.
_PASSES = 6


class NoSuchTimeError(NotApplicableError):
    """No job has the time in the long run, or for some it never ends."""


class Law(Protocol):
    """A distribution on the times from 0 up. `PhaseType` documents the members."""

    @property
    def mean(self) -> float: ...

    @property
    def deviation(self) -> float: ...

    def cdf(self, times: ArrayLike) -> Floats: ...

    def tail_and_density(self, times: ArrayLike) -> tuple[Floats, Floats]: ...

    def quantiles(self, shares: ArrayLike) -> Floats: ...


@dataclass(frozen=True)
class _Stretched:
    law: Law
    by: float

    @property
    def mean(self) -> float:
        return self.law.mean * self.by

    @property
    def deviation(self) -> float:
        return self.law.deviation * self.by

    def cdf(self, times: ArrayLike) -> Floats:
        return self.law.cdf(np.divide(times, self.by))

    def tail_and_density(self, times: ArrayLike) -> tuple[Floats, Floats]:
        tail, density = self.law.tail_and_density(np.divide(times, self.by))
        return tail, density / self.by

    def quantiles(self, shares: ArrayLike) -> Floats:
        return self.law.quantiles(shares) * self.by


def stretched(law: Law, by: float) -> Law:
    """The law of a time that is `by` times as long."""
    if by == 1:
        return law
    if isinstance(law, PhaseType):
        return replace(
            law, rates=replace(law.matrix, data=law.matrix.data / by), exits=law.exits / by
        )
    return _Stretched(law, by)


@dataclass(frozen=True)
class TimeLaw:
    """The `law` of a time among the jobs that have it, and the `method` that found it.

    The share `given_up` of the entering jobs never get a server, and so have no wait.
    `truncation_error` is the probability of what a cut of the state space left out.
    """

    law: Law
    method: str
    given_up: float = 0.0
    truncation_error: float = 0.0
    warnings: tuple[Caveat, ...] = ()

    def quantiles(self, shares: Sequence[float]) -> list[float]:
        """The quantiles, with the error that an inverted transform leaves in them."""
        times = self.law.quantiles(shares).tolist()
        if isinstance(self.law, PhaseType):
            return list(times)
        pairs = zip(times, self.law.tail_and_density(times)[1].tolist(), strict=True)
        return [
            estimate(t, self.truncation_error / slope) if t and slope else t for t, slope in pairs
        ]

    def value(self, statistic: TimeStatistic) -> float:
        level = number(statistic.level)
        if isinstance(statistic, Percentile):
            return self.quantiles([level / 100])[0]
        assert isinstance(statistic, TimeShare)
        if statistic.comparison in ("<", ">="):
            if level == 0:
                return float(statistic.comparison == ">=")
            # A constant service time gives the law a jump, which these comparisons stop short of.
            level = math.nextafter(level, 0)
        served = 1 - self.given_up
        if statistic.comparison in ("<", "<="):
            return served * float(self.law.cdf([level])[0])
        return self.given_up + served * float(self.law.tail_and_density([level])[0][0])


def number(expression: Expr) -> float:
    return float(constant(expression))


@dataclass(frozen=True)
class Passage:
    """Jobs that flow into phases at the rates `entering`, and move on until their time ends.

    From each phase it ends at the rates `ends`, and a job gives up its wait at the rates
    `give_ups`. The flow `at_once` takes no time. The flow `moved_at_once` is apart from all
    others: a rule takes these jobs away as they come, so they never get a server.
    """

    entering: Floats
    rates: RateMatrix
    ends: Floats
    give_ups: Floats
    at_once: float = 0.0
    moved_at_once: float = 0.0

    @staticmethod
    def in_order(
        entering: ArrayLike, onward: ArrayLike, ends: ArrayLike, at_once: float = 0.0
    ) -> Passage:
        """Phases of which each leads only to the next, at the rates `onward`."""
        first, last = np.asarray(entering, dtype=float), np.asarray(ends, dtype=float)
        size = len(first)
        steps = np.asarray(onward, dtype=float)[: size - 1]
        rates = joined(size, Edges(np.arange(size - 1), np.arange(1, size), steps))
        return Passage(first, rates, last, np.zeros(size), at_once)

    @staticmethod
    def of_phases(time: Phases) -> Passage:
        """One job per unit time, which takes `time`."""
        rates = np.array([number(rate) for rate in time.rates])
        onward = [
            number(rate * share) for rate, share in zip(time.rates, time.proceed, strict=True)
        ]
        return Passage.in_order([number(share) for share in time.initial], onward, rates - onward)

    @staticmethod
    def instant(flow: float = 1.0) -> Passage:
        return Passage.in_order([0.0], [], [1.0], flow)

    @staticmethod
    def mixture(parts: Sequence[Passage]) -> Passage:
        """The jobs of all `parts` together."""
        *firsts, size = accumulate((len(part.ends) for part in parts), initial=0)
        return Passage(
            np.concatenate([part.entering for part in parts]),
            joined(size, *map(Edges.of, (part.rates for part in parts), firsts)),
            np.concatenate([part.ends for part in parts]),
            np.concatenate([part.give_ups for part in parts]),
            sum(part.at_once for part in parts),
            sum(part.moved_at_once for part in parts),
        )

    @property
    def flow(self) -> float:
        return float(self.entering.sum()) + self.at_once

    def with_flow(self, flow: float) -> Passage:
        scale = flow / self.flow
        at_once, moved = self.at_once * scale, self.moved_at_once * scale
        return replace(self, entering=self.entering * scale, at_once=at_once, moved_at_once=moved)

    def followed_by(self, then: Passage) -> Passage:
        """The same jobs, which go on to spend an independent time as those of `then` do."""
        then = then.with_flow(1)
        size, entered = len(self.ends), np.flatnonzero(then.entering)
        into = Edges(0 * entered, size + entered, then.entering[entered])
        across = into.in_blocks(self.ends[:, None], 1)
        return Passage(
            np.concatenate([self.entering, self.at_once * then.entering]),
            joined(size + len(then.ends), Edges.of(self.rates), across, Edges.of(then.rates, size)),
            np.concatenate([self.ends * then.at_once, then.ends]),
            np.concatenate([self.give_ups, then.give_ups]),
            self.at_once * then.at_once,
        )

    def check_has_law(self) -> None:
        """Raises NoSuchTimeError."""
        if not (self.flow or self.moved_at_once):
            raise NoSuchTimeError("no job enters in the long run")
        visited = reachable(self.rates, self.entering > 0)
        if not can_reach(self.rates, self.ends + self.give_ups > 0)[visited].all():
            raise NoSuchTimeError("some jobs never get through")
        if not (self.at_once or self.ends[visited].any()):
            raise NoSuchTimeError("no job gets a server")

    def law(self, method: str, options: Options) -> TimeLaw:
        """Raises NoSuchTimeError."""
        self.check_has_law()
        if self.moved_at_once:
            rest = replace(self, moved_at_once=0.0).law(method, options)
            unserved = self.moved_at_once + self.flow * rest.given_up
            return replace(rest, given_up=unserved / (self.moved_at_once + self.flow))
        own = self.with_flow(1)._visited()
        exits, seconds = own.ends + own.give_ups, options.budget / _PASSES
        whole = PhaseType(own.entering, own.rates, exits, options.tolerance, own.at_once, seconds)
        if not own.give_ups.any():
            return TimeLaw(whole, method)
        served = own._reversed(whole.occupation)
        if not served.flow:
            raise NoSuchTimeError("no job gets a server")
        given_up = float(whole.occupation @ own.give_ups)
        return replace(served.law(method, options), given_up=given_up)

    def _visited(self) -> Passage:
        if not self.entering.any():
            return Passage.instant(self.at_once)
        kept = np.flatnonzero(reachable(self.rates, self.entering > 0))
        rates = sub_chain(self.rates, kept)
        return Passage(
            self.entering[kept], rates, self.ends[kept], self.give_ups[kept], self.at_once
        )

    def _reversed(self, occupation: Floats) -> Passage:
        """The passage backwards in time of the jobs that do not give up, which lasts as long.

        A phase keeps its total rate, and is left for where its inflow came from.
        """
        origins, targets, forward = Edges.of(self.rates)
        flows = occupation[origins] * forward
        inflow = sums_by(targets, flows, len(occupation)) + self.entering
        leaving = exit_rates(self.rates) + self.ends + self.give_ups
        # A phase so rare that its inflow underflows is left at once for the beginning.
        is_known = inflow > 1e-290
        scale = np.divide(leaving, inflow, out=np.zeros(len(inflow)), where=is_known)
        rates = joined(len(scale), Edges(targets, origins, scale[targets] * flows))
        ends = np.where(is_known, scale * self.entering, leaving)
        return Passage(occupation * self.ends, rates, ends, np.zeros(len(ends)), self.at_once)
