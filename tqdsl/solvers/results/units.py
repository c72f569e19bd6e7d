"""What every answer knows of its units and labels, and the figures of a solve in another unit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from tqdsl.model.resolution.dimensions import FIGURE_POWERS
from tqdsl.model.units import RATE, TIME

if TYPE_CHECKING:
    from tqdsl.language.conversion import Conversion
    from tqdsl.solvers.results.result import Result

_DETAIL_POWERS = {
    **dict.fromkeys(("run_length", "warm_up"), TIME),
    **dict.fromkeys(("highest_arrival_rate", "two_station_throughput"), RATE),
    **dict.fromkeys(("exact_throughput", "low", "high"), RATE),
}


@dataclass(frozen=True, kw_only=True)
class InUnit:
    """An answer whose times are in `unit`. `units` has that of each figure that has one.

    `labels` has the `label` of each part of the model that has one, by its name.
    """

    unit: str | None = field(default=None, repr=False)
    units: Mapping[str, str] = field(default_factory=dict, repr=False)
    labels: Mapping[str, str] = field(default_factory=dict, repr=False)

    def _with_unit(self, document: dict[str, Any]) -> dict[str, Any]:
        """The JSON `document`, which ends in `labels` and `unit` only if the model has them."""
        last = {"labels": dict(self.labels), "unit": self.unit}
        rest = {key: value for key, value in document.items() if key not in (*last, "units")}
        return rest | {key: value for key, value in last.items() if value}


def result_in_unit(result: Result, convert: Conversion) -> Result:
    if convert.unit is None:
        return result

    def figures(record: Any) -> Any:
        own = {n: p for n, p in FIGURE_POWERS.items() if hasattr(record, n)}
        changes = {name: convert(getattr(record, name), power) for name, power in own.items()}
        for part in ("stations", "classes", "sinks"):
            if hasattr(record, part):
                changes[part] = {name: figures(x) for name, x in getattr(record, part).items()}
        return replace(record, **changes)

    def detail(name: str, value: Any) -> Any:
        if name == "exact":
            return {key: convert(x, convert.figure_power(key)) for key, x in value.items()}
        return convert(value, _DETAIL_POWERS.get(name))

    names = ("max_arrival_rate", *result.figures(), *result.intervals)
    powers = {name: convert.figure_power(name) for name in names}
    converted: Result = figures(result)
    return replace(
        converted,
        measures={name: convert(value, powers[name]) for name, value in result.measures.items()},
        intervals={name: convert(ends, powers[name]) for name, ends in result.intervals.items()},
        bounds=convert(result.bounds, RATE),
        details={name: detail(name, value) for name, value in result.details.items()},
        warnings=(*result.warnings, *convert.caveats(powers)),
        **convert.fields(powers),
    )
