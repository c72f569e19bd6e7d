"""Constant, measured and fitted times. One that is made of phases is returned as those."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from decimal import Context, Decimal, localcontext
from fractions import Fraction

from tqdsl.model.distributions import (
    Deterministic,
    Empirical,
    Gamma,
    Law,
    Lognormal,
    MeanAndSd,
    Normal,
    Sample,
    Triangular,
    Uniform,
    Weibull,
)
from tqdsl.model.expressions.operators import Exact
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Number, is_constant
from tqdsl.model.limits import MAX_PHASES
from tqdsl.model.network import Phases
from tqdsl.model.resolution.diagnostics import shown
from tqdsl.model.resolution.folding import fold, value_of
from tqdsl.model.resolution.quantities import amount, rate_of_mean
from tqdsl.model.resolution.tables import Cells, cells_of, exact_cell, unit_factor
from tqdsl.model.resolution.translation import Environment
from tqdsl.model.syntax import Labelled, Node

# A squared cv this near to 1/k means k phases exactly, since a cv such as sqrt(1/2) is rounded.
CV_TOLERANCE = 1e-12
# Outside this range, floats cannot hold a law's own parameters to a useful number of digits.
_LEAST_CV, _MOST_CV = Fraction(1, 10**5), 1000
# A longer column of measured times is held as numbers, and not as an expression for each.
_MOST_EXPRESSIONS = 1000

FAMILIES: dict[str, type[MeanAndSd]] = {
    family.name: family for family in (Lognormal, Gamma, Weibull, Normal)
}


def _with_mean(env: Environment, owner: str, mean: Expr, law: Law, of_mean_one: Law) -> Phases:
    """A mean that reads the state sets the speed at which a time of mean 1 runs."""
    rate = rate_of_mean(env, mean, f"the mean of {owner}")
    return Phases.general(law) if is_constant(mean) else Phases((rate,), law=of_mean_one)


def _constant_time(env: Environment, owner: str, time: Expr) -> Phases:
    return _with_mean(env, owner, time, Deterministic(time), Deterministic(ONE))


def deterministic(env: Environment, owner: str, node: Node) -> Phases:
    time = env.expression(node)
    rate_of_mean(env, time, f"the time of {owner}")
    return _constant_time(env, owner, time)


def _times(env: Environment, what: str, nodes: dict[str, Node]) -> tuple[list[Expr], list[Exact]]:
    """Constant times of 0 or more, and their values."""
    times, values = [], []
    for role, node in nodes.items():
        named = f"the {role} of {what}"
        inner = env.at(node.place).for_constant(named)
        times.append(amount(inner, inner.expression(node), named))
        values.append(value_of(times[-1], named, env.place))
    return times, values


def _ranged(env: Environment, owner: str, law: Law, times: list[Expr], ends: list[Exact]) -> Phases:
    """`law`, or the constant that it is if its range is a single point."""
    if ends[0] > ends[-1]:
        cause = f"the low end of this {law.name} time, {shown(ends[0])}, is above its high end"
        raise env.mistake(f"{cause}, {shown(ends[-1])}", "Put the low end first.")
    if ends[0] < ends[-1]:
        return Phases.general(law)
    for time in times:
        env.scope.pin(time)
    return _constant_time(env, owner, times[0])


def uniform(env: Environment, owner: str, low: Node, high: Node) -> Phases:
    times, values = _times(env, "a uniform time", {"low end": low, "high end": high})
    return _ranged(env, owner, Uniform(*times), times, values)


def triangular(env: Environment, owner: str, low: Node, mode: Node, high: Node) -> Phases:
    nodes = {"low end": low, "mode": mode, "high end": high}
    times, values = _times(env, "a triangular time", nodes)
    least, peak, most = values
    if least <= most and not least <= peak <= most:
        cause = f"the mode {shown(peak)} is outside the range from {shown(least)} to {shown(most)}"
        raise env.mistake(cause, "The order is triangular(low, mode, high).", mode)
    return _ranged(env, owner, Triangular(*times), times, values)


def empirical(env: Environment, owner: str, node: Node) -> Phases:
    what = "a value of an empirical time"
    cells = cells_of(env, node)
    measured = _measured(env, cells, node) if cells else ()
    if cells and len(measured) > _MOST_EXPRESSIONS and any(measured):
        key = id(cells.column), cells.rows
        if key not in env.scope.samples:
            env.scope.samples[key] = _sample(measured, unit_factor(env, cells.column, node), node)
        return Phases.general(env.scope.samples[key])
    times = [amount(env, time, what) for time in env.for_constant(what).items(node)]
    if not any(value_of(time, what, env.place) for time in times):
        cause = f"the empirical time of {owner} has no value above 0"
        raise env.mistake(cause, "Give the measured times, as in empirical([3.1, 2.8, 4.0]).")
    return Phases.general(Empirical(tuple(times)))


def _measured(env: Environment, cells: Cells, node: Node) -> Sequence[Decimal]:
    times = cells.numbers(env, node)
    if times and (least := min(times)) < 0:
        fault = f"has the negative time {least}", "Correct it, or delete the row."
        raise cells.column.mistake(cells.rows[times.index(least)], fault, node.place)
    return times


def _sample(times: Sequence[Decimal], factor: Exact, node: Node) -> Sample:
    with localcontext(Context(prec=200)):
        sums = sum(times, Decimal(0)), sum((time * time for time in times), Decimal(0))
    mean, second = (
        Number(exact_cell(total, Fraction(factor**power, len(times)), node))
        for power, total in enumerate(sums, 1)
    )
    above, below = factor.numerator, factor.denominator
    return Sample(array("d", (float(t) * above / below for t in times)).tobytes(), mean, second)


def by_mean_and_spread(
    family: type[MeanAndSd], env: Environment, owner: str, *arguments: Node
) -> Phases:
    """One of FAMILIES, from its `mean` and its `sd` or `cv`."""
    given = _labelled(env, family.name, arguments)
    label = "cv" if "cv" in given else "sd"
    what = f"the {label} of {owner}"
    spread = amount(env, env.for_constant(what).expression(given[label]), what)
    # A fixed sd around a moving mean would change the shape of a time while it runs.
    fixed = env if label == "cv" else env.for_constant("a mean that is given with an sd")
    mean = fixed.expression(given["mean"])
    rate_of_mean(env, mean, f"the mean of {owner}")
    cv = spread if label == "cv" else fold("/", [spread, mean], env.place)
    value = value_of(cv, what, env.place)
    if value == 0:
        env.scope.pin(spread)
        return _constant_time(env, owner, mean)
    _check_variation(env, value)
    if count := _phases_in(family, value):
        env.scope.pin(cv)
        env.scope.spend(count // 2, env.place)
        rate = rate_of_mean(env, mean, f"the mean of {owner}", Number(count))
        return Phases((rate,) * count, (ONE, *[ZERO] * (count - 1)), (*[ONE] * (count - 1), ZERO))
    if family is Normal:
        # How far the cut moves the mean depends on the cv, and is no rational function of it.
        env.scope.pin(cv)
    sd = spread if label == "sd" else fold("*", [spread, mean], env.place)
    return _with_mean(env, owner, mean, family(mean, sd), family(ONE, cv))


def _labelled(env: Environment, family: str, arguments: tuple[Node, ...]) -> dict[str, Node]:
    mend = f"Write {family}(mean 50, sd 10) or {family}(mean 50, cv 0.2)."
    given: dict[str, Node] = {}
    for argument in arguments:
        assert isinstance(argument, Labelled)
        if argument.label not in ("mean", "sd", "cv"):
            cause = f"{family} has no argument '{argument.label}'"
            raise env.mistake(cause, f"{mend} They describe the time itself.", argument)
        if argument.label in given:
            raise env.mistake(f"{family} has '{argument.label}' twice", mend, argument)
        given[argument.label] = argument.value
    if "mean" not in given:
        raise env.mistake(f"this {family} time has no mean", mend)
    if len(given) != 2:
        cause = "both an sd and a cv" if len(given) > 2 else "neither an sd nor a cv"
        raise env.mistake(f"this {family} time has {cause}", mend)
    return given


def _check_variation(env: Environment, cv: Exact) -> None:
    if cv < _LEAST_CV:
        cause = f"the cv is {shown(cv)}, below the limit of {shown(_LEAST_CV)}"
        raise env.mistake(cause, "Write deterministic(...) for a constant time.")
    if cv > _MOST_CV:
        cause = f"the cv is {shown(cv)}, past the limit of {_MOST_CV:,}"
        raise env.mistake(cause, "Check that the mean and the sd have the same unit.")


def _phases_in(family: type[MeanAndSd], cv: Exact) -> int:
    """The equal phases of which the time is made, or 0."""
    count = round(1 / Fraction(cv) ** 2)
    most = MAX_PHASES if family is Gamma else 1 if family is Weibull else 0
    return count if count <= most and abs(count * Fraction(cv) ** 2 - 1) < CV_TOLERANCE else 0
