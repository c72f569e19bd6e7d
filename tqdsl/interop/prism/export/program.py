"""A model as a PRISM program."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial

from tqdsl.compiler.lowering import lower
from tqdsl.compiler.positivity import all_rates_positive
from tqdsl.compiler.statespace.build import build_chain
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.compiler.statespace.walk import Walker
from tqdsl.errors import LimitError, NotApplicableError
from tqdsl.interop.prism.export.composition import Composed, compose
from tqdsl.interop.prism.export.facts import Facts, negation
from tqdsl.interop.prism.export.guards import with_strong_guards
from tqdsl.interop.prism.export.printing import LARGEST_INT
from tqdsl.interop.prism.export.signed_rewards import without_negative_rewards
from tqdsl.interop.prism.export.writer import ProgramWriter, is_state, updates_to
from tqdsl.model.description import Model
from tqdsl.model.expressions.operators import exact
from tqdsl.model.expressions.tree import (
    ONE,
    Aggregate,
    Deadlock,
    Expr,
    MeasureRef,
    Number,
    Param,
    Var,
    all_leaves,
    any_of,
    as_expr,
    is_positive_constant,
    substitute,
)
from tqdsl.model.features import supporting
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.figures import Figure, definition
from tqdsl.model.network import Network
from tqdsl.model.resolve import resolve
from tqdsl.model.rules import Rule, RuleSystem, Variable

# Under these features no state is absorbing, unless a rate is 0 or stations deadlock.
_NO_ABSORBING_STATE = supporting(
    "rules closed open saturated phased_arrivals varying_arrivals limit prepare failures patience "
    "capacity after_service before_service repeat loss servers infinite_servers ps priority "
    "preemptive phases varying_service first shortest cycle class_switching sinks"
)

# Each step splits a case or fires a rule. More of them make a program that is slow to build.
_STEPS = 2_000
_STEPS_PER_RULE = 30
_STEPS_AMONG_STATES = 30_000
_STEPS_WITHOUT_STATES = 50_000
_MOST_LISTED = 1_000_000
_MOST_DEADLOCK_TERMS = 2_000
_MOST_WAITS = 8
# A chain of up to so many states is built just to check a guard or the sign of a reward.
_MOST_CHECKED = 200_000

_TOO_MANY = "the steps that take no time have too many cases for PRISM's commands"
_AMONG_STATES = (
    "All cases of the steps that take no time would be too many commands, so only those that",
    "reachable states meet are here. Export again rather than raise a constant from 0.",
)
_LISTED = (
    "The steps that take no time have too many cases to be joined with the timed ones,",
    "so the states are listed, with their rates as numbers.",
)


def export_prism(model: Model, *, max_states: int | None = None) -> str:
    """Write a model as a continuous-time program in the PRISM language.

    The program has one module, whose Markov chain is that of the model. Measures and standard
    figures become reward structures, with their properties in comments at the end. The chain is
    built only where the rules do not suffice, for instance to bound an unlimited buffer.

    Parameters
    ----------
    model : Model
        The model to write.
    max_states : int, optional
        The most states that may be built. By default it is as many as fit in memory.

    Returns
    -------
    str
        The text of the program, which PRISM and Storm read.

    Raises
    ------
    LimitError
        If the chain is needed, and is infinite or has more than `max_states` states; or if the
        instant rules have too many cases to write out.
    NotApplicableError
        If the model combines features that have no meaning as rules.
    ModelError
        If the model has mistakes.

    Examples
    --------
    >>> import tqdsl
    >>> model = tqdsl.parse(
    ...     "source S { rate 1 }; station A { rate 2; capacity 2 }; route S -> A -> exit"
    ... )
    >>> print(*tqdsl.export_prism(model).splitlines()[:4], sep="\\n")
    ctmc
    <BLANKLINE>
    module model
      A_jobs : [0..2] init 0; // jobs at A
    """
    network = resolve(model)
    system, chain = lower(network), cache(partial(build_chain, network, max_states))
    small_chain = cache(partial(_small_chain, network, max_states))
    if any(rule.fault for rule in system.rules):
        # PRISM has no way to stop at such a mistake, so it is looked for here.
        small_chain()
        system = replace(system, rules=tuple(rule for rule in system.rules if not rule.fault))
    if any(variable.provisional for variable in system.variables):
        chain()
    variables = tuple(_bounded(variable, chain) for variable in system.variables)
    composed, notes = _without_instant_rules(system, chain)
    loose = replace(
        system, variables=variables, rules=(*composed.rules, *_self_loops(network, system))
    )
    timed = loose if notes == _LISTED else with_strong_guards(loose)
    if timed != loose and (network.rules or not all_rates_positive(network)):
        # A stronger guard would hide a rule that fails in a reachable state.
        small_chain()
    deadlock = _deadlock(system)
    if deadlock is None and Deadlock() in _read_by_measures(network):
        rows = chain().deadlocked.nonzero()[0].tolist()
        deadlock = any_of(is_state(system, chain().states[row]) for row in rows)
    prepared = partial(_prepared, network, loose, small_chain)
    return ProgramWriter(network, timed, composed.starts, deadlock).text(notes, prepared)


def _small_chain(network: Network, max_states: int | None) -> Chain | None:
    try:
        return build_chain(network, min(max_states or _MOST_CHECKED, _MOST_CHECKED))
    except LimitError:
        return None


def _prepared(
    network: Network, system: RuleSystem, small_chain: Callable[[], Chain | None], measure: Expr
) -> Expr:
    """`measure` in aggregates that PRISM has. Raises UnanswerableError if it has none."""

    def expanded(leaf: Expr) -> Expr:
        if not isinstance(leaf, Figure | Aggregate | MeasureRef | Number | Param):
            raise NotApplicableError("no reward follows a single job")
        return definition(network, leaf) if isinstance(leaf, Figure) else leaf

    return without_negative_rewards(substitute(measure, expanded), system, small_chain)


def _bounded(variable: Variable, chain: Callable[[], Chain]) -> Variable:
    """`variable` in a range that PRISM takes: two values or more, and all of them 32-bit ints."""

    def fits(low: int, high: int) -> bool:
        return max(-low, high, high - low) < LARGEST_INT

    low, high = variable.low, variable.high
    if high is None or not fits(low, high):
        reached = chain().column(Var(variable.name))
        low = low if fits(low, int(reached.max())) else int(reached.min())
        high = int(reached.max())
    if not fits(low, high):
        raise LimitError(f"{variable.name} reaches {low} to {high}, which is past PRISM's ints.")
    return replace(variable, low=low, high=max(high, low + 1))


def _without_instant_rules(
    system: RuleSystem, chain: Callable[[], Chain]
) -> tuple[Composed, tuple[str, ...]]:
    """Timed rules with the instant ones composed into them, and notes on how that was done.

    It tries all cases first, then only those of reachable states, and last a rule for each
    transition.
    """
    if composed := compose(system, _STEPS + _STEPS_PER_RULE * len(system.rules)):
        return composed, ()
    try:
        chain()
    except LimitError as error:
        if composed := compose(system, _STEPS_WITHOUT_STATES):
            return composed, ()
        raise LimitError(f"{_TOO_MANY}, and to go by the states fails too: {error}") from error
    if composed := compose(system, min(_STEPS_AMONG_STATES, 10 * chain().rates.nnz), chain()):
        return composed, _AMONG_STATES
    if chain().rates.nnz > _MOST_LISTED:
        raise LimitError(
            f"{_TOO_MANY}, and the chain has more than {_MOST_LISTED:,} transitions to list. "
            "Export it with --to mtx."
        )
    starts = {state: as_expr(share) for state, share in Walker(system).start().items()}
    return Composed(list(_rules_by_state(chain())), starts), _LISTED


def _rules_by_state(chain: Chain) -> Iterator[Rule]:
    rates, states = chain.rates, list(chain.states)
    for row, state in enumerate(states):
        guard = is_state(chain.rules, state)
        for entry in range(rates.indptr[row], rates.indptr[row + 1]):
            updates = updates_to(chain.rules, state, states[rates.indices[entry]])
            yield Rule("", guard, Number(exact(float(rates.data[entry]))), updates)


def _read_by_measures(network: Network) -> Iterator[Expr]:
    for measure in network.measures.values():
        yield from all_leaves(measure.value)


def _nothing_fires(system: RuleSystem) -> Expr:
    timed = (rule for rule in system.rules if not rule.priority)
    firing = (r.guard if is_positive_constant(r.rate) else r.guard & (r.rate > 0) for r in timed)
    return negation(any_of(dict.fromkeys(firing)))


def _self_loops(network: Network, system: RuleSystem) -> Iterator[Rule]:
    """A self-loop for the states without a transition, in which Storm would lose the rewards."""
    arrivals = (rate for s in network.sources if s.arrivals for rate in s.arrivals.rates)
    can_stop = system.waits or system.stoppable or not all(map(is_positive_constant, arrivals))
    if can_stop or not system.has_stations or why_unsupported(network, _NO_ABSORBING_STATE):
        absorbing = _nothing_fires(system)
        if Facts(system.variables, ()).assuming(absorbing):
            yield Rule("", absorbing, ONE, ())


def _deadlock(system: RuleSystem) -> Expr | None:
    """The condition `deadlock` over the variables; None where only the chain can tell."""
    if not system.has_stations:
        return _nothing_fires(system)
    if system.stoppable or len(system.waits) > _MOST_WAITS:
        return None
    waits = {wait.flag.name: wait.stuck for wait in system.waits}
    spent = 0

    def stuck(flag: Expr, path: frozenset[str]) -> Expr:
        """In the greatest fixed point, a station met again along the path counts as stuck."""
        nonlocal spent
        spent += 1
        if not isinstance(flag, Var) or flag.name not in waits:
            return flag
        if flag.name in path or spent > _MOST_DEADLOCK_TERMS:
            return ONE
        return substitute(waits[flag.name], partial(stuck, path=path | {flag.name}))

    condition = any_of(stuck(Var(flag), frozenset()) for flag in waits)
    return condition if spent <= _MOST_DEADLOCK_TERMS else None
