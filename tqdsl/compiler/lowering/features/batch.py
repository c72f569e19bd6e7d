"""`batch`."""

from __future__ import annotations

from collections.abc import Iterator

from tqdsl.compiler.lowering.servers import Extension
from tqdsl.model.network import Network, Station


class Lowering(Extension):
    @staticmethod
    def clashes(network: Network, station: Station) -> Iterator[str]:
        yield "has 'batch', which is not lowered"
