"""Times at an exponential first-come station, from the distribution of its number of jobs.

Entering jobs find what leaving jobs leave behind, and the rate of leaving depends on the number
alone. So this holds whatever feeds the station. It has Erlang A, and finite and closed queues.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.model.expressions.tree import is_constant
from tqdsl.model.features import supporting
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.job_times import JobTime
from tqdsl.model.network import Network
from tqdsl.solvers.sojourn.influence import GENERAL, LOCAL, all_links, holds_up
from tqdsl.solvers.sojourn.law import Passage, number
from tqdsl.solvers.sojourn.reduction import shared_rate

# Elsewhere in the network, anything goes by which jobs come one at a time.
_AROUND = LOCAL | GENERAL | supporting("rules limit varying_arrivals varying_service")
_AT_STATION = supporting("servers capacity patience")


@dataclass(frozen=True)
class ExponentialQueue:
    """`servers` of one `rate`, and the rate `impatience` at which each waiting job gives up."""

    servers: int
    rate: float
    impatience: float

    def found(self, distribution: Floats) -> Floats:
        """The flow of the entering jobs that find each number there, from its `distribution`."""
        jobs = np.arange(1, len(distribution))
        busy = np.minimum(jobs, self.servers)
        return np.asarray(distribution[1:] * (busy * self.rate + (jobs - busy) * self.impatience))

    def passage(self, found: Floats, is_wait: bool) -> Passage:
        """The phases are the places in the queue, from the last to the first, and then service."""
        at_once, queued = float(found[: self.servers].sum()), np.append(found[self.servers :], 0.0)
        advance = self.servers * self.rate + self.impatience * np.arange(len(queued))[::-1]
        ends = np.append(np.zeros(len(queued) - 1), advance[-1])
        wait = Passage.in_order(queued[::-1], advance, ends, at_once)
        wait = replace(wait, give_ups=np.full(len(queued), self.impatience))
        if is_wait:
            return wait
        stay = wait.followed_by(Passage.in_order([1.0], [], [self.rate]))
        return replace(stay, ends=stay.ends + stay.give_ups, give_ups=0 * stay.ends)

    def mean_wait(self, found: Floats) -> float | None:
        """The mean of the wait's law, without building that."""
        queued = found[self.servers :]
        leaving = self.servers * self.rate + self.impatience * np.arange(1, len(queued) + 1)
        served = queued * self.servers * self.rate / leaving
        whole = found[: self.servers].sum() + served.sum()
        return float(served @ np.cumsum(1 / leaving) / whole) if whole else None


def exponential_queue(network: Network, time: JobTime) -> ExponentialQueue | None:
    """The station of `time`, if the number of jobs that a job finds there determines that time."""
    if time.station is None or why_unsupported(network, _AROUND):
        return None
    station = network.stations[time.station]
    if why_unsupported(station, _AT_STATION) or not station.servers:
        return None
    rate, impatience = shared_rate(station), station.abandonment_rate
    if not rate or any(
        k.origin == station.name and holds_up(network, k) for k in all_links(network)
    ):
        return None
    return ExponentialQueue(station.servers, rate, number(impatience) if impatience else 0.0)


def finds_as_all_do(network: Network, time: JobTime) -> bool:
    """Whether the jobs that have this `time` find the same queues as all that enter its station."""
    assert time.station is not None
    if time.job_class is None or len(network.stations[time.station].service) == 1:
        return True
    poisson = {
        (source.name, source.job_class)
        for source in network.sources
        if source.arrivals and source.arrivals.rate and is_constant(source.arrivals.rate)
    }
    inflows = {(k.origin, k.job_class) for k in all_links(network) if k.target == time.station}
    return inflows <= poisson and not network.limits_on(time.station)
