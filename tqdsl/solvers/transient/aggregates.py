"""The value of an aggregate at given times, from a finite chain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.compiler.statespace.stocks import growth, values_over_time
from tqdsl.errors import LimitError, NotApplicableError
from tqdsl.model.expressions.rounding import estimate
from tqdsl.model.expressions.tree import AGGREGATES, Aggregate, Expr, apply, constant
from tqdsl.numerics.arrays import Mask, exit_rates
from tqdsl.numerics.graph.reachability import reachable
from tqdsl.numerics.runtime.resources import available_memory
from tqdsl.numerics.transient.evolution import as_passage, evolve
from tqdsl.numerics.transient.uniformisation import LEAST_BLOCK_STEPS, NEGLIGIBLE, Trajectory
from tqdsl.solvers.ctmc.periods import periods_of

if TYPE_CHECKING:
    from tqdsl.solvers.ctmc.periodic_chain import Periods

_BYTES_PER_STATE, _BYTES_PER_REWARD = 130, 20
_AT_ONCE = (
    "jobs move in the instant that a period ends, and total_until cannot count those exactly. "
    "Use total(...), or --method simulation."
)


class Reward(NamedTuple):
    """An aggregate as the mean of `values`, or their `cumulative` sum until `stop`.

    A probability is what it is `at_start`, and the total of the rates into its target.
    """

    values: Floats
    cumulative: bool
    stop: Mask | None = None
    at_start: float | None = None

    def finished(self, means: Floats) -> Floats:
        """The values of the aggregate, from those of the reward."""
        return means if self.at_start is None else np.minimum(self.at_start + means, 1.0)

    def most(self, times: Floats, ceiling: float | None = None) -> Floats:
        """The most that a run can earn by each time, if no state has more than `ceiling`."""
        if self.at_start is not None:
            return np.ones(len(times))
        largest = np.abs(self.values).max() if ceiling is None else ceiling
        return np.asarray(largest * (times if self.cumulative else np.ones(len(times))))


def fixed_time(aggregate: Aggregate) -> float | None:
    """The time at which `aggregate` looks, if it has one of its own."""
    timed = AGGREGATES[aggregate.kind][-1] == "time"
    return float(constant(aggregate.arguments[-1])) if timed else None


def aggregate_at(
    chain: Chain, aggregate: Aggregate, times: Floats, tolerance: float, seconds: float = math.inf
) -> Floats:
    """`aggregate` at each of `times`, which replace its own time or limit its first passage.

    Raises LimitError for a large chain that is too stiff for the horizon, or for the `seconds`.
    """
    if periods := periods_of(chain, seconds):
        return _under_schedule(chain, periods, aggregate, times, tolerance)
    reward = as_reward(chain, aggregate)
    found = evolved(chain, [reward], times, tolerance, seconds)
    return reward.finished(found.values[:, 0])


def check_memory(chain: Chain, rewards: int) -> None:
    """Raises LimitError if the vectors would not fit. A stored chain's limit allows for them."""
    needed = len(chain) * (_BYTES_PER_STATE + _BYTES_PER_REWARD * rewards)
    if not chain.is_stored and needed > available_memory():
        raise LimitError(
            f"following {len(chain):,} states over time would take about {needed / 1e9:.3g} GB, "
            "more than the memory. Ask for fewer figures, or use --method simulation."
        )


def as_reward(chain: Chain, aggregate: Aggregate, escape: Floats | None = None) -> Reward:
    """`escape` has the rates to the states that `chain` lacks. Raises UndefinedError."""
    check_memory(chain, 1)
    first, *rest = aggregate.arguments
    if aggregate.kind in ("mean", "mean_at", "total"):
        return Reward(values_over_time(chain, first), aggregate.kind == "total")
    if aggregate.kind == "total_until":
        stop = chain.values(rest[0]) != 0
        return Reward(np.where(stop, 0.0, values_over_time(chain, first, ~stop)), True, stop)
    target, avoid = _target_and_avoid(chain, aggregate)
    entering, stop = as_passage(chain.operator, target, avoid, escape)
    return Reward(np.where(stop, 0.0, entering), True, stop, float(chain.initial[target].sum()))


def evolved(
    chain: Chain,
    rewards: Sequence[Reward],
    times: Floats,
    tolerance: float,
    seconds: float,
    escape: Floats | None = None,
) -> Trajectory:
    """One solve for `rewards` that stop alike, and are all cumulative or all not."""
    check_memory(chain, len(rewards))
    return evolve(
        chain.operator,
        chain.initial,
        np.column_stack([reward.values for reward in rewards]),
        times,
        cumulative=rewards[0].cumulative,
        stop=rewards[0].stop,
        escape=escape,
        coordinates=chain.coordinates if chain.is_stored else None,
        tolerance=tolerance,
        seconds=seconds,
    )


def _target_and_avoid(chain: Chain, aggregate: Aggregate) -> tuple[Mask, Mask]:
    target = chain.values(aggregate.arguments[0]) != 0
    return target, (chain.values(aggregate.arguments[1], ~target) != 0) & ~target


def _under_schedule(
    chain: Chain, periods: Periods, aggregate: Aggregate, times: Floats, tolerance: float
) -> Floats:
    if AGGREGATES[aggregate.kind][0] != "value":
        return periods.reach(*_target_and_avoid(chain, aggregate), times, tolerance)
    reward, value = as_reward(chain, aggregate), aggregate.arguments[0]
    if reward.stop is None:
        values = periods.evolve(reward.values[:, None], times, reward.cumulative)[0][:, 0]
        return (
            values + at_period_ends(chain, periods, value, times) if reward.cumulative else values
        )
    if growth(chain, chain.rules.stock_of(value))[1]:
        raise NotApplicableError(_AT_ONCE)
    return periods.total(reward.values, reward.stop, times, tolerance)


def at_period_ends(chain: Chain, periods: Periods, value: Expr, times: Floats) -> Floats:
    """What instant rules add to the total of a flow as periods end, which no rate tells."""
    stock = chain.rules.stock_of(value)
    rate, jumps = growth(chain, stock)
    if not jumps:
        return np.zeros(len(times))
    held = chain.values(stock)
    grown = periods.evolve(held[:, None], times, False)[0] - chain.initial @ held
    return (grown - periods.evolve(rate[:, None], times, True)[0])[:, 0]


def with_errors(
    chain: Chain, aggregate: Aggregate, times: Floats, values: Floats, tolerance: float
) -> list[float]:
    """The `values` of `aggregate` at `times`, each with its error.

    The tolerance is relative to the mean magnitude, and holds down to a share of the largest value.
    """
    reward, sizes = as_reward(chain, aggregate), np.abs(values)
    # A flow that follows from a balance can be below 0 by a rounding error.
    if reward.values.min() < -1e-12 * reward.values.max():
        first, *rest = aggregate.arguments
        magnitude = Aggregate(aggregate.kind, (apply("abs", first), *rest))
        sizes = aggregate_at(chain, magnitude, times, tolerance)
    errors = tolerance * (sizes + unseen(chain, reward, times, sizes))
    return list(map(estimate, values.tolist(), errors.tolist()))


def unseen(chain: Chain, reward: Reward, times: Floats, sizes: Floats) -> Floats:
    """The size below which the tolerance is no longer relative to the `sizes` of the values."""
    floor = reward.most(times) * unresolved(chain, times)
    if reward.stop is None or sizes.all() or not chain.is_stored:
        return floor
    # What a passage cannot reach is exactly 0.
    can_earn = reward.values[reachable(chain.matrix, chain.initial > 0, reward.stop)].any()
    return np.asarray(floor * (can_earn | (sizes > 0)))


def unresolved(chain: Chain, times: Floats) -> Floats:
    """The probability that a solve may leave out: less at a time too short for a block of steps."""
    exits = exit_rates(chain.matrix) if chain.is_stored else chain.operator.exit_rates()
    steps = np.minimum(times, 1e100) * min(float(exits.max()), 1e200)
    return np.asarray(np.minimum(NEGLIGIBLE, np.minimum(2 * steps, 1) ** LEAST_BLOCK_STEPS))


def timed_aggregate(
    chain: Chain, aggregate: Aggregate, tolerance: float, seconds: float = math.inf
) -> float:
    """The value of a `mean_at`, `total` or `reach_within`, or of any passage under a schedule."""
    times = np.array([math.inf if (time := fixed_time(aggregate)) is None else time])
    values = aggregate_at(chain, aggregate, times, tolerance, seconds)
    if time is None:
        return estimate(float(values[0]), tolerance * abs(float(values[0])))
    return with_errors(chain, aggregate, times, values, tolerance)[0]
