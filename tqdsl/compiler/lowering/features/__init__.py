"""A module for each station feature. It has the feature's name, and a class `Lowering`."""

from __future__ import annotations

from importlib import import_module

from tqdsl.compiler.lowering.extension import Extension
from tqdsl.compiler.lowering.resources import UnitAfterSetup, UnitBeforeJob
from tqdsl.compiler.lowering.staffing import VaryingServers
from tqdsl.model.features import STATION_FEATURES
from tqdsl.model.network import Station

EXTENSIONS: dict[str, type[Extension]] = {
    feature.name: import_module(f"{__name__}.{feature.name}").Lowering
    for feature in STATION_FEATURES
}


def extensions_at(station: Station) -> list[type[Extension]]:
    found = [EXTENSIONS[feature.name] for feature in STATION_FEATURES if feature.of(station)]
    if station.staffing:
        found.insert(0, VaryingServers)
    if station.uses:
        found.append(UnitAfterSetup if station.has_setups else UnitBeforeJob)
    return found
