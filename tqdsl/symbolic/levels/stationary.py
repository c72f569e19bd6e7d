"""Long-run means of a chain of levels, and its totals until it stops.

Inside a stretch the distribution is a combination of a few known solutions. Their coefficients and
the probabilities at the single levels solve one small linear system: the balance equations there.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Protocol

from tqdsl.compiler.statespace.states import State
from tqdsl.compiler.statespace.walk import Values
from tqdsl.errors import Finding, ModelError, UnstableError
from tqdsl.model.expressions.tree import Deadlock, Expr, constant, leaves, substitute
from tqdsl.model.rules import RuleSystem
from tqdsl.symbolic.algebra.function_field import FunctionField, NoClosedFormError
from tqdsl.symbolic.algebra.hypergeometric import Term
from tqdsl.symbolic.algebra.linear_systems import add_multiple, null_vector
from tqdsl.symbolic.algebra.polynomials import is_definite, substituted, variables
from tqdsl.symbolic.algebra.validity import Validity
from tqdsl.symbolic.levels.modes import Blocks, Spectrum
from tqdsl.symbolic.levels.rates import LevelRates
from tqdsl.symbolic.levels.structure import Axis, Stretch, with_one_count
from tqdsl.symbolic.ratio import Ratio

# Solutions that die out after a few levels are covered by single levels: by so many more, in turn.
_SPARE_LEVELS = (0, 1, 2, 4, 8, 16, 32)
# The unknown that scales the flow into the start states of a chain that stops.
_START = "start"


class Solutions(Protocol):
    """Some solutions on a stretch, whose levels are counted from 0."""

    def at(self, level: int) -> list[list[Ratio]]:
        """For each phase, the value of each solution."""

    def totals(self, weights: Sequence[Ratio], count: int | None) -> list[Ratio]:
        """For each solution, its sum over `count` levels with each phase's weight."""


class _Hypergeometric:
    """The solution with as much flow up as down: `term` times a rational share for each phase.

    Level 0 has the index `offset` in the term.
    """

    def __init__(
        self, field: FunctionField, term: Term, offset: int, shares: Sequence[Ratio]
    ) -> None:
        self._field, self._term, self._offset, self._shares = field, term, offset, shares

    def at(self, level: int) -> list[list[Ratio]]:
        field, weight = self._field, self._term.at(level + self._offset)
        return [[weight * field.at(share, field.whole(level))] for share in self._shares]

    def totals(self, weights: Sequence[Ratio], count: int | None) -> list[Ratio]:
        field, offset = self._field, self._offset
        weight = field.total(w * share for w, share in zip(weights, self._shares, strict=True))
        weight = field.at(weight, field.variable(field.index) - field.whole(offset))
        return [self._term.total(weight, offset, None if count is None else offset + count - 1)]


class LevelChain:
    """The stationary distribution, or the mean time in each state until `stop` holds.

    `rewards` are the expressions that will be asked about.
    Raises NoClosedFormError, and UnstableError if no values of the parameters make it stable.
    """

    def __init__(
        self,
        field: FunctionField,
        rules: RuleSystem,
        rewards: Sequence[Expr],
        validity: Validity,
        most_states: int,
        stop: Expr | None = None,
    ) -> None:
        self._field, self._validity, self._full = field, validity, rules
        rules, self._implied = with_one_count(rules, field.sizes)
        rewards = [self._expanded(reward) for reward in rewards]
        axis = Axis.of(rules, field.sizes, rewards, stop and self._expanded(stop))
        self._spectra: dict[Stretch, Sequence[Solutions]] = {}
        for spare in _SPARE_LEVELS:
            self._rates = LevelRates(field, axis, most_states, spare)
            if not spare:
                self._note_stability()
            inner = {s: s.inside(self._rates.margin + spare) for s in self._rates.ends.stretches}
            self._inner = [(s, part, self._solutions(s, part)) for s, part in inner.items()]
            if (solution := self._solved()) is not None:
                self._values = solution
                self._note_lengths()
                return
        raise NoClosedFormError("the known solutions inside the levels do not fit their ends")

    def mean(self, reward: Expr) -> Ratio:
        self._note_convergence(reward)
        return self.continued_mean(reward)

    def continued_mean(self, reward: Expr) -> Ratio:
        """The mean where its series converges, and elsewhere its analytic continuation."""
        return self._total(partial(self._read, self._expanded(reward))) / self._whole

    def total(self, reward: Expr) -> Ratio:
        """The mean integral of `reward` until the stop."""
        self._note_convergence(reward)
        return self._total(partial(self._read, self._expanded(reward))) / self._values[_START]

    def chance(self, target: Expr) -> Ratio:
        """The probability that `target` holds at the stop."""
        rates, field, target = self._rates, self._field, self._expanded(target)

        def is_hit(state: Values) -> bool:
            return bool(constant(rates.axis.evaluated(target, state)))

        def hitting(state: Values, level: Ratio | None) -> Ratio:
            steps = (step for step in rates.ends.steps[state] if is_hit(step.target))
            return field.total(rates.rate(state, step, level) for step in steps)

        at_once = (field.of(share) for state, share in rates.ends.start.items() if is_hit(state))
        return field.total(at_once) + self._total(hitting) / self._values[_START]

    @cached_property
    def _whole(self) -> Ratio:
        return self._total(lambda *_: self._field.one)

    def _expanded(self, reward: Expr) -> Expr:
        if Deadlock() in leaves(reward):
            raise NoClosedFormError("a deadlock is looked for only in a chain of given size")
        return substitute(self._full.expand(reward), lambda leaf: self._implied.get(leaf, leaf))

    def _note_stability(self) -> None:
        field, rates = self._field, self._rates
        loads = [x for s in rates.ends.stretches if s.last is None for x in rates.loads(s)]
        finite = [load for load in loads if load is not None]
        states = (state for level in rates.ends.levels.values() for state in level)
        steps = {(t.rate, t.share): (s, t) for s in states for t in rates.ends.steps[s]}
        flows = (rates.rate(state, step) for state, step in steps.values())
        if len(finite) < len(loads) or not self._validity.can_hold(field, finite, flows):
            raise UnstableError(
                f"{rates.axis.variable.name} grows for ever, whatever values the free parameters "
                "have, so there is no long run. Serve faster, or limit it."
            )

    def _note_convergence(self, reward: Expr) -> None:
        """The mean of base^level is finite only while the chances fall faster than it grows."""
        field, rates, reward = self._field, self._rates, self._expanded(reward)
        for stretch in (stretch for stretch in rates.ends.stretches if stretch.last is None):
            level = field.variable(field.index)
            weights = (self._read(reward, state, level) for state in rates.states(stretch))
            for base in dict.fromkeys(b for w in weights for b in field.geometric_parts(w)):
                growth = -base if (base.number or 0) < 0 else base
                margin = field.one - growth
                if not margin or (is_definite(margin) and field.value(margin).real > 0):
                    continue
                # Only a birth-death chain falls at the rate of its load. For others 1 is a bound.
                decay = next(rates.loads(stretch)) if self._ratio(stretch) else None
                bound = growth if decay is None else growth * decay
                if bound.number is None and bound not in self._validity.loads:
                    self._validity.loads.append(bound)
                elif bound.number is not None and bound.number >= 1:
                    raise NoClosedFormError("the figure grows so fast that it may be infinite")

    def _note_lengths(self) -> None:
        for _, (first, last), _ in self._inner:
            if last is not None and (parts := self._field.sizes.split(last - first))[0]:
                least = 2 * self._rates.axis.jump - parts[1]
                self._validity.require(last - first - parts[1], least)

    def _solutions(self, stretch: Stretch, inner: Stretch) -> Sequence[Solutions]:
        field, blocks = self._field, self._rates.blocks(stretch)
        width = len(self._rates.states(stretch))
        varies = any(field.index in variables(q) for b in blocks.values() for q in b.values())
        # On the way to a stop, a net flow can pass a stretch, and needs a second solution.
        has_flow = self._rates.axis.stop is not None and stretch.last is not None
        if self._ratio(stretch) and (varies or not has_flow):
            return [self._birth_death(stretch, inner)]
        if varies:
            return [self._through_one_state(blocks, width, inner)]
        if stretch not in self._spectra:
            spectrum = Spectrum(field, blocks, width)
            endless = stretch.last is None
            self._spectra[stretch] = spectrum.decaying_modes() if endless else spectrum.all_modes()
            if not endless:
                self._validity.gaps += [
                    substituted(f, field.z, field.one) for f, _ in spectrum.factors
                ]
        return self._spectra[stretch]

    def _birth_death(self, stretch: Stretch, inner: Stretch) -> _Hypergeometric:
        """Its term reaches as far past the stretch as it holds, so that sums are whole."""
        field, index = self._field, self._field.variable(self._field.index)
        ratio, others = self._ratio(stretch), self._rates.ends.stretches
        alike = [other for other in others if self._ratio(other) == ratio]
        assert ratio is not None
        first, last = inner
        while self._has_ratio(first - 1, ratio):
            first = next((s.first for s in alike if s.holds(first - 1)), first - 1)
        while last is not None and self._has_ratio(last, ratio):
            last = next((s.last for s in alike if s.holds(last + 1)), last + 1)
        # Textbooks end a sum at c or N, even where a further term would fit.
        if (parts := field.sizes.split(first))[0]:
            first = min(first - min(parts[1], 0), inner.first)
        if last is not None and inner.last is not None and (parts := field.sizes.split(last))[0]:
            last = max(last - max(parts[1], 0), inner.last)
        if last is not None and field.index not in variables(ratio):
            self._validity.gaps.append(field.one - ratio)
        span = None if last is None else last - first
        term = Term(field, field.at(ratio, index + field.whole(first)), span)
        return _Hypergeometric(field, term, inner.first - first, [field.one])

    def _through_one_state(self, blocks: Blocks, width: int, inner: Stretch) -> _Hypergeometric:
        """Where one phase leads up and one is come down to, G is known and R has rank one."""
        field, m = self._field, self._field.variable(self._field.index)
        leaving, returning = {i for i, _ in blocks.get(1, ())}, {j for _, j in blocks.get(-1, ())}
        if blocks.keys() != {-1, 0, 1} or len(leaving) > 1 or len(returning) > 1:
            raise NoClosedFormError(
                f"the rates go on changing with {self._rates.axis.variable.name}, and it is no "
                "birth-death chain: levels are passed at once, or joined by several states"
            )
        # The balance of a level, for a unit of probability in the phase below that leads up.
        (up,), (down,) = leaving, returning
        balance: dict[int, dict[int, Ratio]] = defaultdict(dict)
        for (i, j), rate in blocks[0].items():
            add_multiple(balance[j], rate, {i: field.one})
        for (i, j), rate in blocks[1].items():
            add_multiple(balance[down], rate, {i: field.one})
            add_multiple(balance[j], field.at(rate, m - field.one), {width: field.one})
        if (row := null_vector(field, balance.values(), range(width + 1))) is None:
            raise NoClosedFormError("some phases never lead down")
        level = m + field.whole(inner.first)
        ratio = field.at(row[up] / row[width], level + field.one)
        term = Term(field, ratio, None if inner.last is None else inner.last - inner.first)
        return _Hypergeometric(
            field, term, 0, [field.at(row[i] / row[up], level) for i in range(width)]
        )

    def _ratio(self, stretch: Stretch) -> Ratio | None:
        """The rate up over the rate back, if the stretch is a birth-death chain."""
        field, blocks = self._field, self._rates.blocks(stretch)
        if len(self._rates.states(stretch)) > 1 or blocks.keys() != {-1, 0, 1}:
            return None
        return blocks[1][0, 0] / field.at(blocks[-1][0, 0], field.variable(field.index) + field.one)

    def _has_ratio(self, level: int, ratio: Ratio) -> bool:
        """Whether the rate up from `level`, over the rate back, is `ratio` there."""
        rates, field = self._rates, self._field
        pair = [*rates.ends.levels.get(level, ()), *rates.ends.levels.get(level + 1, ())]
        if [state[rates.axis.column] for state in pair] != [level, level + 1]:
            return False
        up, down = (
            field.total(rates.rate(a, step) for step in rates.ends.steps[a] if step.target == b)
            for a, b in (pair, pair[::-1])
        )
        try:
            return bool(up) and up == down * field.at(ratio, field.whole(level))
        except ZeroDivisionError:
            return False

    def _solved(self) -> dict[object, Ratio] | None:
        rates, field = self._rates, self._field
        deep = [inner.inside(rates.axis.jump) for _, inner, _ in self._inner]
        balance: dict[Values, dict[object, Ratio]] = defaultdict(dict)
        unknowns: dict[object, None] = {}
        for level, states in rates.ends.levels.items():
            if any(part.inside(rates.axis.jump).holds(level) for part in deep):
                continue
            for state, weight in zip(states, self._weights(level), strict=True):
                unknowns |= dict.fromkeys(weight)
                for step in rates.ends.steps[state]:
                    rate = rates.rate(state, step)
                    for end, flow in ((state, -rate), (step.target, rate)):
                        if not any(part.holds(end[rates.axis.column]) for part in deep):
                            add_multiple(balance[end], flow, weight)
        if rates.axis.stop is not None:
            unknowns[_START] = None
            for state, share in rates.ends.start.items():
                balance[state][_START] = field.of(share)
        rows = (row for state, row in balance.items() if not rates.axis.has_stopped(state))
        return null_vector(field, rows, unknowns)

    def _weights(self, level: int) -> list[dict[object, Ratio]]:
        """The probability of each state of a level, as a combination of the unknowns."""
        states = self._rates.ends.levels[level]
        for _, inner, solutions in self._inner:
            if inner.holds(level):
                values = [(part, part.at(level - inner.first)) for part in solutions]
                return [
                    {(part, j): value for part, at in values for j, value in enumerate(at[phase])}
                    for phase in range(len(states))
                ]
        return [{state: self._field.one} for state in states]

    def _total(self, read: Callable[[Values, Ratio | None], Ratio]) -> Ratio:
        field, rates = self._field, self._rates
        parts = [
            self._values[state] * read(state, None)
            for level, states in rates.ends.levels.items()
            if not any(inner.holds(level) for _, inner, _ in self._inner)
            for state in states
        ]
        for stretch, (first, last), solutions in self._inner:
            level = field.variable(field.index) + field.whole(first)
            weights = [read(state, level) for state in rates.states(stretch)]
            for part in solutions:
                sums = part.totals(weights, None if last is None else last - first + 1)
                parts += [self._values[part, j] * value for j, value in enumerate(sums)]
        return field.total(parts)

    def _read(self, reward: Expr, state: Values, level: Ratio | None) -> Ratio:
        try:
            return self._rates.read(reward, state, level)
        except ArithmeticError:
            names = tuple(variable.name for variable in self._rates.axis.rules.variables)
            cause = f"the figure has no value in state {State(state, names)}"
            raise ModelError(Finding(cause, "Rule it out with 'if ... then ... else'.")) from None
