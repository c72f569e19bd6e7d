"""What serves besides a fixed number of servers: shared resources, and servers that come and go."""

from __future__ import annotations

from dataclasses import field

from tqdsl._records import record
from tqdsl.errors import Place
from tqdsl.model.expressions.tree import Expr, Number

RESOURCE_FIGURES = ("busy", "waiting", "utilization")
# The kinds of work that can hold a unit, with the station's field for each; and their settings.
WORK = {"service": "uses", "repair": "repair_uses", "setup": "setup_uses"}
USES = {attribute.replace("_", " "): attribute for attribute in WORK.values()}


@record
class Resource:
    """Units that stations share, first asked first served.

    Where their `count` reads the state, `units` is its greatest value.
    """

    name: str
    units: int = 1
    place: Place | None = field(default=None, compare=False)
    count: Expr | None = None

    @property
    def on_duty(self) -> Expr:
        return Number(self.units) if self.count is None else self.count


@record
class Staffing:
    """A number of servers that reads the state. The station's `servers` is its greatest value.

    Where the station's room was given as a buffer it `keeps_buffer`: the place of a server that is
    away is no waiting place. A count that `is_sure` is whole and not negative in every state.
    """

    count: Expr
    keeps_buffer: bool = False
    is_sure: bool = field(default=False, compare=False)
