"""Telling a chain with period markers from an ordinary one, without loading its solver."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from tqdsl.compiler.statespace.chain import Chain
from tqdsl.model.expressions.tree import Var
from tqdsl.model.rules import Role

if TYPE_CHECKING:
    from tqdsl.solvers.ctmc.periodic_chain import Periods


def periods_of(chain: Chain, seconds: float = math.inf) -> Periods | None:
    """None for an ordinary chain. The work may take about so many `seconds`."""
    step = next((v.name for v in chain.rules.variables if v.role == Role.PERIOD), None)
    if not step:
        return None
    from tqdsl.solvers.ctmc.periodic_chain import Periods

    return Periods(chain, chain.column(Var(step)), seconds)
