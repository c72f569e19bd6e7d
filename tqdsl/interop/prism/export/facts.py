"""What follows about a state from the conditions that it is known to meet.

This is constraint propagation on the bounds of variables and of their sums. It may miss a
consequence, and never draws a false one.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from copy import copy
from itertools import islice

from tqdsl.compiler.bytecode.program import variables_in
from tqdsl.interop.prism.export.constraints import (
    Constraint,
    Form,
    collected,
    constraint_of,
    terms_of,
)
from tqdsl.model.expressions.intervals import Box
from tqdsl.model.expressions.operators import COMPARISONS, CONDITIONS, whole_solutions
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Number, Op, all_of, any_of, apply, leaves
from tqdsl.model.rules import Variable

Bounds = tuple[float, float]

_UNBOUNDED: Bounds = (-math.inf, math.inf)
# Two sums can narrow each other one step at a time, for as long as their ranges are wide.
_MOST_CONSEQUENCES = 200
# The cases of a longer condition take too long to tell apart.
_MOST_LEAVES = 20


def negation(condition: Expr) -> Expr:
    """The opposite of `condition`, in negation normal form by De Morgan's laws."""
    match condition:
        case Op("and", parts):
            return any_of(map(negation, parts))
        case Op("or", parts):
            return all_of(map(negation, parts))
        case Op("not", (inner,)):
            return all_of([inner])
    return ~all_of([condition])


class Facts:
    """The ranges of `variables`, the conditions that hold `always`, and those assumed since."""

    def __init__(self, variables: Iterable[Variable], always: Iterable[Expr]) -> None:
        self._ranges = {v.name: (v.low, math.inf if v.high is None else v.high) for v in variables}
        self._bounds: dict[Form, Bounds] = {}
        self._excluded: set[tuple[Form, float]] = set()
        # Comparisons that are not linear, and undecided disjunctions with the variables they read.
        self._nonlinear: set[Expr] = set()
        self._disjunctions: dict[Expr, frozenset[str]] = {}
        self._invariants: dict[str, list[Expr]] = defaultdict(list)
        for condition in always:
            for name in variables_in(condition):
                self._invariants[name].append(condition)

    def assuming(self, condition: Expr) -> Facts | None:
        """These facts and `condition`; None if they contradict each other."""
        more = copy(self)
        more._bounds, more._excluded = dict(self._bounds), set(self._excluded)
        more._nonlinear, more._disjunctions = set(self._nonlinear), dict(self._disjunctions)
        pending = [condition]
        for _ in range(_MOST_CONSEQUENCES):
            if not pending:
                break
            following = more.condition(pending.pop())
            if following == ZERO:
                return None
            pending += more._propagate(following)
        return more

    def condition(self, expression: Expr) -> Expr:
        """`expression` as a condition, without the parts that these facts decide."""
        match expression:
            case Op("and" | "or" as connective, parts):
                return apply(connective, *dict.fromkeys(map(self.condition, parts)))
            case Op("not", (inner,)):
                return negation(self.condition(inner))
            case Op(operator, sides) if operator in COMPARISONS:
                return self._comparison(operator, *map(self.value, sides))
        return self._comparison("!=", self.value(expression), ZERO)

    def value(self, expression: Expr) -> Expr:
        """`expression` without the branches that these facts rule out."""
        match expression:
            case Op("if", (condition, then, otherwise)):
                condition = self.condition(condition)
                if isinstance(condition, Number):
                    return self.value(then if condition.value else otherwise)
                return apply("if", condition, self.value(then), self.value(otherwise))
            case Op(operator, _) if operator in CONDITIONS:
                return self.condition(expression)
            case Op(operator, operands):
                folded = apply(operator, *map(self.value, operands))
                return collected(folded) if operator in ("+", "-") else folded
        return expression

    def proves(self, condition: Expr) -> bool:
        """Whether `condition` follows from these facts, at the parameters' present values."""
        box = Box({n: self._by_variables([(n, 1)]) for n in variables_in(condition)}, level="")
        if box.range_of(condition)[0] > 0:
            return True
        is_long = any(islice(leaves(condition), _MOST_LEAVES, None))
        return not is_long and box.range_of(self.condition(condition))[0] > 0

    def _comparison(self, operator: str, left: Expr, right: Expr) -> Expr:
        compared = apply(operator, left, right)
        if constraint := constraint_of(compared):
            return self._decided(constraint)
        terms, _ = terms_of(left - right)
        branches = [term for term in terms if isinstance(term, Op) and term.operator == "if"]
        if len(branches) == 1:
            condition, then, otherwise = branches[0].operands
            factor = terms[branches[0]]
            rest = collected(left - right - factor * branches[0])
            holds = [self._comparison(operator, rest + factor * x, ZERO) for x in (then, otherwise)]
            if holds[0] == holds[1]:
                return holds[0]
            return (condition & holds[0]) | (negation(condition) & holds[1])
        if compared in self._nonlinear:
            return ONE
        return ZERO if ~compared in self._nonlinear else compared

    def _decided(self, constraint: Constraint) -> Expr:
        form, operator, bound = constraint
        low, high = self._bounds_of(form)
        if operator in ("==", "!="):
            if not low <= bound <= high or (form, bound) in self._excluded:
                return Number(int(operator == "!="))
            return Number(int(operator == "==")) if low == high else constraint.expression
        at_ends = {COMPARISONS[operator](end, bound) for end in (low, high)}
        return Number(int(at_ends.pop())) if len(at_ends) == 1 else constraint.expression

    def _bounds_of(self, form: Form) -> Bounds:
        """Bounds on `form`, from its variables and from each known sum plus the difference."""
        low, high = self._by_variables(form)
        least, most = self._bounds.get(form, _UNBOUNDED)
        low, high = max(low, least), min(high, most)
        for other, (least, most) in self._bounds.items() if form[1:] else ():
            if other[1:] and other[0][0] in dict(form):
                sign = 1 if dict(form)[other[0][0]] > 0 else -1
                rest = defaultdict(int, form)
                for name, factor in other:
                    rest[name] -= sign * factor
                below, above = self._by_variables(rest.items())
                ends = sorted((sign * least, sign * most))
                low, high = max(low, below + ends[0]), min(high, above + ends[1])
        return low, high

    def _by_variables(self, form: Iterable[tuple[str, int]]) -> Bounds:
        low: float = 0
        high: float = 0
        for name, factor in form:
            if factor:
                ends = self._bounds.get(((name, 1),), self._ranges[name])
                low += factor * ends[factor < 0]
                high += factor * ends[factor > 0]
        return low, high

    def _propagate(self, condition: Expr) -> list[Expr]:
        """Record an undecided condition, and give the conditions that it may help to decide."""
        match condition:
            case Op("and", parts):
                return list(parts)
            case Op("or", _):
                self._disjunctions[condition] = frozenset(variables_in(condition))
                return []
            case Number():
                return []
        if constraint := constraint_of(condition):
            self._narrow(constraint)
        else:
            self._nonlinear.add(condition)
        names = sorted(variables_in(condition))
        stale = [known for known, read in self._disjunctions.items() if not read.isdisjoint(names)]
        for known in stale:
            del self._disjunctions[known]
        return stale + [known for name in names for known in self._invariants.get(name, ())]

    def _narrow(self, constraint: Constraint) -> None:
        form, operator, bound = constraint
        low, high = self._bounds_of(form)
        least, most = whole_solutions(operator, bound, low, high)
        low, high = max(low, least), min(high, most)
        if operator == "!=":
            self._excluded.add((form, bound))
        while (form, low) in self._excluded and low < high:
            low += 1
        while (form, high) in self._excluded and low < high:
            high -= 1
        self._bounds[form] = low, high
