"""The links and blocks of a chain, arranged as the compiled loops read them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tqdsl.numerics.arrays import Indices, Mask, Vector, sums_by
from tqdsl.numerics.unstored import NotSharedError
from tqdsl.numerics.unstored.blocks import Blocks, Links
from tqdsl.numerics.unstored.kronecker import StateSet, alike, run_starts, starts_by, starts_of
from tqdsl.numerics.unstored.row_kernels import Diagonals, Exits, Layout, Local, Rows

# A run goes on across a gap of this many zeros, which costs less than starting another.
_LONGEST_GAP = 24
# The padded blocks may always have so many entries, or else one for each state.
_LEAST_PADDED = 1 << 24


def laid_out(states: StateSet, links: Links, blocks: Blocks) -> Layout:
    exits = _exits(states, links, blocks)
    return Layout(
        states.starts.astype(np.uint32),
        by_row(states, links.targets, links.sources, links),
        _diagonals(states, blocks),
        _local(states, links, blocks, exits),
        exits,
    )


def by_row(states: StateSet, own: Indices, others: Indices, links: Links) -> Rows:
    """The links, listed by the rows at their `own` ends."""
    order, starts = np.argsort(own, kind="stable"), starts_by(own, len(states.outer))
    return Rows(*narrow(starts, others[order], links.blocks[order], links.scales[order]))


def narrow(*arrays: NDArray[Any]) -> list[Any]:
    """The arrays with indices as uint32, which a compiled loop need not test for a sign."""
    return [np.ascontiguousarray(a, float if a.dtype == float else np.uint32) for a in arrays]


def _diagonals(states: StateSet, blocks: Blocks) -> Diagonals:
    shifts = blocks.origins - blocks.places
    order = np.argsort(blocks.owners * 2 * states.sizes.max() + shifts, kind="stable")
    owners, shifts = blocks.owners[order], shifts[order]
    places, rates = blocks.places[order], blocks.rates[order]
    firsts = run_starts(owners, shifts, np.cumsum(np.diff(places, prepend=0) > _LONGEST_GAP))
    counts = np.diff(firsts, append=len(order))
    lengths = places[firsts + counts - 1] - places[firsts] + 1
    even = (lengths == counts) & _is_even(rates, firsts)
    at = starts_of(np.where(even, 1, lengths))
    values = np.zeros(at[-1])
    along = (places - np.repeat(places[firsts], counts)) * np.repeat(~even, counts)
    values[np.repeat(at[:-1], counts) + along] = rates
    runs = np.column_stack([places[firsts], (places + shifts)[firsts], lengths, at[:-1], even])
    return Diagonals(*narrow(starts_by(owners[firsts], len(blocks.source_sets)), runs, values))


def _local(states: StateSet, links: Links, blocks: Blocks, exits: Exits) -> Local:
    """A row with no rates of its own has an empty block, which comes last."""
    own, rows = links.sources == links.targets, np.arange(len(states.outer))
    used, scales = np.full(len(rows), len(blocks.source_sets)), np.zeros(len(rows))
    used[links.sources[own]], scales[links.sources[own]] = links.blocks[own], links.scales[own]
    # Each row's list of exits gets a first entry, which stands for all else about the row.
    _, rest = alike(rows, used, states.set_of, scales.view(np.uint64), exits.even.view(np.uint64))
    lists = exits.starts[:-1].astype(int)
    at = np.insert(exits.at.astype(int), lists, -1 - rest)
    _, kinds = alike(lists + rows, at, np.insert(exits.scales, lists, 0).view(np.uint64))
    return Local(*narrow(kinds, used, scales, *_by_target(states, blocks, used)))


def _by_target(states: StateSet, blocks: Blocks, used: Indices) -> tuple[NDArray[Any], ...]:
    """The `used` blocks as `Local` lists them."""
    is_used = np.bincount(used, minlength=len(blocks.source_sets) + 1) > 0
    sizes = np.append(states.sizes[blocks.target_sets], states.sizes.max()) * is_used
    at, shifts = starts_of(sizes), (blocks.origins - blocks.places) * is_used[blocks.owners]
    near, far = np.flatnonzero(abs(shifts) == 1), np.flatnonzero(abs(shifts) > 1)
    adjacent, cells = np.zeros((2, at[-1])), at[blocks.owners[near]] + blocks.places[near]
    adjacent[(shifts[near] + 1) // 2, cells] = blocks.rates[near]
    owners, places = blocks.owners[far], blocks.places[far]
    firsts = run_starts(owners, places)
    ranks = np.arange(len(far)) - np.repeat(firsts, np.diff(firsts, append=len(far)))
    widths = np.zeros(len(sizes), int)
    np.maximum.at(widths, owners, ranks + 1)
    starts = starts_of(widths * sizes)
    if starts[-1] > max(len(states), _LEAST_PADDED):
        raise NotSharedError("too many states lead to a single one")
    origins, rates = np.zeros(starts[-1], np.uint32), np.zeros(starts[-1])
    cells = starts[owners] + places * widths[owners] + ranks
    origins[cells], rates[cells] = blocks.origins[far], blocks.rates[far]
    return at, adjacent, widths, starts, origins, rates


def _exits(states: StateSet, links: Links, blocks: Blocks) -> Exits:
    begins, rows = starts_of(states.sizes[blocks.source_sets]), len(states.outer)
    sums = sums_by(begins[blocks.owners] + blocks.origins, blocks.rates, begins[-1])
    even, at = _is_even(sums, begins[:-1])[links.blocks], begins[links.blocks]
    constant = sums_by(links.sources, even * links.scales * sums[at], rows)
    others = np.flatnonzero(~even)[np.argsort(links.sources[~even], kind="stable")]
    lists = starts_by(links.sources[others], rows), at[others], links.scales[others]
    return Exits(*narrow(constant, *lists, sums))


def _is_even(values: Vector, starts: Indices) -> Mask:
    """For each stretch of the values, whether they are all equal."""
    return np.asarray(np.minimum.reduceat(values, starts) == np.maximum.reduceat(values, starts))
