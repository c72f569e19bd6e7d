"""`mttf`, `mttr` and `fails`: breakdowns and repairs of single servers."""

from __future__ import annotations

from tqdsl.model.features.feature import (
    Amount,
    SettingsReader,
    StationFeature,
    describe_time,
    setting,
)
from tqdsl.model.network import Failures

FAILURE_MODES = ("while_working", "any_time")


def _read(settings: SettingsReader) -> Failures:
    failure, repair = settings.time("mttf"), settings.time("mttr")
    if failure is None or repair is None:
        cause = f"{settings.name} fails, but has no '{'mttr' if failure else 'mttf'}'"
        mend = "Give both mean times: 'mttf' to a failure, and 'mttr' for a repair."
        raise settings.mistake(cause, mend)
    return Failures(failure, repair, settings.word("fails", FAILURE_MODES) == "any_time")


def _describe(failures: Failures, amount: Amount) -> str:
    mode = "at any time" if failures.any_time else "while working"
    mttf, mttr = (
        amount.time(t.mean) + f" ({describe_time(t, amount)})" * (t.rate is None)
        for t in (failures.uptime, failures.repair)
    )
    return f"each server fails {mode}, with mttf {mttf} and mttr {mttr}"


def _settings(failures: Failures, amount: Amount) -> list[str]:
    times = [setting("mttf", failures.uptime, amount), setting("mttr", failures.repair, amount)]
    return times + ["fails any_time"] * failures.any_time


FEATURE = StationFeature(
    name="failures",
    fields="failures failures.uptime failures.uptime.rates failures.repair failures.repair.rates "
    "failures.any_time",
    clause="station {0.name} can fail",
    keywords=("mttf", "mttr", "fails"),
    read=_read,
    describe=_describe,
    settings=_settings,
    sample="mttf 5; mttr 1",
    example="unreliable_line",
)
