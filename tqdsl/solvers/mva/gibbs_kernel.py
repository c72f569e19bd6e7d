"""The compiled loop of the Gibbs sampler of a product form."""

from __future__ import annotations

from typing import NamedTuple

from tqdsl.compiler.arrays import Floats
from tqdsl.compiler.bytecode.program import Table
from tqdsl.numerics.runtime.jit import kernel
from tqdsl.solvers.simulation.sampling import Random, uniform


class ProductForm(NamedTuple):
    """`slowdowns[m, n]` is the residence over the service time of a job that finds n at station m.

    `work` has the demands of the closed classes, and `classes` the class of each job.
    """

    work: Floats
    slowdowns: Floats
    classes: Table


class Placement(NamedTuple):
    """One replication: each job's station, and each station's number of jobs and slowdown."""

    stations: Table
    counts: Table
    slowdowns: Floats
    random: Random


class Sums(NamedTuple):
    """Over the moves of each class: 1 / cycle time, and that times each station's slowdown.

    `found` sums the slowdowns after each sweep, which are those that an open job meets.
    """

    rates: Floats
    slowdowns: Floats
    found: Floats


@kernel
def sweep_jobs(form: ProductForm, placed: Placement, sums: Sums, sweeps: int) -> None:
    """Take out each job in turn, and put it back in proportion to its residence times."""
    work, counts, slowdowns = form.work, placed.counts, placed.slowdowns
    for _ in range(sweeps):
        for job in range(len(form.classes)):
            c, here = form.classes[job], placed.stations[job]
            counts[here] -= 1
            slowdowns[here] = form.slowdowns[here, counts[here]]
            cycle = 0.0
            for m in range(len(counts)):
                cycle += work[c, m] * slowdowns[m]
            rate = 1 / cycle
            sums.rates[c] += rate
            for m in range(len(counts)):
                sums.slowdowns[c, m] += rate * slowdowns[m]
            left = uniform(placed.random) * cycle
            for m in range(len(counts)):
                left -= work[c, m] * slowdowns[m]
                if left < 0:
                    here = m
                    break
            placed.stations[job] = here
            counts[here] += 1
            slowdowns[here] = form.slowdowns[here, counts[here]]
        for m in range(len(counts)):
            sums.found[m] += slowdowns[m]
