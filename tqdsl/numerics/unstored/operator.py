"""The rates of a chain as an operator on vectors, made of shared blocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np

from tqdsl.numerics.arrays import Indices, Mask, RateMatrix, Vector, sums_by
from tqdsl.numerics.runtime.threads import map_threads, parts
from tqdsl.numerics.unstored import row_kernels as kernels
from tqdsl.numerics.unstored.blocks import shared_blocks
from tqdsl.numerics.unstored.kronecker import (
    StateSet,
    Term,
    even_ranges,
    run_starts,
    starts_by,
    starts_of,
)

Result = TypeVar("Result")

# A run goes on across a gap of this many zeros, which costs less than starting another.
_LONGEST_GAP = 24


class SharedBlocks:
    """The rates among `states`, without a diagonal. `x @ operator` is the flow into each state."""

    # This makes NumPy leave `vector @ operator` to `__rmatmul__`.
    __array_ufunc__ = None

    def __init__(self, terms: Sequence[Term], states: StateSet, most_numbers: float) -> None:
        """Raises NotSharedError if the blocks and their links would hold over `most_numbers`."""
        self.states, self.shape = states, (len(states), len(states))
        self.links, self.blocks = shared_blocks(terms, states, most_numbers)
        self.nnz = int(np.diff(self.blocks.starts)[self.links.blocks].sum())

    def __matmul__(self, values: Vector) -> Vector:
        out = np.empty(len(values))
        given = self.layout, self._outward, kernels.ORIGIN, np.require(values, float, "CW"), out
        self.map_rows(lambda *rows: kernels.fill_product(*given, *rows))
        return out

    def __rmatmul__(self, x: Vector) -> Vector:
        out = np.empty(len(x))
        self.inflow(np.require(x, float, "CW"), out)
        return out

    def inflow(self, x: Vector, out: Vector) -> None:
        """Write `x @ self` into `out`."""
        given = self.layout, self.layout.inward, kernels.PLACE, x, out
        self.map_rows(lambda *rows: kernels.fill_product(*given, *rows))

    def exit_rates(self) -> Vector:
        out = np.empty(self.shape[0])
        self.map_rows(lambda *rows: kernels.fill_exits(self.layout, out, *rows))
        return out

    def residual(self, x: Vector) -> float:
        """The share of the flow that is out of balance."""
        sums = self.map_rows(lambda *rows: kernels.imbalance(self.layout, x, self.work(), *rows))
        excess, whole = np.sum(sums, axis=0)
        return float(excess / whole)

    def sweep(self, x: Vector, rows_back: bool, back: bool) -> None:
        """One Gauss-Seidel sweep on the balance equations, with the same result on any threads."""
        order = int(rows_back), int(back)
        for phase in self._phases[:: -1 if rows_back else 1]:
            map_threads(
                lambda rows: kernels.sweep(self.layout, x, self.work(), *rows, *order), phase
            )

    def downstream(self) -> tuple[bool, bool]:
        """Whether most of the rates lead to earlier rows, and to earlier places in a row."""
        links, blocks = self.links, self.blocks
        across, _ = self.totals(links.sources != links.targets)
        _, within = self.totals(links.sources == links.targets)
        return (
            bool(across @ np.sign(links.sources - links.targets) > 0),
            bool(within @ np.sign(blocks.origins - blocks.places) > 0),
        )

    def totals(self, counted: Mask | bool = True) -> tuple[Vector, Vector]:
        """The sum of the chain's rates that each link stands for, and each rate of a block."""
        links, blocks, count = self.links, self.blocks, len(self.blocks.source_sets)
        scales = links.scales * counted
        return (
            scales * sums_by(blocks.owners, blocks.rates, count)[links.blocks],
            blocks.rates * sums_by(links.blocks, scales, count)[blocks.owners],
        )

    def stored(self) -> RateMatrix:
        """The same rates, listed one by one."""
        links, blocks, starts = self.links, self.blocks, self.states.starts.astype(np.int32)
        origins, targets = np.empty((2, self.nnz), np.int32)
        rates, end = np.empty(self.nnz), 0
        for block, (first, last) in enumerate(pairwise(blocks.starts.tolist())):
            own, inside = np.flatnonzero(links.blocks == block), slice(first, last)
            begin, end = end, end + len(own) * (last - first)
            origins[begin:end] = (starts[links.sources[own], None] + blocks.origins[inside]).ravel()
            targets[begin:end] = (starts[links.targets[own], None] + blocks.places[inside]).ravel()
            rates[begin:end] = (links.scales[own, None] * blocks.rates[inside]).ravel()
        return RateMatrix.from_edges(self.shape[0], origins, targets, rates)

    def map_rows(self, work: Callable[[int, int], Result]) -> list[Result]:
        """The results of `work(begin, end)` on ranges that share out the rows among threads."""
        return map_threads(lambda rows: work(*rows), self._ranges)

    def work(self) -> Vector:
        """Three arrays as long as a row."""
        return np.empty((3, self.states.sizes.max()))

    @cached_property
    def layout(self) -> kernels.Layout:
        links, rows = self.links, len(self.states.outer)
        inward = starts_by(links.targets, rows), links.sources, links.blocks
        return kernels.Layout(
            *narrow(self.states.starts),
            kernels.Rows(*narrow(*inward), links.scales),
            self._diagonals(),
            self._local(),
            self._exits(),
        )

    @cached_property
    def _outward(self) -> kernels.Rows:
        links, order = self.links, np.argsort(self.links.sources, kind="stable")
        starts = starts_by(links.sources, len(self.states.outer))
        return kernels.Rows(
            *narrow(starts, links.targets[order], links.blocks[order]), links.scales[order]
        )

    @cached_property
    def _ranges(self) -> list[tuple[int, int]]:
        return even_ranges(self.states.starts, len(parts(self.shape[0])))

    @cached_property
    def _phases(self) -> list[list[tuple[int, int]]]:
        """Ranges of rows by colour. No link joins two of one colour, so they are swept at once."""
        count = 2 * len(self._ranges)
        while count > 2:
            ranges = even_ranges(self.states.starts, count)
            piece = np.repeat(np.arange(len(ranges)), [end - begin for begin, end in ranges])
            linked = np.zeros((len(ranges), len(ranges)), bool)
            linked[piece[self.links.sources], piece[self.links.targets]] = True
            colours: list[int] = []
            for k, neighbours in enumerate(linked | linked.T):
                taken = {colours[n] for n in np.flatnonzero(neighbours[:k])}
                colours.append(min(set(range(k + 1)) - taken))
            # With more colours, the order of the rows would be lost.
            if max(colours) < min(3, count // 2):
                coloured = list(zip(ranges, colours, strict=True))
                return [[r for r, own in coloured if own == c] for c in range(max(colours) + 1)]
            count //= 2
        return [[(0, len(self.states.outer))]]

    def _diagonals(self) -> kernels.Diagonals:
        blocks = self.blocks
        shifts = blocks.origins - blocks.places
        order = np.argsort(blocks.owners * 2 * self.states.sizes.max() + shifts, kind="stable")
        owners, shifts, places, rates = (
            column[order] for column in (blocks.owners, shifts, blocks.places, blocks.rates)
        )
        gaps = np.cumsum(np.diff(places, prepend=0) > _LONGEST_GAP)
        firsts = run_starts(owners, shifts, gaps)
        counts = np.diff(firsts, append=len(order))
        lengths = places[firsts + counts - 1] - places[firsts] + 1
        even = (lengths == counts) & _is_even(rates, firsts)
        at = starts_of(np.where(even, 1, lengths))
        values = np.zeros(at[-1])
        along = (places - np.repeat(places[firsts], counts)) * np.repeat(~even, counts)
        values[np.repeat(at[:-1], counts) + along] = rates
        runs = np.column_stack([places[firsts], (places + shifts)[firsts], lengths, at[:-1], even])
        starts = starts_by(owners[firsts], len(blocks.source_sets))
        return kernels.Diagonals(*narrow(starts, runs), values)

    def _local(self) -> kernels.Local:
        """A row with no rates of its own has an empty block, which comes last."""
        links, blocks, states = self.links, self.blocks, self.states
        own, count = links.sources == links.targets, len(blocks.source_sets)
        block_of, scales = np.full(len(states.outer), count), np.zeros(len(states.outer))
        block_of[links.sources[own]], scales[links.sources[own]] = (
            links.blocks[own],
            links.scales[own],
        )
        is_local = np.bincount(block_of, minlength=count + 1) > 0
        sizes = np.append(states.sizes[blocks.target_sets], states.sizes.max()) * is_local
        at, shifts = starts_of(sizes), blocks.origins - blocks.places
        near, far = (
            np.flatnonzero(is_local[blocks.owners] & m) for m in (abs(shifts) == 1, abs(shifts) > 1)
        )
        adjacent = np.zeros((2, at[-1]))
        adjacent[(shifts[near] + 1) // 2, at[blocks.owners[near]] + blocks.places[near]] = (
            blocks.rates[near]
        )
        owners, places = blocks.owners[far], blocks.places[far]
        firsts = run_starts(owners, places)
        ranks = np.arange(len(far)) - np.repeat(firsts, np.diff(firsts, append=len(far)))
        widths = np.zeros(count + 1, int)
        np.maximum.at(widths, owners, ranks + 1)
        starts = starts_of(widths * sizes)
        origins, rates = np.zeros(starts[-1], np.uint32), np.zeros(starts[-1])
        cells = starts[owners] + places * widths[owners] + ranks
        origins[cells], rates[cells] = blocks.origins[far], blocks.rates[far]
        return kernels.Local(
            *narrow(block_of),
            scales,
            *narrow(at),
            adjacent,
            *narrow(widths, starts),
            origins,
            rates,
        )

    def _exits(self) -> kernels.Exits:
        links, blocks, rows = self.links, self.blocks, len(self.states.outer)
        begins = starts_of(self.states.sizes[blocks.source_sets])
        sums = sums_by(begins[blocks.owners] + blocks.origins, blocks.rates, begins[-1])
        even = _is_even(sums, begins[:-1])[links.blocks]
        at = begins[links.blocks]
        others = np.flatnonzero(~even)[np.argsort(links.sources[~even], kind="stable")]
        return kernels.Exits(
            sums_by(links.sources, even * links.scales * sums[at], rows),
            *narrow(starts_by(links.sources[others], rows), at[others]),
            links.scales[others],
            sums,
        )


def narrow(*indices: Indices) -> tuple[Indices, ...]:
    """The arrays as uint32, which spares a compiled loop the test for a negative index."""
    return tuple(np.ascontiguousarray(array, np.uint32) for array in indices)


def _is_even(values: Vector, starts: Indices) -> Mask:
    """For each stretch of the values, whether they are all equal."""
    return np.asarray(np.minimum.reduceat(values, starts) == np.maximum.reduceat(values, starts))
