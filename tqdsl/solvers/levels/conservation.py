"""Conservation of jobs: in a closed class one count follows from the others.

Leaving that count out of the state keeps the levels small.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tqdsl.compiler.bytecode.program import variables_in
from tqdsl.compiler.statespace.distribution import Distribution
from tqdsl.model.expressions.tree import Expr, Reading, Var, substitute, total
from tqdsl.model.network import Network
from tqdsl.model.rules import Rule, RuleSystem
from tqdsl.solvers.levels.level_runs import values_in


def dependent_count(network: Network, rules: RuleSystem, level: str) -> tuple[str, Expr] | None:
    """The other count of `level`'s closed class with the widest range, and what it equals."""
    highs = {variable.name: variable.high or 0 for variable in rules.variables}
    for chain in dict.fromkeys(network.chains.values()):
        # The stations count a forked job once for each of its parts.
        is_forked = any(name in chain for _, name in network.forks)
        population = None if is_forked else network.population(*chain)
        readings = (
            Reading(station, "jobs", name) for name in chain for station in network.stations
        )
        counts = variables_in(*map(rules.expand, readings)) if population else []
        if population and level in counts and len(counts) > 1:
            widest = max((count for count in counts if count != level), key=highs.__getitem__)
            return widest, population - total(Var(c) for c in counts if c != widest)
    return None


def without_count(rules: RuleSystem, name: str, value: Expr) -> RuleSystem:
    """`rules` with `value` in place of the variable `name`."""

    def rewrite(expression: Expr) -> Expr:
        return substitute(expression, lambda leaf: value if leaf == Var(name) else leaf)

    def without_update(rule: Rule) -> Rule:
        return replace(rule, updates=tuple(update for update in rule.updates if update[0] != name))

    return replace(
        rules,
        variables=tuple(variable for variable in rules.variables if variable.name != name),
        rules=tuple(without_update(rule).rewritten(rewrite) for rule in rules.rules),
        meanings={leaf: rewrite(meaning) for leaf, meaning in rules.meanings.items()},
        departures={job_class: rewrite(rate) for job_class, rate in rules.departures.items()},
        stocks={flow: rewrite(stock) for flow, stock in rules.stocks.items()},
        waits=tuple(
            replace(w, stuck=rewrite(w.stuck), on={s: rewrite(on) for s, on in w.on.items()})
            for w in rules.waits
        ),
    )


def with_count(
    distribution: Distribution, rules: RuleSystem, name: str, value: Expr
) -> Distribution:
    """`distribution` over all the variables of `rules`, from which `name` was left out."""
    names = tuple(variable.name for variable in rules.variables)
    counts = values_in(value, distribution.variables, distribution.coordinates)
    coordinates = np.insert(distribution.coordinates, names.index(name), counts, axis=1)
    return Distribution(names, coordinates, distribution.probabilities)
