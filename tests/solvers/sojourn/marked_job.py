"""The times of one marked job in the job-level model, which shares no code with the product."""

import numpy as np
from scipy.linalg import expm

from tests.compiler.lowering.job_level import JobLevel


class Marked(int):
    """A job's class, which ranks as any job of that class does, but is equal to none of them."""

    def __eq__(self, other):
        return isinstance(other, Marked)

    def __hash__(self):
        return hash("marked")


def place(state):
    """The station of the marked job and whether it waits; None once it has left."""
    for i, (line, serving, *_) in enumerate(state[0]):
        for waits, jobs in ((True, line), (False, serving)):
            if any(job[0] == Marked() for job in jobs):
                return i, waits
    return next(((i, False) for i, job, _ in state[1] if job == Marked()), None)


class MarkedJob(JobLevel):
    def follow(self, job_class, most):
        """The chain of a job of this class from its admission, in a network without cycles."""
        plain = self.explore(self.start(), most)
        if plain is None:
            return None
        states, generator, _ = plain
        system = np.vstack([generator.T, np.ones(len(states))])
        chances = np.linalg.lstsq(system, np.eye(len(system))[-1], rcond=None)[0]
        starts = [
            (after, chance * share)
            for state, chance in zip(states, chances, strict=True)
            if self.room(state, "outside", 0)
            for after, share in self.settle(
                self.enter(state, 0, Marked(job_class)), self.occupied(state)
            )
        ]
        return self.explore(starts, most, place)


def share_within(chain, time, station=None, wait=False):
    """The share of the entering jobs that are through, or have got a server, within `time`."""
    states, generator, start = chain
    places = [place(state) for state in states]
    inside = np.array([p is not None and station in (None, p[0]) for p in places])
    before = np.array([p is not None and p[0] < (station or 0) for p in places])
    flow = start + start[before] @ np.linalg.solve(
        -generator[np.ix_(before, before)], generator[before]
    )
    flow = flow * inside
    running = inside & np.array([p is not None and (p[1] or not wait) for p in places])
    reached = flow @ expm(generator * running[:, None] * time)
    return reached[inside & ~running if wait else ~inside].sum() / flow.sum()
