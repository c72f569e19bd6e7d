"""A rational function seen as a polynomial in one of its variables, which are given by number."""

from __future__ import annotations

from collections.abc import Iterator

from tqdsl.symbolic.ratio import Polynomial, Ratio


def whole(polynomial: Polynomial) -> Ratio:
    return Ratio(polynomial, polynomial.context().constant(1))


def variable(like: Ratio, number: int) -> Ratio:
    return whole(like.numerator.context().gen(number))


def variables(ratio: Ratio) -> set[int]:
    parts = ratio.numerator, ratio.denominator
    return {k for part in parts for k, highest in enumerate(part.degrees()) if highest > 0}


def degree(ratio: Ratio, number: int) -> int:
    """The degree of the numerator; -1 for zero."""
    return int(ratio.numerator.degrees()[number])


def is_polynomial(ratio: Ratio, number: int) -> bool:
    return not ratio.denominator.degrees()[number]


def length(ratio: Ratio) -> int:
    return len(ratio.numerator) + len(ratio.denominator)


def coefficients(ratio: Ratio, number: int) -> list[Ratio]:
    """The numerator's coefficients over the denominator, from the constant one up."""
    rest, found = ratio.numerator, []
    for _ in range(max(degree(ratio, number), 0) + 1):
        constant = rest.subs({number: 0})
        found.append(Ratio(constant, ratio.denominator))
        rest = (rest - constant) / rest.context().gen(number)
    return found


def substituted(ratio: Ratio, number: int, value: Ratio) -> Ratio:
    """`ratio` with `value` for a variable. Raises ZeroDivisionError at a pole."""
    if number not in variables(ratio):
        return ratio
    top, bottom = (_horner(whole(p), number, value) for p in (ratio.numerator, ratio.denominator))
    return top / bottom


def _horner(polynomial: Ratio, number: int, value: Ratio) -> Ratio:
    *lower, result = coefficients(polynomial, number)
    for coefficient in reversed(lower):
        result = result * value + coefficient
    return result


def divided(dividend: Ratio, divisor: Ratio, number: int) -> tuple[Ratio, Ratio]:
    """The quotient and the remainder of two polynomials in one variable."""
    quotient, lead = dividend - dividend, coefficients(divisor, number)[-1]
    while (excess := degree(dividend, number) - degree(divisor, number)) >= 0:
        step = coefficients(dividend, number)[-1] / lead * variable(divisor, number) ** excess
        quotient, dividend = quotient + step, dividend - step * divisor
    return quotient, dividend


def remainders(element: Ratio, modulus: Ratio, number: int) -> Iterator[tuple[Ratio, Ratio]]:
    """Euclid's pairs (r, t), of falling degree in r, for which r = t * element modulo `modulus`."""
    before, now = (modulus, modulus - modulus), (divided(element, modulus, number)[1], modulus**0)
    while now[0]:
        yield now
        quotient, rest = divided(before[0], now[0], number)
        before, now = now, (rest, before[1] - quotient * now[1])


def factors(polynomial: Polynomial) -> list[tuple[Ratio, int]]:
    """The irreducible factors with their multiplicities, without the constant."""
    return [(whole(factor), int(times)) for factor, times in polynomial.factor()[1]]


def is_definite(ratio: Ratio) -> bool:
    """Whether its coefficients show that it has one sign wherever the variables are positive."""
    parts = ratio.numerator, ratio.denominator
    return all(len({factor > 0 for factor in part.coeffs()}) == 1 for part in parts)


def solved(equation: Ratio, number: int) -> Ratio | None:
    """The value of a variable that makes `equation` zero, if it is linear in that variable."""
    if degree(equation, number) != 1:
        return None
    constant, slope = coefficients(whole(equation.numerator), number)
    return -constant / slope
