"""A resolved expression in the language's own spelling, with its constants worked out."""

from __future__ import annotations

from collections.abc import Callable

from tqdsl.language.writer import dump_expression
from tqdsl.model.expressions.operators import OPERATORS
from tqdsl.model.expressions.tree import Expr, Op, Reading, Var, constant, is_constant
from tqdsl.model.schedules import periods_in
from tqdsl.model.syntax import Call, Conditional, Infix, Name, Node, Prefix

_LONGEST = 80


def spelled_out(expression: Expr, number: Callable[[float], str]) -> str | None:
    """The text of `expression`, or None if it is too long to read or has no spelling."""
    if periods_in(expression):
        return None
    try:
        text = dump_expression(_syntax(expression, number))
    except (ArithmeticError, LookupError):
        return None
    return text if len(text) <= _LONGEST else None


def _syntax(expression: Expr, number: Callable[[float], str]) -> Node:
    if is_constant(expression):
        value = float(constant(expression))
        return Prefix("neg", Name(number(-value))) if value < 0 else Name(number(value))
    match expression:
        case Var(name):
            return Name(name)
        case Reading(station, what, job_class):
            return Name(f"{station}.{what}" + f"[{job_class}]" * bool(job_class))
        case Op(operator, operands):
            parts = tuple(_syntax(operand, number) for operand in operands)
            if operator == "if":
                return Conditional(*parts)
            if OPERATORS[operator].is_function:
                return Call(operator, parts)
            if len(parts) == 1:
                return Prefix(operator, parts[0])
            return Infix((operator,) * (len(parts) - 1), parts)
    raise LookupError(expression)
