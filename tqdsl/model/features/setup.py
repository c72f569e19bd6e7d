"""`setup`: a changeover before a job of another class than the server's last."""

from __future__ import annotations

from functools import partial

from tqdsl.model.features.feature import Amount, StationFeature, class_settings, describe_time
from tqdsl.model.network import ClassTimes


def _describe(setup: ClassTimes, amount: Amount) -> str:
    if setup.time:
        return f"a change of class takes a setup ({describe_time(setup.time, amount)})"
    each = (
        f"{name or 'no class'} ({describe_time(time, amount)})"
        for name, time in setup.by_class.items()
    )
    return f"a setup comes before a change to {', '.join(each)}"


FEATURE = StationFeature(
    name="setup",
    fields="setup setup.time setup.time.rates setup.time.initial setup.time.proceed setup.by_class "
    "setup.by_class.rates setup.by_class.initial setup.by_class.proceed",
    clause="station {0.name} has a setup between classes",
    keywords=("setup",),
    read=lambda settings: ClassTimes.given(settings.times("setup")),
    among=ClassTimes.among,
    describe=_describe,
    settings=partial(class_settings, "setup"),
    sample="setup 0.6",
    example="paint_booth",
    has_effect=lambda station: len(station.service) > 1,
)
