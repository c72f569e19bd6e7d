"""The probability of a PRISM path formula from the current state, as an expression of .tq."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from tqdsl._records import record
from tqdsl.interop.prism.program import Query, Temporal, Window
from tqdsl.interop.prism.scope import FALSE, Context, PrismScope, joined, negated
from tqdsl.model.resolution.diagnostics import mistake
from tqdsl.model.syntax import Call, Conditional, Infix, Literal, Node, Prefix, infix

ZERO, ONE = Literal(0), Literal(1)


def from_here(function: str, *arguments: Node) -> Node:
    place = arguments[0].place
    return Call("from_here", (Call(function, arguments, place=place),), place=place)


def complement(chance: Node) -> Node:
    """1 - `chance`, without subtracting twice, which would lose a small probability."""
    match chance:
        case Infix(("-",), (Literal(1), rest)):
            return rest
        case Conditional(condition, then, otherwise):
            return Conditional(condition, complement(then), complement(otherwise))
        case Literal(value):
            return Literal(1 - value)
    return infix("-", ONE, chance)


def is_path(node: Node) -> bool:
    """Whether `node` has a temporal operator outside the queries in it."""
    return isinstance(node, Temporal) or (
        not isinstance(node, Query) and any(map(is_path, node.children()))
    )


@record
class PathTranslator:
    """`condition` translates a formula that speaks of one state."""

    scope: PrismScope
    condition: Callable[[Node], Node]

    def probability(self, path: Node) -> Node:
        """Raises ModelError for a formula that takes an automaton to decide."""
        match path:
            case _ if not is_path(path):
                return Conditional(self.condition(path), ONE, ZERO)
            case Prefix("not", operand):
                return complement(self.probability(operand))
            case Infix(("and" | "or" as connective, *_), parts) if sum(map(is_path, parts)) == 1:
                now = joined(connective, (self.condition(p) for p in parts if not is_path(p)))
                later = self.probability(next(filter(is_path, parts)))
                return Conditional(now, *((later, ZERO) if connective == "and" else (ONE, later)))
            case Temporal("X", (operand,), Window(None, None)):
                if is_path(operand):
                    return from_here("mean_next", self.probability(operand))
                return from_here("prob_next", self.condition(operand))
            case Temporal("X"):
                raise mistake("X takes no time bound", "", path.place)
            case Temporal(
                "G", (Temporal("F", (operand,), Window(None, None)),), Window(None, None)
            ):
                return _recurring(self.condition(operand))
            case Temporal(
                "F", (Temporal("G", (operand,), Window(None, None)),), Window(None, None)
            ):
                return complement(_recurring(negated(self.condition(operand))))
            case Temporal():
                return self._until(path)
        raise mistake("it joins path formulas, and full LTL is not supported", "", path.place)

    def _until(self, path: Temporal) -> Node:
        """F, G, U, W and R are each an until or the negation of one, and so a reachability."""
        conditions = [self.condition(operand) for operand in path.operands]
        left, right = conditions[0], conditions[-1]
        first, last = (
            time and self.scope.number(time, Context())
            for time in (path.window.first, path.window.last)
        )
        first = None if first == ZERO else first
        if first is not None and first == last and len(conditions) == 1:
            return from_here("prob_at", right, first)
        target, avoid = {
            "F": (right, FALSE),
            "U": (right, negated(left)),
            "G": (negated(right), FALSE),
            "W": (
                joined("and", [negated(left), negated(right)]),
                # Before the window opens, a state of the target ends the path too.
                joined("or", [negated(left), right]) if first else right,
            ),
            "R": (negated(right), left),
        }[path.operator]
        target, avoided = replace(target, place=path.place), () if avoid == FALSE else (avoid,)
        if first is not None:
            end = last or self.scope.infinite
            reached = from_here("reach_between", target, first, end, *avoided)
        elif last is not None:
            reached = from_here("reach_within", target, last, *avoided)
        else:
            reached = from_here("reach_before" if avoided else "reach", target, *avoided)
        return reached if path.operator in ("F", "U") else complement(reached)


def _recurring(condition: Node) -> Node:
    """It holds again and again just if the chain ends in a closed class with such a state."""
    return from_here("prob", infix(">", from_here("prob", condition), ZERO))
