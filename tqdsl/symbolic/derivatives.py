"""Symbolic differentiation of expressions by a parameter."""

from __future__ import annotations

from tqdsl.model.expressions.operators import COMPARISONS, OPERATORS
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Op, Param, apply, constant, equal, total


def derivative(expression: Expr, name: str) -> Expr:
    """The derivative by the parameter `name`. A step function, such as a condition, has 0."""
    if not isinstance(expression, Op):
        return ONE if isinstance(expression, Param) and expression.name == name else ZERO
    operator, operands = expression.operator, expression.operands
    slopes = [derivative(operand, name) for operand in operands]
    if all(slope == ZERO for slope in slopes):
        return ZERO
    if operator in ("+", "-", "neg"):
        return apply(operator, *slopes)
    if operator == "if":
        return apply("if", operands[0], *slopes[1:])
    return total(
        _partial(expression, place) * slope for place, slope in enumerate(slopes) if slope != ZERO
    )


def is_at_corner(expression: Expr) -> bool:
    """Whether a constant expression has a kink or a jump right at its parameters' values."""
    if not isinstance(expression, Op):
        return False
    operator, operands = expression.operator, expression.operands
    if operator == "if":
        return is_at_corner(operands[0]) or is_at_corner(
            operands[1 if constant(operands[0]) else 2]
        )
    if any(map(is_at_corner, operands)):
        return True
    if operator in ("min", "max"):
        return sum(constant(operand) == constant(expression) for operand in set(operands)) > 1
    if OPERATORS[operator].is_whole:
        return constant(operands[0]) == constant(expression)
    if operator in COMPARISONS:
        return constant(operands[0]) == constant(operands[1])
    return operator in ("abs", "mod") and not constant(expression)


def _partial(node: Op, place: int) -> Expr:
    """The derivative of `node` by its operand at `place`."""
    operands = node.operands
    first, last = operands[0], operands[-1]
    match node.operator, place:
        case "*", _:
            return apply("*", *operands[:place], *operands[place + 1 :])
        case "/", 0:
            return 1 / last
        case "/", _:
            return apply("neg", node / last)
        case "^", 0:
            return apply("if", last, last * apply("^", first, last - 1), 0)
        case "^", _:
            return node * apply("log", first)
        case "log", _:
            return 1 / first
        case "exp", _:
            return node
        case "abs", _:
            return apply("if", first < 0, -1, 1)
        case "mod", _:
            return apply("neg", apply("floor", first / last)) if place else ONE
        case "min" | "max", _:
            earlier = (~equal(operand, node) for operand in operands[:place])
            return apply("and", equal(operands[place], node), *earlier)
    return ZERO
