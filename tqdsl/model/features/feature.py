"""What describes a feature."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Protocol

from tqdsl.errors import ModelError
from tqdsl.model.distributions import Deterministic, Normal, Triangular, Uniform
from tqdsl.model.expressions.tree import ZERO, Expr, apply, is_constant, with_values
from tqdsl.model.groups import Batch, Kit
from tqdsl.model.network import Phases, Station


class Amount(Protocol):
    """Writes a plain number, a time or a rate. The last two have a unit if the model has one."""

    @property
    def unit(self) -> str | None: ...

    def __call__(self, expression: Expr) -> str: ...

    def time(self, expression: Expr) -> str: ...

    def rate(self, expression: Expr) -> str: ...


class SettingsReader(Protocol):
    """A station's block, as a feature reads its settings. Each method may raise ModelError."""

    name: str

    def rate(self, *means: str, rates: Sequence[str] = ()) -> Expr | None:
        """The constant rate that one of these alternatives gives, as a mean time or as a rate."""

    def time(self, keyword: str) -> Phases | None:
        """The time that this setting gives: a distribution, or the mean of an exponential one."""

    def times(self, keyword: str) -> dict[str | None, Phases]:
        """The same for each class that has the setting. None stands for all others."""

    def word(self, keyword: str, known: Sequence[str]) -> str:
        """The setting's word. The first of `known` is the default."""

    def batch(self) -> Batch | None: ...

    def kit(self) -> Kit: ...

    def mistake(self, cause: str, mend: str) -> ModelError: ...


@dataclass(frozen=True)
class Feature:
    """Something that a network may have, and that a method may not know.

    It accounts for the `fields` of the network's `part`, as `detection` spells them. `clause` says
    that a member of that part has it, and is formatted with the member.
    """

    name: str
    part: str
    fields: str
    clause: str


@dataclass(frozen=True, kw_only=True)
class StationFeature(Feature):
    """A feature that settings switch on, and `compiler/lowering/features/<name>.py` lowers.

    `read` makes the value of the station's `attribute`, where one of the `keywords` is set.
    `describe` words that value for `tq check`, and the diagram shows `label`, formatted with it.
    `way_out` is the verb for jobs that leave by this feature, such as "give up", and it
    `stabilises` if they do so
    faster than any constant rate of arrivals. `has_effect` may be false for a station at which it
    changes no figure; the station's `service` then has only the classes that can reach it. One
    that can be `for` a class has `among`, which narrows its value to some classes, or gives None.

    The tests add the `sample` settings to models of every shape, and hold every method to the plain
    chain on them. `example` is a shipped model that has the feature.
    """

    part: str = field(default="stations", init=False)
    keywords: tuple[str, ...]
    read: Callable[[SettingsReader], Any]
    describe: Callable[[Any, Amount], str]
    label: str
    sample: str
    example: str
    way_out: str = ""
    has_effect: Callable[[Station], bool] = lambda _: True
    stabilises: bool = False
    among: Callable[[Any, Sequence[str]], Any] | None = None

    @property
    def attribute(self) -> str:
        return self.fields.split()[0]

    def of(self, station: Station) -> Any:
        """The feature's value at `station`, or None."""
        return getattr(station, self.attribute)

    def touches(self, station: Station, job_class: str) -> bool:
        """Whether `station` has the feature for the jobs of this class."""
        value = self.of(station)
        return bool(value and (self.among is None or self.among(value, [job_class])))


def describe_time(time: Phases, amount: Amount) -> str:
    """A time in words, for `tq check`."""
    mean = f"mean {amount.time(time.mean)}"
    if time.rate is not None:
        has_mean = amount.unit and is_constant(time.rate) and with_values(time.rate) != ZERO
        return f"exponential, {mean if has_mean else f'rate {amount.rate(time.rate)}'}"
    match time.law:
        case None:
            return f"{len(time.rates)} phases, {mean}"
        case Deterministic() if is_constant(time.mean):
            return f"deterministic, {amount.time(time.mean)}"
        case Uniform(low, high):
            return f"uniform from {amount.time(low)} to {amount.time(high)}, {mean}"
        case Triangular(low, mode, high):
            ends = f"from {amount.time(low)} to {amount.time(high)}"
            return f"triangular {ends}, mode {amount.time(mode)}, {mean}"
        case law:
            cv = apply("^", law.second_moment / (law.mean * law.mean) - 1, Fraction(1, 2))
            return f"{law.name}{' cut at 0' * isinstance(law, Normal)}, {mean}, cv {amount(cv)}"
