"""The law of a job's time, found by marking one job as its time begins."""

from functools import partial

import numpy as np
from scipy.linalg import expm

from tests.compiler.lowering.job_level.chain import matrix, steps
from tests.compiler.lowering.job_level.world import World


class Watched(World):
    """Marks the job whose time is the `nth` to begin in this step. The system has no name."""

    def __init__(self, *arguments, name, wait, job_class, nth=None):
        super().__init__(*arguments)
        self.name, self.wait, self.job_class, self.nth = name, wait, job_class, nth
        self.begun, self.served = 0, False

    def stamp(self, job, event, name):
        if event == "begin" and self.wait and job.marked:
            self.served = True
        if self.name and (event == "enter" or self.wait):
            job = job._replace(marked=False)
        if event != "begin" and name == self.name and self.job_class in (None, job.job_class):
            self.begun += 1
            return job._replace(marked=self.begun == self.nth)
        return job


def share_within(chain, time, name=None, wait=False, job_class=None):
    """Of the entering jobs, the share that are through, or have a server, within that time."""
    watched = partial(Watched, name=name, wait=wait, job_class=job_class)
    states, numbers = ["in time", "never"], {}

    def number(w):
        if not any(job.marked for job in w.everyone()):
            return int(wait and not w.served)
        if numbers.setdefault(state := w.frozen(), len(states)) == len(states):
            states.append(state)
        return numbers[state]

    starts, flows = [], []
    for state, chance in zip(chain.states, chain.regime[0], strict=True):
        nth, most = 0, 1
        while chance > 1e-14 and (nth := nth + 1) <= most:
            for rate, w in steps(chain.plant, state, partial(watched, nth=nth)):
                most = max(most, w.begun)
                if w.begun >= nth:
                    starts.append((0, number(w), chance * rate))
    for source, state in enumerate(states):
        if source > 1:
            flows += [(source, number(w), rate) for rate, w in steps(chain.plant, state, watched)]
    start, rates = matrix(starts, len(states))[0], matrix(flows, len(states))
    return (start @ expm((rates - np.diag(rates.sum(axis=1))) * time))[0] / start.sum()
