"""The numbers of a model, as `tq check` and the diagram write them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from tqdsl.model.expressions.operators import Exact
from tqdsl.model.expressions.tree import Expr, Number, constant, is_constant
from tqdsl.model.network import Network
from tqdsl.model.schedules import Timetable
from tqdsl.model.units import RATE, TIME, factor, spelled
from tqdsl.output.text.expressions import spelled_out
from tqdsl.output.text.tables import number

_SHOWN = 6


def amount(expression: Expr, digits: int = 6) -> str:
    """The value or the formula of a rate or a probability, or words to follow "rate" instead."""
    if not is_constant(expression):
        text = spelled_out(expression, lambda value: number(value, digits))
        return text or "that depends on the state"
    try:
        return number(float(constant(expression)), digits)
    except ArithmeticError:
        return "without a value"


@dataclass(frozen=True)
class Amounts:
    """Writes a time or a rate that is in `unit` in whichever of the `choices` makes it shortest."""

    unit: str | None = None
    choices: tuple[str, ...] = ()
    digits: int = 6
    timetable: Timetable | None = None
    # A picture has no room for sentences, and spells a schedule as the model does.
    is_brief: bool = False

    @staticmethod
    def of(
        network: Network, shown_in: str | None = None, digits: int = 6, is_brief: bool = False
    ) -> Amounts:
        """By default the choices are the units that the model itself names."""
        own = network.units[0] if network.units else None
        choices = (shown_in,) if shown_in else network.units
        return Amounts(own, choices, digits, network.timetable, is_brief)

    def __call__(self, expression: Expr) -> str:
        return self._scheduled(expression, self) or amount(expression, self.digits)

    def time(self, expression: Expr) -> str:
        return self._with_unit(expression, TIME)

    def rate(self, expression: Expr) -> str:
        return self._with_unit(expression, RATE)

    def _scheduled(self, expression: Expr, write: Callable[[Expr], str]) -> str | None:
        """The values that `expression` takes in turn, if it changes with the clock alone."""
        runs = self.timetable.course_of(expression) if self.timetable else None
        if not runs:
            return None
        if self.is_brief:
            return self._as_call(runs)
        words = [
            f"{write(value)} for {self.time(Number(length))}" for value, length in runs[:_SHOWN]
        ]
        more = f", ... ({len(runs):,} periods)" * (len(runs) > _SHOWN)
        return f"by schedule ({', '.join(words)}{more})"

    def _as_call(self, runs: list[tuple[Expr, Exact]]) -> str:
        def listed(values: list[Expr]) -> str:
            words = [amount(value, self.digits) for value in values[:_SHOWN]]
            return f"[{', '.join(words + ['...'] * (len(values) > _SHOWN))}]"

        lengths: list[Expr] = [Number(length) for _, length in runs]
        lasting = listed(lengths) if len(set(lengths)) > 1 else amount(lengths[0], self.digits)
        return f"schedule({listed([value for value, _ in runs])}, {lasting})"

    def _with_unit(self, expression: Expr, power: int) -> str:
        if words := self._scheduled(expression, lambda value: self._with_unit(value, power)):
            return words
        if self.unit is None or not (is_constant(expression) and self(expression)[-1].isdigit()):
            return self(expression)
        own = spelled(self.unit, power)
        unit = min(self.choices, key=lambda u: len(amount(expression * factor(own, u))))
        return f"{self(expression * factor(own, unit))} {spelled(unit, power)}"
