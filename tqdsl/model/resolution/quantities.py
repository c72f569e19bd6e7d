"""Range checks on rates, mean times and probabilities, and the parameters that they pin."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from fractions import Fraction

from tqdsl.model.expressions.operators import OPERATORS, Exact, exact
from tqdsl.model.expressions.tree import ONE, Expr, Number, Op, Param, is_constant
from tqdsl.model.limits import bounded
from tqdsl.model.resolution.diagnostics import listed, shown
from tqdsl.model.resolution.folding import fold, value_of, with_checked_values
from tqdsl.model.resolution.schedules import values_over_time
from tqdsl.model.resolution.translation import Environment
from tqdsl.model.syntax import Node

# Probabilities that come from floats, such as three times 0.3333333333333333, miss 1 by this much.
_ROUNDING = Fraction(1, 10**12)
_SIMPLE = 12


def pinned(env: Environment, node: Node) -> Expr:
    """A guard or an update, with its parameters pinned, since it decides which states there are."""
    expression = env.expression(node)
    env.scope.pin(expression)
    return with_checked_values(expression, env.place)


def _pin_non_rational(env: Environment, expression: Expr) -> None:
    """Keep symbolic only the parameters that enter `expression` by rational arithmetic."""
    if isinstance(expression, Param):
        env.scope.symbolic.add(expression.name)
    if not isinstance(expression, Op):
        return
    for position, operand in enumerate(expression.operands):
        is_rational = OPERATORS[expression.operator].rational is not None
        stays_symbolic = {"^": position == 0, "if": position > 0}.get(
            expression.operator, is_rational
        )
        if stays_symbolic:
            _pin_non_rational(env, operand)
        else:
            env.scope.pin(env.scope.keep_symbolic(operand))


def _known_value(env: Environment, expression: Expr, what: str) -> Exact | None:
    if isinstance(expression, Number):
        return expression.value
    _pin_non_rational(env, expression)
    return value_of(expression, what, env.place) if is_constant(expression) else None


def amount(env: Environment, expression: Expr, what: str) -> Expr:
    """A rate, a weight or a count, which may be 0 but not less."""
    for part in values_over_time(env.scope, expression):
        amount(env, part, what)
    value = _known_value(env, expression, what)
    if value is not None and value.numerator < 0:
        raise env.mistake(f"{what} is negative: {shown(value)}", "Give 0 or more.")
    return expression


def rate_of_mean(env: Environment, mean: Expr, what: str, phases: Expr = ONE) -> Expr:
    """The rate of each of `phases` equal phases that together take the time `mean`."""
    for part in values_over_time(env.scope, mean):
        rate_of_mean(env, part, what)
    value = _known_value(env, mean, what)
    if value is not None and value.numerator <= 0:
        raise env.mistake(f"{what} must be positive, but is {shown(value)}", "Give a time above 0.")
    if isinstance(mean, Number) and isinstance(phases, Number):
        return Number(bounded(exact(Fraction(phases.value, mean.value)), env.place))
    if value is not None and isinstance(mean, Op) and mean.operator == "/":
        # `mean 1 / mu` has the rate mu, which formulas then show as it was meant.
        above = fold("*", [phases, mean.operands[1]], env.place)
        return fold("/", [above, mean.operands[0]], env.place)
    return fold("/", [phases, mean], env.place)


def probability(env: Environment, expression: Expr, what: str) -> Expr:
    """A number from 0 to 1 that does not read the state."""
    value = _known_value(env, expression, what)
    if value is not None and not 0 <= value <= 1 + _ROUNDING:
        mend = (
            f"For {shown(value)}%, write {shown(Fraction(value, 100))}." if 1 < value <= 100 else ""
        )
        cause = f"{what} must be from 0 to 1, but is {shown(value)}"
        raise env.mistake(cause, mend or "Check its value.")
    return expression


def distribution(env: Environment, probabilities: Sequence[Expr], what: str) -> list[Expr]:
    """Probabilities that add up to exactly 1."""
    values = [value_of(p, what, env.place) for p in probabilities]
    whole = value_of(fold("+", [Number(v) for v in values], env.place), what, env.place)
    if not 1 - _ROUNDING <= whole <= 1 + _ROUNDING:
        raise env.mistake(
            f"{what} add up to {shown(whole)}, not 1", _how_to_reach_one(values, whole)
        )
    if whole == 1:
        return list(probabilities)
    return [fold("/", [p, Number(whole)], env.place) for p in probabilities]


def _how_to_reach_one(values: Sequence[Exact], whole: Exact) -> str:
    """Advice: the simple fractions that the decimals round, or else the amount that is off."""
    counts = Counter(map(Fraction, values))
    if len(counts) <= _SIMPLE:
        guesses = {v: v.limit_denominator(max(_SIMPLE, len(values))) for v in counts}
        is_near = all(abs(guess - v) <= Fraction(1, 100) for v, guess in guesses.items())
        if is_near and sum(guess * counts[v] for v, guess in guesses.items()) == 1:
            swaps = (f"{guess} for {shown(v)}" for v, guess in guesses.items() if v != guess)
            return f"Fractions are exact: write {listed(swaps)}."
    if whole < 1:
        return f"Raise one of them by {shown(1 - whole)}, or add a branch with that probability."
    return f"Lower them by {shown(whole - 1)} in all."
