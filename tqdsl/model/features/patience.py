"""`patience`: reneging. A job that has waited so long without a server gives up."""

from __future__ import annotations

from functools import partial

from tqdsl.model.features.feature import Amount, StationFeature, class_settings, describe_time
from tqdsl.model.network import Patience, Phases


def _describe(patience: Patience, amount: Amount) -> str:
    def when(time: Phases) -> str:
        if time.rate is not None:
            return f"after an exponential time (patience {amount.time(time.mean)})"
        return f"after a time ({describe_time(time, amount)}), its patience"

    if patience.time:
        return f"each waiting job gives up {when(patience.time)}"
    each = (f"of {name or 'no class'} gives up {when(t)}" for name, t in patience.by_class.items())
    return f"a waiting job {', one '.join(each)}"


FEATURE = StationFeature(
    name="patience",
    fields="patience patience.time patience.time.rates",
    clause="impatient jobs can give up at station {0.name} (patience)",
    keywords=("patience",),
    read=lambda settings: Patience.given(settings.times("patience")),
    among=Patience.among,
    describe=_describe,
    settings=partial(class_settings, "patience"),
    sample="patience 2",
    example="call_centre",
    way_out="give up",
    stabilises=True,
    has_effect=lambda station: station.is_shared or station.has_line,
)
