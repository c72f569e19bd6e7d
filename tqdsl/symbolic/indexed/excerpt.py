"""As much of a chain as a diagram shows."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from tqdsl.compiler.lowering.applicability import UNDER_SCHEDULES
from tqdsl.errors import NotApplicableError
from tqdsl.model.description import Model
from tqdsl.model.resolve import resolve
from tqdsl.symbolic.grouping import IrregularError
from tqdsl.symbolic.indexed.derivation import listed_or_indexed
from tqdsl.symbolic.indexed.family import Family
from tqdsl.symbolic.indexed.window import frame_of
from tqdsl.symbolic.listing import Listing

# The values drawn past the last threshold and one step, with one endless axis, two, and more.
_STEPS_SHOWN = (2, 1, 0)


class Excerpt(NamedTuple):
    """The states `inside` are drawn, and their neighbours `beyond` the `endless` axes are dots."""

    listed: Listing
    inside: set[int]
    beyond: set[int]
    endless: tuple[int, ...] = ()


def excerpt(model: Model, fixed: Collection[str], max_states: int | None) -> Excerpt:
    """Raises NotApplicableError for an endless chain that need not repeat itself."""
    if resolve(model).timetable:
        raise NotApplicableError(
            "a schedule changes with the clock, so there is no one chain to draw. "
            f"{UNDER_SCHEDULES}."
        )
    found = listed_or_indexed(model, fixed, (), max_states, _beginning)
    if isinstance(found, Listing):
        return Excerpt(found, set(range(len(found.chain.states))), set())
    return found


def _beginning(family: Family) -> Excerpt:
    try:
        frame = frame_of(family.rules_at(())[0])
    except IrregularError as error:
        raise NotApplicableError(
            f"this endless chain cannot be drawn: {error}. Give its buffers a capacity."
        ) from None
    frame = frame.widened(frame.step + _STEPS_SHOWN[min(len(frame.ends), len(_STEPS_SHOWN)) - 1])
    sample = family.sample((), frame)
    chain, inside = sample.window.chain, set(sample.chosen)
    pairs = ({step.source, step.target} for step in chain.transitions)
    beyond = set[int]().union(*(pair for pair in pairs if pair & inside)) - inside
    return Excerpt(Listing(chain, family.symbols), inside, beyond, tuple(frame.ends))
