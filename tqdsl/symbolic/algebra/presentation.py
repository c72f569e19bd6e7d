"""The shortest of several ways to write a member of a function field, as a SymPy expression."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from itertools import chain, count, starmap
from typing import Any, NamedTuple

import sympy

from tqdsl.symbolic.algebra.abbreviations import Plan, rewritten
from tqdsl.symbolic.algebra.function_field import FunctionField
from tqdsl.symbolic.algebra.polynomials import (
    coefficients,
    divided,
    factors,
    is_definite,
    length,
    remainders,
    solved,
    substituted,
    variables,
    whole,
)
from tqdsl.symbolic.algebra.special import LinearRecurrence, PolynomialRoot
from tqdsl.symbolic.ratio import Polynomial, Ratio

# Other forms are tried for polynomials up to these lengths. Nobody reads a longer one.
_MOST_SPLIT, _MOST_REGROUPED, _MOST_FACTORED = 30, 60, 400
# A sum of fractions has to be this much shorter than one fraction to be made, and to be kept.
_SPLIT_GAIN, _KEEP_GAIN = 0.75, 0.9
_PLAIN = 8


class Definition(NamedTuple):
    """`symbol` equals `value`, or is the root of `polynomial` in this `place`, or both."""

    symbol: Any
    value: Any = None
    polynomial: Any = None
    place: str = ""


@lru_cache(maxsize=4096)
def size(expression: Any) -> float:
    """The length of an expression for a reader, who takes an exponent or a sign as half a word."""
    if expression.is_Pow and expression.exp.is_Integer:
        return size(expression.base) + (0 if abs(expression.exp) == 1 else 0.5)
    if not expression.args:
        return 0.1 if expression == -1 else 1
    return sum(map(size, expression.args)) + (0.5 if expression.is_Add else 0)


def reduced(field: FunctionField, ratio: Ratio) -> Ratio:
    """`ratio` with the powers of its roots lowered, in the way that is shortest when factored."""
    if field.roots.keys().isdisjoint(variables(ratio)):
        return ratio
    parts = [whole(ratio.numerator), whole(ratio.denominator)]
    for number, root in reversed(field.roots.items()):
        parts = [divided(part, root.modulus, number)[1] for part in parts]
    lowered = parts[0] / parts[1]
    forms = [lowered, ratio]
    if len(roots := field.roots.keys() & variables(lowered)) == 1:
        # Sums over the levels leave powers of 1 - z below the line.
        gap = field.one - field.variable(number := roots.pop())
        for power in (0, 1, 2, 3, -1) if length(lowered) <= _MOST_REGROUPED else (0,):
            forms += (
                form / gap**power for form in _one_root_forms(field, lowered * gap**power, number)
            )
    return min(forms, key=_factored_length)


def _factored_length(ratio: Ratio) -> int:
    if length(ratio) > _MOST_FACTORED:
        return length(ratio)
    parts = (f for p in (ratio.numerator, ratio.denominator) for f, _ in factors(p))
    return sum(len(part.numerator) for part in parts if len(part.numerator) > 1)


def _one_root_forms(field: FunctionField, ratio: Ratio, number: int) -> Iterator[Ratio]:
    """Each split of the degree between numerator and denominator, and a parameter eliminated."""
    modulus = field.roots[number].modulus
    if len(field.roots.keys() & variables(modulus)) > 1:
        return
    *_, (unit, inverse) = remainders(whole(ratio.denominator), modulus, number)
    element = whole(ratio.numerator) * inverse / unit
    yield from (top / bottom for top, bottom in remainders(element, modulus, number))
    for parameter in sorted(variables(modulus) - {number}):
        if (value := solved(modulus, parameter)) is not None:
            # A formula that hides a parameter in its root has to be much the plainer for it.
            with suppress(ZeroDivisionError):
                if length(without := substituted(ratio, parameter, value)) <= _PLAIN:
                    yield without


class Presenter:
    """Writes ratios in the abbreviations of `plan`. `symbols` names each parameter's symbol.

    A root or a recurrent sequence gets a letter, which `definitions` explain. `complete` takes the
    letters out again.
    """

    def __init__(self, field: FunctionField, symbols: Mapping[str, str], plan: Plan) -> None:
        self._field, self._symbols, self._plan = field, symbols, plan
        self._taken = set(symbols.values())
        self.definitions: list[Definition] = []
        self._meanings: dict[Any, Any] = {}
        self._sequences: dict[tuple[Ratio, ...], Any] = {}
        self._variable = cache(self._new_variable)
        self._product = cache(self._new_product)
        self._grouped = cache(self._new_grouping)

    def expression(self, ratio: Ratio) -> Any:
        return self._shortest(rewritten(ratio, self._plan))

    def sum(self, terms: Sequence[Ratio]) -> Any:
        """The terms one by one, or their sum if that is shorter."""
        apart = sympy.Add(*map(self.expression, terms))
        whole_sum = self._field.zero
        for term in terms if len(terms) > 1 else ():
            if length(whole_sum := whole_sum + term) > _MOST_REGROUPED:
                break
        else:
            if len(terms) > 1 and size(joined := self.expression(whole_sum)) * _KEEP_GAIN < size(
                apart
            ):
                return joined
        return apart

    def compared(self, relation: Any, ratio: Ratio) -> Any:
        """The relation of a positive `ratio` to 1, solved for a parameter where that is plain."""
        ratio = rewritten(ratio, self._plan)
        if relation is not sympy.Lt and ratio.numerator.is_constant():
            ratio **= -1
        for number in sorted(variables(ratio) - self._field.atoms.keys()):
            own = self._field.variable(number)
            if number not in variables(bound := own / ratio) and not self._is_size(number):
                return relation(self._variable(number), self._shortest(bound), evaluate=False)
        top, bottom = whole(ratio.numerator), whole(ratio.denominator)
        if self._field.value(bottom).real < 0:
            top, bottom = -top, -bottom
        return relation(self._shortest(top), self._shortest(bottom), evaluate=False)

    def complete(self, expression: Any) -> Any:
        for letter, meaning in self._meanings.items():
            is_function = isinstance(meaning, sympy.Lambda)
            expression = (
                expression.replace(letter, meaning)
                if is_function
                else expression.xreplace({letter: meaning})
            )
        return expression

    def _is_size(self, number: int) -> bool:
        return self._field.names[number] in self._field.sizes.stand_ins

    def _shortest(self, ratio: Ratio) -> Any:
        best = self._fraction(ratio)
        # What is left without its powers is the limit for a large size, and worth showing.
        builds = {self._field.atoms[k].build for k in variables(ratio) & self._field.atoms.keys()}
        bar = size(best) * (1 if builds == {sympy.Pow} else _SPLIT_GAIN)
        for part in self._splits(ratio) if 4 < length(ratio) <= _MOST_SPLIT else ():
            if size(split := self._fraction(part) + self._fraction(ratio - part)) < bar:
                best, bar = split, size(split)
        return best

    def _splits(self, ratio: Ratio) -> Iterator[Ratio]:
        """Its values where one variable is 0 or infinite, which are often terms of their own."""
        for number in sorted(variables(ratio), reverse=True):
            top, bottom = (
                coefficients(whole(p), number) for p in (ratio.numerator, ratio.denominator)
            )
            if top[0] and bottom[0]:
                yield top[0] / bottom[0]
            if len(top) == len(bottom) > 1:
                yield top[-1] / bottom[-1]

    def _fraction(self, ratio: Ratio) -> Any:
        if not ratio:
            return sympy.S.Zero
        below = [part**-1 for part in self._product(whole(ratio.denominator))]
        lead, *above = self._product(whole(ratio.numerator))
        if lead.could_extract_minus_sign():
            # The sign of a factor with a sum in it was a guess, so it can take this one.
            for k, part in enumerate(above):
                if part.is_Add and part.has(sympy.Sum):
                    lead, above[k] = -lead, -part
                    break
        form = _multiplied([lead, *above, *below])
        is_rational = variables(ratio).isdisjoint(self._field.atoms)
        if is_rational and form.could_extract_minus_sign() and self._field.value(ratio).real > 0:
            return _with_sign_inside(form)
        return form

    def _new_product(self, ratio: Ratio) -> list[Any]:
        """The factors of a polynomial, or just its common monomial if it is shorter so."""
        polynomial = ratio.numerator
        lead = polynomial.term_content()
        options = [[(whole(polynomial / lead), 1)]]
        if 1 < len(polynomial) <= _MOST_FACTORED:
            options.insert(0, factors(polynomial / lead))
        products = []
        for option in options:
            rest, parts = ratio, []
            for factor, times in option:
                positive = factor if self._is_positive(factor) else -factor
                parts.append(self._grouped(positive) ** times)
                rest /= positive**times
            products.append([self._expanded(rest.numerator), *parts])
        return min(products, key=lambda parts: sum(map(size, parts)))

    def _is_positive(self, factor: Ratio) -> bool:
        """By its value, but 1 - rho rather than rho - 1 where rho may lie on either side."""
        constant = factor.numerator(*[0] * len(self._field.names))
        atoms = (self._field.atoms[k] for k in variables(factor) & self._field.atoms.keys())
        is_large = any(atom.build not in (sympy.Pow, LinearRecurrence) for atom in atoms)
        if constant and not is_large and not self._has_plain_size(factor):
            return bool(constant > 0)
        return bool(self._field.value(factor).real > 0)

    def _has_plain_size(self, factor: Ratio) -> bool:
        return variables(factor).isdisjoint(self._field.atoms) and any(
            map(self._is_size, variables(factor))
        )

    def _new_grouping(self, ratio: Ratio) -> Any:
        """A polynomial, collected by the powers of a variable if that is shorter."""
        best = self._expanded(ratio.numerator)
        if not 2 < len(ratio.numerator) <= _MOST_REGROUPED:
            return best
        numbers = sorted(variables(ratio), reverse=True)
        for number in numbers[: max(1, _MOST_REGROUPED // 2 // len(ratio.numerator))]:
            letter = self._variable(number)
            parts = enumerate(coefficients(ratio, number))
            terms = (_multiplied([*self._product(c), letter**k]) for k, c in parts if c)
            if len(numbers) > 1 and size(grouped := sympy.Add(*terms)) < size(best):
                best = grouped
        return best

    def _expanded(self, polynomial: Polynomial) -> Any:
        return sympy.Add(
            *(
                _multiplied(
                    [sympy.Integer(int(factor))]
                    + [self._variable(k) ** int(n) for k, n in enumerate(powers) if n]
                )
                for powers, factor in polynomial.terms()
            )
        )

    def _letter(self, *preferred: str) -> str:
        names = chain(preferred, (f"{preferred[0]}{k}" for k in count(1)))
        self._taken.add(name := next(name for name in names if name not in self._taken))
        return name

    def _new_variable(self, number: int) -> Any:
        field = self._field
        if number == field.index:
            return sympy.Symbol(self._letter("k", "j", "i"))
        if number in field.roots:
            return self._root(number)
        if number not in field.atoms:
            return sympy.Symbol(self._symbols[field.names[number]])
        build, arguments, options = field.atoms[number]
        if build is LinearRecurrence:
            return self._sequence(arguments[1:])(self.expression(arguments[0]))
        return build(*options, *map(self.expression, arguments))

    def _root(self, number: int) -> Any:
        field = self._field
        polynomial, rank, _ = field.roots[number]
        letter = sympy.Symbol(
            self._letter("z" if len(field.roots) == 1 else "z1", "z2", "z3", "z4")
        )
        terms = coefficients(whole(rewritten(polynomial, self._plan).numerator), field.z)
        common = whole(terms[0].numerator)
        for term in terms:
            common = whole(common.numerator.gcd(term.numerator))
        terms = [t / (common if self._is_positive(terms[-1] / common) else -common) for t in terms]
        shown = [self._fraction(term) for term in terms]
        equation = sympy.Add(*(_multiplied([c, letter**k]) for k, c in enumerate(shown)))
        value = None
        if len(terms) == 3:
            larger = field.value(field.variable(number) + terms[1] / (terms[2] + terms[2])).real > 0
            value = self._radical(terms, 1 if larger == (field.value(terms[2]).real > 0) else -1)
        self._meanings[letter] = PolynomialRoot(rank, *shown[::-1]) if value is None else value
        several = sum(root.polynomial == polynomial for root in field.roots.values()) > 1
        side = "inside" if rank >= 0 else "on or outside" if several else "outside"
        place = f"{'a different root' if several else 'the root'} {side} the unit circle"
        self.definitions.append(Definition(letter, value, equation, place))
        return letter

    def _radical(self, terms: Sequence[Ratio], sign: int) -> Any:
        c, b, a = terms
        field = self._field
        discriminant, outside = b * b - field.of(4) * a * c, field.one
        for factor, times in factors(discriminant.numerator):
            outside *= factor ** (times // 2) if is_definite(factor) else field.one
        common = whole(outside.numerator.gcd(b.numerator))
        root = self._fraction(outside / common) * sympy.sqrt(
            self._shortest(discriminant / outside**2)
        )
        return _multiplied(
            [self._shortest(-b / common) + sign * root, self._fraction(common / (a + a))]
        )

    def _sequence(self, weights: tuple[Ratio, ...]) -> Any:
        if weights not in self._sequences:
            self._sequences[weights] = u = sympy.Function(self._letter("u", "v", "w"))
            n = sympy.Symbol(next(name for name in "nmji" if name not in self._symbols.values()))
            define = self._by_roots if len(weights) == 2 else self._by_recurrence
            self._meanings[u] = sympy.Lambda(n, define(u, n, weights))
        return self._sequences[weights]

    def _by_roots(self, u: Any, n: Any, weights: tuple[Ratio, ...]) -> Any:
        """Binet's form."""
        field, z = self._field, self._field.variable(self._field.z)
        polynomial = rewritten(z * z - weights[0] * z - weights[1], self._plan)
        terms = coefficients(whole(polynomial.numerator), field.z)
        roots = {sympy.Symbol(self._letter("z1", "z2")): self._radical(terms, s) for s in (1, -1)}
        first, second = roots
        value = (first**n - second**n) / (first - second)
        self.definitions += [Definition(u(n), value), *starmap(Definition, roots.items())]
        return value.xreplace(roots)

    def _by_recurrence(self, u: Any, n: Any, weights: tuple[Ratio, ...]) -> Any:
        shown = [self.expression(weight) for weight in weights]
        step = sympy.Add(*(_multiplied([c, u(n - k)]) for k, c in enumerate(shown, 1)))
        starts = {u(k): sympy.Integer(int(k == len(weights) - 1)) for k in range(len(weights))}
        self.definitions += [Definition(u(n), step), *starmap(Definition, starts.items())]
        return LinearRecurrence(n, *shown)


def _with_sign_inside(product: Any) -> Any:
    """-1/(1 - mu) as 1/(mu - 1), if just one factor can take the sign."""
    parts = [part.as_base_exp() for part in sympy.Mul.make_args(product)]
    odd = [
        (base, power)
        for base, power in parts
        if base.is_Add and power.is_odd and any(t.could_extract_minus_sign() for t in base.args)
    ]
    if len(odd) != 1:
        return product
    return _multiplied(
        [sympy.S.NegativeOne, *((-b if (b, n) in odd else b) ** n for b, n in parts)]
    )


def _multiplied(parts: Iterable[Any]) -> Any:
    """The product, with rho * rho^N as one power, and no number multiplied into a sum."""
    number, exponents = sympy.S.One, dict[Any, Any]()
    for factor in chain.from_iterable(map(sympy.Mul.make_args, parts)):
        if factor.is_Rational:
            number *= factor
        else:
            base, exponent = factor.args if factor.is_Pow else (factor, 1)
            exponents[base] = exponents.get(base, 0) + exponent
    product = sympy.Mul(*(base**exponent for base, exponent in exponents.items()))
    if product.is_Add and abs(number) != 1:
        return sympy.Mul(number, product, evaluate=False)
    return number * product
