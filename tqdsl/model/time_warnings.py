"""Warnings about times that are not quite what their text suggests."""

from __future__ import annotations

from collections.abc import Iterator

from tqdsl.errors import Caveat, Concern
from tqdsl.model.distributions import Normal
from tqdsl.model.expressions.tree import constant, leaves
from tqdsl.model.job_times import Percentile
from tqdsl.model.network import Network, Phases

# A cut that moves a mean by less than this share does not show in six digits.
_VISIBLE = 1e-6


def time_warnings(network: Network) -> tuple[Caveat, ...]:
    return (*_cut_normal_times(network), *_fractional_percentiles(network))


def _fractional_percentiles(network: Network) -> tuple[Caveat, ...]:
    """One warning if a percentile looks like a quantile's level, such as 0.99."""
    read = (leaf for measure in network.measures.values() for leaf in leaves(measure.value))
    levels = (float(constant(leaf.level)) for leaf in read if isinstance(leaf, Percentile))
    if (level := next((level for level in levels if 0.5 <= level < 1), None)) is None:
        return ()
    text = (
        f"a percentile is in percent, so {level:g} is the time that only {level:g}% of the jobs "
        f"keep to. For {100 * level:g}%, give {100 * level:g}."
    )
    return (Caveat(Concern.PARAMETERS, text),)


def _cut_normal_times(network: Network) -> tuple[Caveat, ...]:
    """One warning for the normal time whose mean is moved most by the cut at 0, if any is."""
    moved = {
        what: float(constant(time.law.mean / time.law.given_mean)) - 1
        for what, time in _times(network)
        if isinstance(time.law, Normal)
    }
    visible = sorted((what for what in moved if moved[what] > _VISIBLE), key=moved.__getitem__)
    if not visible:
        return ()
    others = f", and that of {len(visible) - 1} more by no more" if len(visible) > 1 else ""
    text = (
        f"a normal time is cut at 0, which raises the mean of {visible[-1]} by "
        f"{100 * moved[visible[-1]]:.2g}%{others}. A gamma or lognormal time keeps its mean."
    )
    return (Caveat(Concern.PARAMETERS, text),)


def _times(network: Network) -> Iterator[tuple[str, Phases]]:
    yield from ((f"the gaps of {s.name}", s.arrivals) for s in network.sources if s.arrivals)
    yield from ((f"the time of rule {r.name}", r.after) for r in network.rules if r.after)
    for name, station in network.stations.items():
        patience, failures = station.patience, station.failures
        times = [("service", time) for time in station.service.values()]
        times += [("patience", time) for time in (patience.times if patience else ())]
        times += [("mttf", failures.uptime), ("mttr", failures.repair)] if failures else []
        times += [("startup", station.startup)] if station.startup else []
        yield from ((f"the {what} at {name}", time) for what, time in times)
