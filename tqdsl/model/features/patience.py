"""`patience`: reneging. Each job without a server gives up after an exponential time."""

from tqdsl.model.features.feature import StationFeature
from tqdsl.model.network import Patience

FEATURE = StationFeature(
    name="patience",
    fields="patience patience.time patience.time.rates",
    clause="impatient jobs can give up at station {0.name} (patience)",
    keywords=("patience",),
    read=lambda settings: Patience(settings.time("patience")),
    describe=lambda p, amount: f"each waiting job gives up at rate {amount(p.time.rate)}",
    label="patience",
    sample="patience 2",
    example="call_centre",
    way_out="give up",
    stabilises=True,
    has_effect=lambda station: station.servers is not None,
)
