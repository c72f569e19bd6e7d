"""`assembles`: a server takes a kit of parts from several buffers, and makes one job of it."""

from __future__ import annotations

from tqdsl.model.features.feature import Amount, StationFeature
from tqdsl.model.groups import Kit


def _describe(kit: Kit, _: Amount) -> str:
    room = "an unlimited buffer" if kit.buffer is None else f"buffer {kit.buffer}"
    return f"assembles {kit} into one job, with {room} for each input"


FEATURE = StationFeature(
    name="assembly",
    fields="kit kit.parts kit.buffer",
    clause="station {0.name} assembles kits",
    keywords=("assembles",),
    read=lambda settings: settings.kit(),
    describe=_describe,
    settings=lambda kit, _: [f"assembles {kit}"],
    sample="assembles A: 2",
    example="bicycle_assembly",
)
