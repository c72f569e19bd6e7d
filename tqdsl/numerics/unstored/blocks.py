"""The distinct blocks of a sum of Kronecker products on a set of states.

The rates from one row of states to another are a multiple of a block. Few blocks serve all rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tqdsl.numerics.arrays import Indices, Vector
from tqdsl.numerics.unstored import NotSharedError
from tqdsl.numerics.unstored.kronecker import (
    Factor,
    StateSet,
    Term,
    alike,
    joined,
    run_starts,
    spans,
    starts_by,
    starts_of,
)

# Making a block takes as long as making this many of its rates.
_RATES_PER_BLOCK = 200


class Links(NamedTuple):
    """The rates from row `sources[k]` to row `targets[k]` are `scales[k]` times block `blocks[k]`.

    They are sorted by target. A row's link to itself holds the steps of the inner half alone.
    """

    sources: Indices
    targets: Indices
    blocks: Indices
    scales: Vector


class Blocks(NamedTuple):
    """The rates of all blocks, by block and then by target.

    Rate k is in block `owners[k]`, from place `origins[k]` of one row to place `places[k]` of
    another. The rows that block b joins have the inner states `source_sets[b]`, `target_sets[b]`.
    """

    owners: Indices
    origins: Indices
    places: Indices
    rates: Vector
    source_sets: Indices
    target_sets: Indices

    @property
    def starts(self) -> Indices:
        return starts_by(self.owners, len(self.source_sets))


def shared_blocks(terms: Sequence[Term], states: StateSet, most: float) -> tuple[Links, Blocks]:
    """The rates among `states`, which no step may leave.

    Raises NotSharedError if the links and the blocks would hold more than `most` numbers.
    """
    steps, term = _outer_steps(terms, states)
    firsts = run_starts(steps.sources, steps.targets)
    sizes = np.diff(firsts, append=len(term))
    ratios = steps.weights / np.repeat(steps.weights[firsts], sizes)
    sets = states.set_of[steps.sources], states.set_of[steps.targets]
    is_local = steps.sources == steps.targets
    samples, block_of = alike(firsts, term, ratios.view(np.uint64), is_local, *sets)
    source_sets, target_sets = (own[firsts[samples]] for own in sets)
    most -= len(firsts) + _RATES_PER_BLOCK * len(samples)
    if most < states.sizes[source_sets].sum():
        raise NotSharedError("the rows share too few blocks")
    inner = [_BySource(factor) for _, factor in terms]
    parts = []
    for first, size in zip(firsts[samples].tolist(), sizes[samples].tolist(), strict=True):
        origins, places = (states.sets[own[first]] for own in sets)
        used = range(first, first + size)
        block = joined([inner[term[k]].between(origins, places, ratios[k]) for k in used])
        parts.append(_tidied(block, len(origins), is_local[first]))
        if (most := most - len(block.sources)) < 0:
            raise NotSharedError("the rows share too few blocks")
    counts = np.array([len(part.sources) for part in parts], int)
    kept = counts[block_of] > 0
    sources, targets, scales = steps.taken(firsts[kept])
    links = Links(sources, targets, block_of[kept], scales)
    owners = np.repeat(np.arange(len(parts)), counts)
    return links, Blocks(owners, *joined(parts), source_sets, target_sets)


def _outer_steps(terms: Sequence[Term], states: StateSet) -> tuple[Factor, Indices]:
    """The outer factors' entries between rows, by target and source, and the term of each."""
    steps = joined([outer for outer, _ in terms])
    term = np.repeat(np.arange(len(terms)), [len(outer.sources) for outer, _ in terms])
    last = max(steps.sources.max(initial=0), steps.targets.max(initial=0), states.outer[-1])
    row = np.full(last + 1, -1)
    row[states.outer] = np.arange(len(states.outer))
    sources, targets = row[steps.sources], row[steps.targets]
    kept = np.flatnonzero((sources >= 0) & (targets >= 0))
    kept = kept[np.argsort((targets * len(states.outer) + sources)[kept], kind="stable")]
    return Factor(sources[kept], targets[kept], steps.weights[kept]), term[kept]


class _BySource:
    def __init__(self, factor: Factor) -> None:
        self._factor = factor.taken(np.argsort(factor.sources, kind="stable"))

    def between(self, origins: Indices, places: Indices, scale: float) -> Factor:
        """The entries from the states `origins`, by their places there and in `places`."""
        sources, targets, weights = self._factor
        begins = np.searchsorted(sources, origins)
        sizes = np.searchsorted(sources, origins, "right") - begins
        entries = spans(begins, sizes)
        found = np.searchsorted(places, targets[entries])
        return Factor(np.repeat(np.arange(len(origins)), sizes), found, weights[entries] * scale)


def _tidied(block: Factor, width: int, is_local: bool) -> Factor:
    """The block by target, with equal entries added up and without steps that change nothing."""
    keys = block.targets * width + block.sources
    order = np.argsort(keys, kind="stable")
    if is_local:
        order = order[(block.sources != block.targets)[order]]
    firsts = run_starts(keys[order])
    weights = np.add.reduceat(block.weights[order], firsts)
    return Factor(block.sources[order[firsts]], block.targets[order[firsts]], weights)


def inner_states(states: StateSet, blocks: Blocks) -> tuple[Indices, Indices]:
    """For each rate of the blocks, the inner states that it leads from and to."""
    members, starts = np.concatenate(states.sets), starts_of(states.sizes)
    return (
        members[starts[blocks.source_sets][blocks.owners] + blocks.origins],
        members[starts[blocks.target_sets][blocks.owners] + blocks.places],
    )
