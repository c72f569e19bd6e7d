"""`prepare`: an exponential first phase of each service, which may run while the server is idle."""

from tqdsl.model.features.feature import StationFeature

FEATURE = StationFeature(
    name="prepare",
    fields="preparation_rate",
    clause="station {0.name} prepares its next service while idle",
    keywords=("prepare rate", "prepare mean"),
    read=lambda settings: settings.rate("prepare mean", rates=["prepare rate"]),
    describe=lambda rate, amount: f"prepares, also while idle, at a rate {amount.rate(rate)}",
    label="prepares",
    sample="prepare rate 3",
    example="papers/doremalen_wessels_two_phase",
    has_effect=lambda station: bool(station.service),
)
