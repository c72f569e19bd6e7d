"""Engset's loss system: a closed class whose jobs go back to a delay when they find no server.

Its figures depend on the two mean times alone (Cohen).
"""

from __future__ import annotations

import numpy as np

from tqdsl.solvers.mva.demands import Centre, Demands
from tqdsl.solvers.mva.loss_stations import cut_off
from tqdsl.solvers.mva.mean_values import MeanValues, result_of
from tqdsl.solvers.results.result import Result


def solve_engset(demands: Demands, lines: Centre, method: str) -> Result:
    column = demands.centres.index(lines)
    (population,), capacity = demands.populations, lines.station.capacity or 0
    holding, thinking = demands.times[0, [column, 1 - column]].tolist()
    jobs = np.arange(capacity + 1.0)
    chances = cut_off(lines, (population - jobs[:-1]) * holding / thinking)
    idle = np.zeros(population + 1)
    idle[population - capacity :] = chances[::-1]
    present, busy = np.zeros((2, 1, 2))
    present[0, column], busy[0, column] = chances @ jobs, chances @ jobs.clip(max=lines.servers)
    present[0, 1 - column] = busy[0, 1 - column] = chances @ (population - jobs)
    rate = chances[:-1] @ (population - jobs[:-1]) / thinking
    known = {column: {"distribution": chances, "p_full": float(chances[-1])}}
    known[1 - column] = {"distribution": idle}
    found = MeanValues(np.array([rate]), present, busy, probabilities=known)
    return result_of(demands, found, method, exact=True)
