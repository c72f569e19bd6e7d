"""PRISM's filters, which sum up a property over some states, as expressions of .tq."""

from __future__ import annotations

from fractions import Fraction

from tqdsl.errors import did_you_mean
from tqdsl.interop.prism.scope import Typed, joined, negated
from tqdsl.model.resolution.diagnostics import listed, mistake
from tqdsl.model.syntax import Call, Literal, Name, Node, infix

# These only show or keep the values, and leave the property's own.
_TRANSPARENT = ("print", "printall", "store", "values")
_OF_NUMBERS = ("min", "max", "sum", "avg", "range", "argmin", "argmax")
_OF_CONDITIONS = ("count", "forall", "exists")
_ALL = ("state", "first", *_OF_NUMBERS, *_OF_CONDITIONS, *_TRANSPARENT)
# Values that differ by less than this share tie for argmin and argmax.
_TIE = Literal(Fraction(1, 10**9))


def filtered(kind: Name, operand: Typed, states: Node, is_one_state: bool) -> Typed:
    """`filter(kind, operand, states)`. Raises ModelError."""
    name, (value, is_condition) = kind.name.lower(), operand
    if name not in _ALL:
        mend = did_you_mean(name, _ALL) or f"The filters are {listed(_ALL)}."
        raise mistake(f"there is no filter '{name}'", mend, kind.place)
    if name in (_OF_NUMBERS if is_condition else _OF_CONDITIONS):
        wanted = "a number" if is_condition else "a condition"
        raise mistake(f"the filter {name} needs {wanted}", "", kind.place)

    def where(function: str, of: Node = value) -> Node:
        return Call(f"{function}_where", (of, states), place=kind.place)

    if name in _TRANSPARENT:
        return operand
    if name in ("argmin", "argmax"):
        best = where(name[3:])
        gap, size = Call("abs", (infix("-", value, best),)), Call("abs", (best,))
        ties = joined("or", [infix("==", value, best), infix("<=", gap, infix("*", _TIE, size))])
        return Typed(joined("and", [states, ties]), True)
    if is_one_state or name == "state":
        return Typed(where("value"), is_condition and name != "count")
    match name:
        case "range":
            mend = "Ask for the min and the max."
            raise mistake("a range is two numbers, so it cannot stand here", mend, kind.place)
        case "avg":
            return Typed(infix("/", where("sum"), where("sum", Literal(1))), False)
        case "forall":
            return Typed(infix("==", where("sum", negated(value)), Literal(0)), True)
        case "exists":
            return Typed(infix(">", where("sum"), Literal(0)), True)
    return Typed(where("sum" if name == "count" else name), is_condition and name == "first")
