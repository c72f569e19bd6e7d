"""The long run and the first passages of a chain in its unstored form."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.compiler.statespace.unstored.chain import UnstoredChain, unstored_chain
from tqdsl.model.expressions.rounding import estimate
from tqdsl.model.expressions.tree import ONE, ZERO, Aggregate, Expr, Number, apply
from tqdsl.model.rules import Rule
from tqdsl.numerics.long_run import LongRun
from tqdsl.numerics.stationary import Stationary, check_options
from tqdsl.numerics.unstored import NotSharedError
from tqdsl.numerics.unstored.long_run import unstored_stationary
from tqdsl.solvers.ctmc.means import without_deadlock

_SECONDS_TO_SEARCH = 20.0


def unstored_long_run(
    chain: Chain,
    tolerance: float,
    start: Sequence[Floats] | None = None,
    rare: Sequence[Floats] = (),
    solver: str = "auto",
) -> LongRun:
    """As `long_run`. Raises ConvergenceError, and NotSharedError if it needs the stored form."""
    assert isinstance(chain, UnstoredChain)
    check_options(tolerance, solver)
    if solver not in ("auto", "multilevel"):
        raise NotSharedError(f"solver {solver} works on a stored matrix")
    if chain.closed is None:
        raise NotSharedError("the chain may have several closed classes")
    transient = len(chain) - len(chain.closed)
    inside = chain.states.pairs.holds(chain.closed) if transient else slice(None)
    solved = Stationary(np.ones(1), "gth", 0.0, 0.0, 0, errors=np.zeros(1))
    if len(chain.closed) > 1:
        solved = unstored_stationary(
            chain.closed_operator,
            chain.states.halves.coordinates,
            tolerance,
            start[-1][inside].copy() if start else None,
            [weights[inside] for weights in rare],
            persist=len(chain) > chain.most_stored,
        )
    x, errors = solved.probabilities, solved.errors
    class_of = np.broadcast_to(np.int8(0), len(chain))
    if transient:
        x, errors, class_of = (
            np.zeros(len(chain)),
            np.zeros(len(chain)),
            np.full(len(chain), -1, np.int8),
        )
        x[inside], errors[inside], class_of[inside] = solved.probabilities, solved.errors, 0
    found = x, solved.solver, solved.residual, solved.error, solved.iterations
    return LongRun(*found, 1, transient, class_of, np.ones(1), errors=errors)


def passage(chain: Chain, aggregate: Aggregate, tolerance: float) -> float | None:
    """A `total_until` or a `reach_before`; None where it needs the stored form.

    By renewal, it is a ratio of two long-run means of the chain that starts afresh, after a time
    of 1, wherever the question is decided.
    """
    first, second = (without_deadlock(chain, argument) for argument in aggregate.arguments)
    is_total = aggregate.kind == "total_until"
    decided = apply("or", ZERO, second) if is_total else first | second
    if any(map(chain.rules.lacks_growth, aggregate.arguments)) or not (
        renewed := _renewed(chain, decided)
    ):
        return None
    earned = apply("if", decided, 0, first) if is_total else apply("if", first, 1, 0)
    values, ends = renewed.values(earned), renewed.values(decided)
    try:
        solved = unstored_long_run(renewed, tolerance, rare=[np.abs(values), ends])
    except NotSharedError:
        return None
    if not (runs := float(ends @ solved.probabilities)):
        recurs = ends[solved.class_of == 0].any()
        return math.inf if is_total and not recurs else None
    size = float(np.abs(values) @ solved.probabilities) / runs
    return estimate(float(values @ solved.probabilities) / runs, 2 * tolerance * size)


def _renewed(chain: Chain, decided: Expr) -> UnstoredChain | None:
    rules = chain.rules
    afresh = tuple((variable.name, Number(variable.start)) for variable in rules.variables)
    held = (r if r.priority else replace(r, guard=~decided & r.guard) for r in rules.rules)
    renewed = replace(rules, rules=(*held, Rule("renewal", decided, ONE, afresh)))
    # The passage may be over after a few states, which then need share nothing.
    return unstored_chain(renewed, 0, _SECONDS_TO_SEARCH, len(chain))
