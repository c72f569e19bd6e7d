"""`prepare`: an exponential first phase of each service, which may run while the server is idle."""

from tqdsl.model.expressions.tree import Expr
from tqdsl.model.features.feature import Amount, StationFeature


def _as_written(rate: Expr, amount: Amount) -> str:
    """Only the rate is kept. Of it and the mean, the shorter number is the one that was given."""
    return min(
        f"prepare rate {amount.rate(rate)}", f"prepare mean {amount.time(1 / rate)}", key=len
    )


FEATURE = StationFeature(
    name="prepare",
    fields="preparation_rate",
    clause="station {0.name} prepares its next service while idle",
    keywords=("prepare rate", "prepare mean"),
    read=lambda settings: settings.rate("prepare mean", rates=["prepare rate"]),
    describe=lambda rate, amount: f"prepares, also while idle ({_as_written(rate, amount)})",
    settings=lambda rate, amount: [_as_written(rate, amount)],
    sample="prepare rate 3",
    example="papers/doremalen_wessels_two_phase",
    has_effect=lambda station: bool(station.service),
)
