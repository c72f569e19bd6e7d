"""The numbers of a model, as `tq check` and the diagram write them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from tqdsl.model.expressions.tree import Expr, Number, constant, is_constant
from tqdsl.model.network import Network
from tqdsl.model.schedules import Timetable
from tqdsl.model.units import RATE, TIME, factor, spelled
from tqdsl.output.text.tables import number

_SHOWN = 6


def amount(expression: Expr, digits: int = 6) -> str:
    """The value of a rate or a probability, or words that follow "rate" in its place."""
    if not is_constant(expression):
        return "that depends on the state"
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

    @staticmethod
    def of(network: Network, shown_in: str | None = None, digits: int = 6) -> Amounts:
        """By default the choices are the units that the model itself names."""
        own = network.units[0] if network.units else None
        return Amounts(own, (shown_in,) if shown_in else network.units, digits, network.timetable)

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
        words = [
            f"{write(value)} for {self.time(Number(length))}" for value, length in runs[:_SHOWN]
        ]
        more = f", ... ({len(runs):,} periods)" * (len(runs) > _SHOWN)
        return f"by schedule ({', '.join(words)}{more})"

    def _with_unit(self, expression: Expr, power: int) -> str:
        if words := self._scheduled(expression, lambda value: self._with_unit(value, power)):
            return words
        if self.unit is None or not self(expression)[-1].isdigit():
            return self(expression)
        own = spelled(self.unit, power)
        unit = min(self.choices, key=lambda u: len(amount(expression * factor(own, u))))
        return f"{self(expression * factor(own, unit))} {spelled(unit, power)}"
