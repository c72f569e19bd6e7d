"""`startup`: a server that was idle takes an exponential time before it serves again."""

from tqdsl.model.features.feature import StationFeature

FEATURE = StationFeature(
    name="startup",
    fields="startup startup.rates",
    clause="station {0.name} has a startup time",
    keywords=("startup",),
    read=lambda settings: settings.time("startup"),
    describe=lambda t, amount: f"an idle server starts up in a mean time of {amount(t.mean)}",
    label="startup",
    sample="startup 0.7",
    example="cold_start",
)
