"""`startup`: a server that was idle takes some time before it serves again."""

from __future__ import annotations

from tqdsl.model.features.feature import Amount, StationFeature, describe_time, setting
from tqdsl.model.network import Phases


def _describe(time: Phases, amount: Amount) -> str:
    if time.rate is None:
        return f"an idle server starts up in a time ({describe_time(time, amount)}), its startup"
    return f"an idle server starts up in an exponential time (startup {amount.time(time.mean)})"


FEATURE = StationFeature(
    name="startup",
    fields="startup startup.rates",
    clause="station {0.name} has a startup time",
    keywords=("startup",),
    read=lambda settings: settings.time("startup"),
    describe=_describe,
    settings=lambda time, amount: [setting("startup", time, amount)],
    sample="startup 0.7",
    example="cold_start",
)
