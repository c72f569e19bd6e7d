"""Conversions at the edge of a model: of the times that a question gives, and of its answer."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from fractions import Fraction
from functools import cached_property
from typing import Any, TypeVar

from tqdsl.errors import Caveat, Concern, ModelError, UsageError
from tqdsl.language.parsing import parse_piece
from tqdsl.language.unit_spellings import unit_advice
from tqdsl.model.description import Block, MeasureDeclaration, Model, Unit
from tqdsl.model.expressions.operators import Exact
from tqdsl.model.expressions.rounding import Estimate, estimate
from tqdsl.model.figures import Figure
from tqdsl.model.overrides import has_unit, no_unit, value_node
from tqdsl.model.resolution.diagnostics import listed
from tqdsl.model.resolution.dimensions import FIGURE_POWERS, Dimensions
from tqdsl.model.resolution.folding import value_of
from tqdsl.model.resolution.scope import Scope
from tqdsl.model.resolution.translation import Environment
from tqdsl.model.resolve import resolve
from tqdsl.model.units import PLAIN, SECONDS, TIME, factor, noun, spelled

# A power of time. None is for a sum of unlike terms, which no factor converts.
Power = Exact | None
_Value = TypeVar("_Value")


def in_own_unit(unit: str | None, given: object, what: str) -> tuple[Exact, Power]:
    """A constant that has a unit, as a number in the model's `unit`; and its power of time."""
    if unit is None:
        raise no_unit(what)
    empty, node = Model((Unit(unit),)), value_node(given, what)
    try:
        number = Environment(Scope(empty), None, {}, what).expression(node)
        return value_of(number, what, None), Dimensions(empty).power(node)
    except ModelError as error:
        first = error.findings[0]
        raise UsageError(f"cannot set {what}: {first.cause}. {first.mend}") from None


class Conversion:
    """From the unit of a model to the `unit` of its results. Without either, it changes nothing.

    With `summed`, each long-run mean stands for its total over a span of time.
    """

    def __init__(self, model: object, unit: str | None = None, summed: bool = False) -> None:
        self._model, self._summed = model if isinstance(model, Model) else Model(), summed
        self.own = self._model.unit
        self.unit = self.own if unit is None else str(unit).lower()
        if unit is not None and self.unit not in SECONDS:
            raise UsageError(f"there is no unit '{unit}'. {unit_advice(str(unit))}")
        if self.unit and not self.own:
            raise UsageError(
                f"results cannot be shown in {self.unit}, since the model does not say its own "
                "unit. Add a statement to it, such as: unit min"
            )
        self.scale = factor(self.own, self.unit) if self.own and self.unit else 1

    @cached_property
    def _dimensions(self) -> Dimensions:
        return Dimensions(self._model, self._summed)

    @cached_property
    def _measures(self) -> set[str]:
        return {measure.name for measure in self._model.statements_of(MeasureDeclaration)}

    def times(self, given: Any, flag: str) -> Any:
        """`given`, which is one time or several, with those that have a unit as bare numbers."""
        if isinstance(given, Iterable) and not isinstance(given, str):
            return [self.times(time, flag) for time in given]
        if not has_unit(given):
            return given
        value, power = in_own_unit(self.own, given, f"the value of {flag}")
        if power != TIME:
            raise UsageError(
                f"{flag} takes a time such as 8 h, and '{given}' is {noun(power or 0)}."
            )
        return float(value)

    def power(self, expression: str) -> Power:
        """Of an expression over parameters, figures and measures."""
        return self._dimensions.power(parse_piece(expression, "<figure>")) if self.own else PLAIN

    def figure_power(self, name: str) -> Power:
        """Of a key of `Result.figures`."""
        is_measure = "." not in name and name.partition("[")[0] in self._measures
        return self.power(name) if is_measure else FIGURE_POWERS.get(Figure(name).what, PLAIN)

    def __call__(self, value: _Value, power: Power) -> _Value:
        """A number in the new unit, or each number in a sequence or a mapping."""
        return self._scaled(value, self.scale, power, 0)  # type: ignore[no-any-return]

    def given(self, value: _Value, power: Power) -> _Value:
        """Likewise for what the user gave, so that 20 s is 20 again after its way through min."""
        return self._scaled(value, self.scale, power, 13)  # type: ignore[no-any-return]

    def _scaled(self, value: Any, scale: Exact, power: Power, digits: int) -> Any:
        if value is None or not power or scale == 1:
            return value
        if isinstance(value, list | tuple):
            return type(value)(self._scaled(item, scale, power, digits) for item in value)
        if isinstance(value, Mapping):
            return {key: self._scaled(item, scale, power, digits) for key, item in value.items()}
        by = Fraction(scale) ** power
        if isinstance(value, Fraction) or not math.isfinite(value):
            return value * by
        scaled = value * by.numerator / by.denominator if isinstance(by, Fraction) else value * by
        if isinstance(value, Estimate):
            return estimate(scaled, value.error * float(by))
        if digits and (scaled := float(f"{scaled:.{digits}g}")).is_integer() and type(value) is int:
            return int(scaled)
        return scaled

    def fields(self, powers: Mapping[str, Power]) -> dict[str, Any]:
        """The `unit`, `units` and `labels` of a result whose numbers have these powers."""
        units = {name: spelled(self.unit, p) for name, p in powers.items() if p and self.unit}
        return {"unit": self.unit, "units": units, "labels": self._labels()}

    def _labels(self) -> Mapping[str, str]:
        settings = (s for block in self._model.statements_of(Block) for s in block.settings)
        if any(setting.keyword == "label" for setting in settings):
            # A study can vary a model that is valid only at the values that it is given.
            with suppress(ModelError):
                return resolve(self._model).labels
        return {}

    def caveats(self, powers: Mapping[str, Power]) -> tuple[Caveat, ...]:
        """A warning if some numbers cannot be brought into the new unit."""
        names = [name for name, power in powers.items() if power is None]
        if not names or self.scale == 1:
            return ()
        text = (
            f"the unit of {listed(names)} cannot be told, so the times in it are still in "
            f"{self.own}. Give each time, rate and price that it reads a unit."
        )
        return (Caveat(Concern.PARAMETERS, text),)
