"""Control variates for stations that fail, whose long repairs make most of a factory's noise.

In the long run a station's time at work and in repair follows from its throughput. A run that had
more of it was unlucky, and regression on that excess takes the luck out. Each replication is
corrected by slopes from the others alone, so it stays unbiased.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.model.expressions.tree import Expr, Flow, Reading, constant
from tqdsl.model.features import supporting
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.network import Network, Phases, Station
from tqdsl.solvers.simulation.statistics import half_width

# With these features alone, every service that begins is done once and at a constant speed.
_WHOLE_SERVICES = supporting(
    "open saturated closed phased_arrivals general_arrivals phases general_service servers "
    "infinite_servers capacity after_service before_service limit sinks assembly queue first "
    "shortest cycle class_switching priority failures phased_failures general_failures"
)
# Each control costs about one observation, so neighbours are added up to keep to this ratio.
_OBSERVATIONS_A_CONTROL = 16
# The mean of fewer failures is too skewed to correct by.
_LEAST_FAILURES = 200
# They are used if they narrow the throughput's interval to this share.
_WORTHWHILE = 0.85
_ROUNDING = 1e-12


class ControlVariates:
    """The controls of a network whose means are observed in `columns`."""

    def __init__(self, network: Network, columns: Mapping[Expr, int]) -> None:
        self._columns = columns
        self._stations = [s for s in network.stations.values() if s.servers and s.service]
        fails = any(station.failures for station in self._stations)
        if not fails or why_unsupported(network, _WHOLE_SERVICES):
            self._stations = []
        self._means = {id(t): _mean(t) for station in self._stations for t in _times(station)}
        if not all(np.isfinite(list(self._means.values()))):
            self._stations = []

    @property
    def apply(self) -> bool:
        return bool(self._stations)

    def corrected(self, means: Floats, lengths: Floats) -> Floats | None:
        """The means of each replication, or None where the controls do not pay.

        `means` is by replication, round and column, and `lengths` has the times of those rounds.
        """
        found = [x for s in self._stations if (x := self._excess(s, means, lengths)) is not None]
        if not found:
            return None
        groups = np.array_split(found, min(lengths.size // _OBSERVATIONS_A_CONTROL, len(found)))
        controls = np.stack([group.sum(axis=0) for group in groups], axis=2)
        weights = lengths / lengths.sum(axis=1, keepdims=True)
        plain = np.einsum("ur,urc->uc", weights, means)
        better = plain - _corrections(means, controls, lengths)
        # Where the controls explain all of the noise, the interval would not cover the rounding.
        better = np.where(better.std(axis=0) > _ROUNDING * abs(plain.mean(axis=0)), better, plain)
        flow = self._columns[Flow()]
        if not half_width(better[:, flow]) < _WORTHWHILE * half_width(plain[:, flow]):
            return None
        # What is seldom seen can be corrected to the wrong side of 0.
        return np.asarray(np.where(better.mean(axis=0) * plain.mean(axis=0) > 0, better, plain))

    def _excess(self, station: Station, means: Floats, lengths: Floats) -> Floats | None:
        """The share of time by which services and repairs outlasted their means."""
        name, columns, servers = station.name, self._columns, station.servers or 1
        busy = sum(means[..., columns[Reading(name, "busy", c)]] for c in station.service) / servers
        work = sum(
            means[..., columns[Flow(name, job_class)]] * self._means[id(time)] / servers
            for job_class, time in station.service.items()
        )
        excess = np.asarray(busy - work)
        if failures := station.failures:
            uptime, repair = self._means[id(failures.uptime)], self._means[id(failures.repair)]
            down = means[..., columns[Reading(name, "down")]]
            wearing = 1 - down if failures.any_time else busy
            excess = excess * (1 + repair / uptime)
            if (wearing * lengths).sum() * servers / uptime >= _LEAST_FAILURES:
                excess += down - wearing * repair / uptime
        return excess if excess.std() > 1e-9 else None


def _times(station: Station) -> list[Phases]:
    failures = station.failures
    return [*station.service.values(), *((failures.uptime, failures.repair) if failures else ())]


def _mean(time: Phases) -> float:
    return float(constant(time.mean)) if all(map(constant, time.rates)) else np.inf


def _corrections(means: Floats, controls: Floats, lengths: Floats) -> Floats:
    """What each replication's controls explain, by weighted least squares on the other ones."""
    design = np.concatenate([np.ones_like(controls[..., :1]), controls / controls.std()], axis=2)
    weighted = design * lengths[..., None]
    normal = np.einsum("ura,urb->uab", weighted, design)
    own = weighted.sum(axis=1) / lengths.sum(axis=1, keepdims=True)
    own[:, 0] = 0
    slopes = np.einsum("ua,uab->ub", own, np.linalg.pinv(normal.sum(axis=0) - normal))
    shares = np.einsum("ua,vra->uvr", slopes, weighted)
    shares[np.arange(len(means)), np.arange(len(means))] = 0
    # Constant columns then stay exactly as they are.
    return np.asarray(np.tensordot(shares, means - means[0, 0], axes=2))
