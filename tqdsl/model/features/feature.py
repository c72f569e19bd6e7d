"""What describes a feature."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from fractions import Fraction
from typing import Any, Protocol

from tqdsl._records import record
from tqdsl.errors import ModelError
from tqdsl.model.distributions import Deterministic, Normal, Triangular, Uniform
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Op, apply, is_constant, with_values
from tqdsl.model.groups import Batch, Kit
from tqdsl.model.network import ClassTimes, Phases, Station

_MOST_LISTED = 3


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


@record
class Feature:
    """Something that a network may have, and that a method may not know.

    It accounts for the `fields` of the network's `part`, as `detection` spells them. `clause` says
    that a member of that part has it, and is formatted with the member.
    """

    name: str
    part: str
    fields: str
    clause: str


@record(kw_only=True)
class StationFeature(Feature):
    """A feature that settings switch on, and `compiler/lowering/features/<name>.py` lowers.

    `read` makes the value of the station's `attribute`, where one of the `keywords` is set.
    `describe` words that value for `tq check`, and `settings` spells it for the diagram.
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
    settings: Callable[[Any, Amount], list[str]]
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


def _mean(time: Phases) -> Expr:
    """The mean as it was written, where the one rate is its reciprocal."""
    match time.rates:
        case (Op("/", (one, mean)),) if one == ONE and not is_constant(mean):
            return mean
    return time.mean


def _spread(time: Phases, amount: Amount) -> str:
    # The shape of a law does not depend on the speed at which it runs.
    shape = time.law or time
    cv = apply("^", shape.second_moment / (shape.mean * shape.mean) - 1, Fraction(1, 2))
    return f"sd {amount.time(cv * time.mean)}" if " sd" in time.spelling else f"cv {amount(cv)}"


def _exponential(time: Phases, amount: Amount) -> str:
    rate = time.rates[0]
    if time.spelling in ("", "rate") or (is_constant(rate) and with_values(rate) == ZERO):
        return f"rate {amount.rate(rate)}"
    return f"mean {amount.time(_mean(time))}"


def describe_time(time: Phases, amount: Amount) -> str:
    """A time in words, for `tq check`."""
    if time.rate is not None:
        return f"exponential, {_exponential(time, amount)}"
    mean = f"mean {amount.time(_mean(time))}"
    match time.law:
        case None:
            name = time.spelling.removesuffix(" sd")
            has_spread = name != "erlang" and is_constant(time.mean)
            spread = f", {_spread(time, amount)}" if has_spread else ""
            return f"{name} of {len(time.rates)} phases, {mean}{spread}"
        case Deterministic():
            return f"deterministic, {amount.time(_mean(time))}"
        case Uniform(low, high):
            return f"uniform from {amount.time(low)} to {amount.time(high)}, {mean}"
        case Triangular(low, mode, high):
            ends = f"from {amount.time(low)} to {amount.time(high)}"
            return f"triangular {ends}, mode {amount.time(mode)}, {mean}"
        case law:
            cut = " cut at 0" * isinstance(law, Normal)
            return f"{law.name}{cut}, {mean}, {_spread(time, amount)}"


def setting(keyword: str, time: Phases, amount: Amount) -> str:
    """A time as the model spells it. A service or a source's gap has no `keyword`."""
    if time.rate is not None:
        words = _exponential(time, amount)
        return f"{keyword} {words.removeprefix('mean ')}" if keyword else words
    name, mean = time.spelling.removesuffix(" sd"), amount.time(_mean(time))
    match time.law:
        case Deterministic():
            name, arguments = "deterministic", [mean]
        case Uniform(low, high):
            arguments = [amount.time(low), amount.time(high)]
        case Triangular(low, mode, high):
            arguments = [amount.time(low), amount.time(mode), amount.time(high)]
        case None if name == "erlang":
            arguments = [str(len(time.rates)), mean]
        case None if not is_constant(time.mean):
            arguments = [f"mean {mean}"]
        case None if name == "fit":
            arguments = [mean, _spread(time, amount).removeprefix("cv ")]
        case _:
            arguments = [f"mean {mean}", _spread(time, amount)]
    return f"{keyword} {name}({', '.join(arguments)})".strip()


def settings_by_class(keyword: str, times: Mapping[str, Phases], amount: Amount) -> list[str]:
    """One setting for each class, or one for all if they are alike. The name "" is for all."""
    each = {name: setting(keyword, time, amount) for name, time in times.items()}
    if len(set(each.values())) == 1 and not keyword:
        return [*each.values()][:1]
    if len(each) > _MOST_LISTED:
        return [f"{keyword or 'service'} by class"]
    return [words + f" for {name}" * bool(name) for name, words in each.items()]


def class_settings(keyword: str, times: ClassTimes, amount: Amount) -> list[str]:
    return settings_by_class(keyword, {"": times.time} if times.time else times.by_class, amount)
