"""`batch` at a station: a server takes several jobs, and finishes them together."""

from __future__ import annotations

from tqdsl.model.features.feature import Amount, StationFeature
from tqdsl.model.groups import Batch


def _describe(batch: Batch, _: Amount) -> str:
    more = f", takes up to {batch.most}" * (batch.most > batch.least)
    jobs = f"{batch.least} jobs" if batch.least > 1 else "a job"
    return f"batch {batch}: a server waits for {jobs}{more} and finishes them together"


FEATURE = StationFeature(
    name="batch",
    fields="batch batch.least batch.most batch.keeps_seats",
    clause="station {0.name} serves in batches",
    keywords=("batch",),
    read=lambda settings: settings.batch(),
    describe=_describe,
    settings=lambda batch, _: [f"batch {batch}"],
    sample="batch 1..2",
    example="heat_treatment",
)
