"""The intervals and the warnings that every simulator gives in the same way."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

from tqdsl.errors import Caveat, Concern
from tqdsl.model.figures import Figure
from tqdsl.model.job_times import Percentile, TimeShare, TimeStatistic
from tqdsl.model.network import Network
from tqdsl.solvers.simulation.job_times import TimeSample
from tqdsl.solvers.simulation.statistics import jackknife

# A tail is about this uncertain if half of the replications have no job in it.
_VAGUE_TAIL = 0.4
# The tail is read below the percentile, since it includes the jobs that have just that time.
_JUST_BELOW = 0.999


def interval(network: Network, name: str, value: float, width: float) -> tuple[float, float]:
    """`value` ± `width`, within the range that the figure or measure `name` can have."""
    low, high = value - width, value + width
    if measure := network.measures.get(name):
        if not isinstance(measure.value, TimeStatistic):
            return low, high
        is_share = isinstance(measure.value, TimeShare)
    else:
        is_share = Figure(name).what in ("p_empty", "p_full", "utilization", "down")
    return max(low, 0.0), min(high, max(value, 1.0)) if is_share else high


def is_far_out(
    percentile: Percentile, times: Callable[[int | None], TimeSample], replications: int
) -> bool:
    """Whether only a few replications reached it. `times(n)` leaves replication n out.

    The longest times of a run come in one burst, and so look precise when they are not.
    """
    if not (value := times(None).statistic(percentile)):
        return False

    def tail(without: int | None) -> dict[str, float | None]:
        sample, time = times(without), percentile.time
        if sample.mean(time) is None:
            return {"tail": 0.0}
        return {"tail": 1 - float(sample.cdf(time, [_JUST_BELOW * value])[0])}

    share, width = jackknife(tail, replications)["tail"]
    return width > _VAGUE_TAIL * share


def short_of_precision(errors: Mapping[str, float], precision: float) -> Iterator[Caveat]:
    if missed := {name: error for name, error in errors.items() if error > precision}:
        listed = ", ".join(f"{name} to {100 * e:.2g}%" for name, e in list(missed.items())[:5])
        yield Caveat(
            Concern.ACCURACY,
            f"the simulation ended short of the precision of {100 * precision:g}%: "
            f"it knows {listed}{', ...' * (len(missed) > 5)}. Raise --max-events, or --precision.",
        )


def too_far_out(measures: Sequence[str]) -> Iterator[Caveat]:
    if measures:
        yield Caveat(
            Concern.ACCURACY,
            f"too few jobs reached the percentile ({', '.join(measures)}), so it may be far "
            "above its interval. Ask for a lower one, or lower --precision for a longer run.",
        )


def never_seen(measures: Sequence[str]) -> Iterator[Caveat]:
    if measures:
        yield Caveat(
            Concern.ACCURACY,
            f"{', '.join(measures)} came out as 0 in every replication. "
            "An event too rare to be simulated looks the same as one that cannot happen.",
        )
