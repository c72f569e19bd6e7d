"""Service rates that depend on the number of jobs at their own station."""

from __future__ import annotations

import numpy as np

from tqdsl._records import record
from tqdsl.compiler.arrays import Floats, UndefinedError, evaluate
from tqdsl.errors import NotApplicableError
from tqdsl.model.expressions.tree import (
    ZERO,
    Expr,
    Number,
    Reading,
    apply,
    constant,
    is_constant,
    leaves,
    substitute,
)
from tqdsl.model.network import Phases, Station

# Rates that agree to this relative difference are one rate written in two ways.
RTOL = 1e-13


@record
class LoadDependence:
    """The `rates` of all classes and phases at a station, which must stay in proportion."""

    station: str
    rates: tuple[Expr, ...]

    def at(self, jobs: Floats) -> Floats:
        """A server's speed with each number of `jobs`, relative to its speed with one.

        Raises NotApplicableError where the rates have no value or are out of proportion.
        """
        counts = np.append(1.0, jobs)
        try:
            rates = np.array([evaluate(r, lambda _: counts, len(counts)) for r in self.rates])
        except UndefinedError as error:
            raise self._refusal(f"{error.cause} with {counts[error.row]:,.0f} jobs") from None
        if rates[:, 0].min() <= 0:
            raise self._refusal("is not positive with 1 job")
        speeds = rates[:, 1:] / rates[:, :1]
        if not np.allclose(speeds, speeds[0], rtol=RTOL, atol=0):
            raise self._refusal("does not follow the load alike for all classes and phases")
        return np.asarray(speeds[0])

    def up_to(self, most: int) -> Floats:
        """The speeds with 1 to `most` jobs. Raises NotApplicableError unless all are positive."""
        speeds = self.at(np.arange(1.0, most + 1))
        if (speeds <= 0).any():
            raise self._refusal(f"is not positive with {np.argmax(speeds <= 0) + 1:,} jobs")
        return speeds

    def _refusal(self, fault: str) -> NotApplicableError:
        return NotApplicableError(f"the rate of station {self.station} {fault}")


def read_by(*expressions: Expr) -> set[Expr]:
    """The leaves of `expressions` that depend on the state."""
    return {leaf for e in expressions for leaf in leaves(e) if not is_constant(leaf)}


def as_jobs(station: Station, reading: Expr) -> Expr:
    """`reading` in terms of the number of jobs at `station`, where nothing blocks.

    One that this number does not settle, and anything that is no reading of this station, is
    returned unchanged.
    """
    if not isinstance(reading, Reading) or reading.station != station.name:
        return reading
    if station.failures or station.startup:
        return reading
    if reading.what in ("blocked", "down"):
        return ZERO
    if reading.job_class is not None and list(station.service) != [reading.job_class]:
        return reading
    jobs = Reading(station.name, "jobs")
    busy = jobs if station.servers is None else apply("min", jobs, station.servers)
    return {"jobs": jobs, "busy": busy, "waiting": jobs - busy}[reading.what]


def speedup_of(station: Station, times: list[Phases]) -> LoadDependence | None:
    """None if the `times` do not read the state.

    Raises NotApplicableError if they read more than the number of jobs at `station`.
    """
    rates = [rate for phases in times for rate in phases.rates]
    meanings = {leaf: as_jobs(station, leaf) for leaf in read_by(*rates)}
    if not meanings:
        return None
    if read_by(*meanings.values()) - {Reading(station.name, "jobs")}:
        raise NotApplicableError(
            f"the rate of station {station.name} reads more than its own number of jobs"
        )
    distinct = dict.fromkeys(substitute(r, lambda leaf: meanings.get(leaf, leaf)) for r in rates)
    return LoadDependence(station.name, tuple(distinct))


def mean_alone(phases: Phases, load_dependent: bool) -> float:
    """The mean time of a job that is alone at its station; infinite if it never ends."""
    try:
        if not load_dependent:
            rate = phases.rate
            return float(constant(phases.mean)) if rate is None else 1 / float(constant(rate))
        alone = {"jobs": Number(1), "busy": Number(1)}
        mean = substitute(
            phases.mean, lambda n: alone.get(n.what, ZERO) if isinstance(n, Reading) else n
        )
        return float(constant(mean))
    except ZeroDivisionError:
        return float("inf")
