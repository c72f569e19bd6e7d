"""Control variates: sums of the draws whose means are known to be 0.

A run that happened to draw long services or repairs has a low throughput, and regression on those
surprises takes that luck out. The regression is the same weighting of
the observations for every sum, so sums that add up still do.
"""

from __future__ import annotations

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.solvers.line_simulation import records
from tqdsl.solvers.line_simulation.plan import CompiledLine

# Each control costs about one observation, so neighbours are added up to keep to this ratio.
_OBSERVATIONS_A_CONTROL = 12
# The mean of fewer failures or scrapped jobs is too skewed to correct by.
_LEAST_EVENTS = 200


def controls(compiled: CompiledLine, sums: Floats, counts: Floats, units: int) -> Floats:
    """The controls by lane, round and number, from sums and counts by lane, round and stage."""
    line, jobs = compiled.line, counts[:, :, -1, records.LEFT]
    timed = [n for n, stage in enumerate(line.stages) if stage.time]
    found = [
        _delay(compiled, n, sums[:, :, n], counts[:, :, n], line.failures(n) * jobs.sum())
        for n in timed
    ]
    found = [delay for delay in found if delay.any()]
    most = jobs.size // _OBSERVATIONS_A_CONTROL
    groups = np.array_split(np.array(found), min(most, len(found))) if found else []
    columns = [group.sum(axis=0) for group in groups]
    scrap, scrapped = np.zeros_like(jobs), 0.0
    for number, stage in ((n, stage) for n, stage in enumerate(line.stages) if stage.scraps):
        left, sent = counts[:, :, number, records.LEFT], counts[:, :, number, records.SENT]
        scrap += (sent / stage.onward - left) / line.visits[number]
        scrapped += (1 - stage.onward) * left.mean(axis=0).sum() * units
    columns += [scrap] * int(scrapped >= _LEAST_EVENTS)
    return np.stack(columns, axis=2) if columns else np.zeros((*jobs.shape, 0))


def _delay(
    compiled: CompiledLine, number: int, sums: Floats, counts: Floats, failures: float
) -> Floats:
    """The time by which a stage's draws outlasted their means."""
    stage, own = compiled.line.stages[number], compiled.plan.stages[number]
    assert stage.time is not None
    work, delay = sums[..., records.WORK], np.zeros(sums.shape[:2])
    if not stage.time.is_constant:
        draws = counts[..., records.STARTED if stage.servers else records.LEFT]
        if own["role"] == records.RENEWAL:
            draws = draws + sums[..., records.BLOCKED]
        delay += (work - draws * stage.time.mean * compiled.ticks) * (1 + stage.repair_ratio)
    if failures >= _LEAST_EVENTS and own["failing"] == records.BY_CHANCE:
        delay += sums[..., records.HELD] - stage.repair_ratio * work
    elif failures >= _LEAST_EVENTS and not all(time.is_constant for time in stage.times[1:]):
        delay += sums[..., records.SURPRISE]
    return np.asarray(delay / (stage.servers or 1))


def jackknife_weights(lengths: Floats, variates: Floats, units: int) -> Floats:
    """The weight of each lane and round in the estimate of a sum for one job.

    Row 0 is for the whole run, and row u + 1 for the run without unit u. They come from least
    squares on the `lengths` and the `variates`, with a variance in proportion to the length.
    """
    design = np.concatenate([lengths[..., None], variates], axis=2) / np.sqrt(lengths)[..., None]
    design = design.reshape(units, -1, design.shape[2])
    scales = np.sqrt((design**2).sum(axis=(0, 1)))
    design = design / scales
    own = np.einsum("uoa,uob->uab", design, design)
    normal = own.sum(axis=0) - np.concatenate([0 * own[:1], own])
    first = np.linalg.pinv(normal, hermitian=True)[:, 0] / scales[0]
    weights = np.einsum("sa,uoa->suo", first, design)
    weights[np.arange(1, units + 1), np.arange(units)] = 0
    return np.asarray(weights.reshape(units + 1, *lengths.shape) / np.sqrt(lengths))
