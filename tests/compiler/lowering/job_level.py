"""A second reading of the manual that follows single jobs, and shares no code with the compiler.

A state is (stations, held). A station is (line, serving, wear, starting). `line` has a (class,
stage of patience) for each job that waits, in order, and `serving` a sorted (class, pick, phase,
stage of repair or 0) for each unfinished job with a server. `wear` is the stage of the time to a
failure, and `starting` has the stage of each start-up, oldest first. `held` lists the finished
jobs that wait for room, oldest first, as (origin, class, target).
"""

import numpy as np
from scipy.linalg import expm

from tests.compiler.networks import EXIT


def by_class(line):
    return sorted(line, key=lambda job: job[0])


class JobLevel:
    def __init__(self, net):
        self.net = net

    def jobs(self, state, i):
        return sum(map(len, state[0][i][:2])) + sum(origin == i for origin, _, _ in state[1])

    def room(self, state, origin, target):
        if target is EXIT or target == origin:
            return True
        limit = self.net.limit
        limited = limit and target in limit[1] and origin not in limit[1]
        if limited and sum(self.jobs(state, i) for i in limit[1]) >= limit[0]:
            return False
        return self.jobs(state, target) < self.net.nodes[target].capacity

    def paused(self, state, i, job):
        rule = self.net.blocking.get((i, job[1] if job[1] >= 0 else EXIT))
        return rule == "before_service" and not self.room(state, i, job[1])

    def edit(self, state, i, line=None, drop=None, add=None, wear=None, starting=None):
        waiting, serving, worn, started = state[0][i]
        serving = list(serving)
        if drop:
            serving.remove(drop)
        station = (
            waiting if line is None else tuple(line),
            tuple(sorted(serving + [add] * bool(add))),
            worn if wear is None else wear,
            started if starting is None else tuple(starting),
        )
        return (*state[0][:i], station, *state[0][i + 1 :]), state[1]

    def enter(self, state, target, job_class):
        if target is EXIT:
            return state
        line = [*state[0][target][0], (job_class, 0)]
        ranked = self.net.nodes[target].discipline != "fcfs"
        return self.edit(state, target, by_class(line) if ranked else line)

    def picks(self, job_class, i):
        """Every job picks on taking its server: the same process, if a larger chain."""
        return [
            ((job_class, -1 if t is EXIT else t, 0, False), p)
            for t, p in self.net.choices(job_class, i)
        ]

    def occupied(self, state):
        return [self.jobs(state, i) - len(line) for i, (line, *_) in enumerate(state[0])]

    def settle(self, state, on):
        """Where start-ups are needed, only the servers that are `on` can take a job."""
        for k, (origin, job_class, target) in enumerate(state[1]):
            if self.room(state, origin, target):
                freed = (state[0], state[1][:k] + state[1][k + 1 :])
                return self.settle(self.enter(freed, target, job_class), on)
        for i, node in enumerate(self.net.nodes):
            line, serving, *_ = state[0][i]
            if line and self.jobs(state, i) - len(line) < (
                on[i] if node.starts_up else node.servers
            ):
                starts = [
                    (self.edit(state, i, line[1:], add=j), p) for j, p in self.picks(line[0][0], i)
                ]
                return [(s, p * q) for begun, p in starts for s, q in self.settle(begun, on)]
            worse = [job for job in serving if line and job[0] > line[0][0] and not job[3]]
            if worse and node.discipline == "preemptive":
                stopped = [self.edit(state, i, by_class([(j[0], 0), *line]), drop=j) for j in worse]
                return [(s, q / len(worse)) for one in stopped for s, q in self.settle(one, on)]
        for i, node in enumerate(self.net.nodes):
            line, _, _, starting = state[0][i]
            needed = min(len(line), node.servers - self.occupied(state)[i]) * node.starts_up
            state = self.edit(state, i, starting=[*starting, *[0] * needed][:needed])
        return [(state, 1.0)]

    def steps(self, state):
        """The rate of each event, and the states that it leads to."""
        on = self.occupied(state)
        for rate, after in self.events(state):
            yield rate, self.settle(after, on)
        for i, node in enumerate(self.net.nodes):
            starting = state[0][i][3]
            for k, stage in enumerate(starting):
                onward = [stage + 1] * (stage + 1 < node.stages)
                after = self.edit(state, i, starting=[*starting[:k], *onward, *starting[k + 1 :]])
                ready = [*on[:i], on[i] + (not onward), *on[i + 1 :]]
                yield node.stages / 0.8, self.settle(after, ready)

    def events(self, state):
        for job_class, arrival in enumerate(self.net.arrivals):
            if arrival and self.room(state, "outside", arrival[0]):
                yield arrival[1], self.enter(state, arrival[0], job_class)
        for i, node in enumerate(self.net.nodes):
            line, serving, *_ = state[0][i]
            for k, (job_class, stage) in enumerate(() if node.patient else line):
                onward = [(job_class, stage + 1)] * (stage + 1 < node.stages)
                yield node.stages / 2, self.edit(state, i, [*line[:k], *onward, *line[k + 1 :]])
            for job in serving:
                if job[3]:
                    later = (*job[:3], (job[3] + 1) % (node.stages + 1))
                    yield node.stages, self.edit(state, i, drop=job, add=later)
                elif not self.paused(state, i, job):
                    yield from self.work(state, i, node, job)

    def work(self, state, i, node, job):
        job_class, target, phase = job[0], EXIT if job[1] < 0 else job[1], job[2]
        rate, done = node.rates[job_class] * node.phases, self.edit(state, i, drop=job)
        if node.fails:
            wear = (state[0][i][2] + 1) % node.life_stages
            yield node.life_stages / 2, self.edit(done, i, add=(*job[:3], int(not wear)), wear=wear)
        if phase + 1 < node.phases:
            yield rate, self.edit(done, i, add=(*job[:2], phase + 1, False))
        elif self.room(state, i, target):
            yield rate, self.enter(done, target, job_class)
        elif self.net.blocking[i, target] == "after_service":
            yield rate, (done[0], (*done[1], (i, job_class, target)))
        elif self.net.blocking[i, target] == "loss":
            yield rate, done
        else:
            yield from ((rate * p, self.edit(done, i, add=j)) for j, p in self.picks(job_class, i))

    def start(self):
        state, left = (tuple(((), (), 0, ()) for _ in self.net.nodes), ()), self.net.population
        for i, node in enumerate(self.net.nodes):
            state, left = (
                self.edit(state, i, [(0, 0)] * min(left, node.capacity)),
                max(0, left - node.capacity),
            )
        return self.settle(state, [0] * len(self.net.nodes))

    def explore(self, starts, most, goes_on=lambda _: True):
        """The states, the generator and the starting weights; None past `most` states."""
        numbers, entries = {}, []
        initial = [(numbers.setdefault(state, len(numbers)), weight) for state, weight in starts]
        states = list(numbers)
        for source, state in enumerate(states):
            for rate, outcomes in self.steps(state) if goes_on(state) else ():
                for target, share in outcomes:
                    if numbers.setdefault(target, len(states)) == len(states):
                        states.append(target)
                    entries.append((source, numbers[target], rate * share))
            if len(states) > most:
                return None
        generator, start = np.zeros((len(states), len(states))), np.zeros(len(states))
        for source, target, rate in entries:
            generator[source, target] += rate
            generator[source, source] -= rate
        for number, weight in initial:
            start[number] += weight
        return states, generator, start

    def distribution_at(self, time, most):
        """The states and their probabilities at `time`; None if there are more than `most`."""
        if (explored := self.explore(self.start(), most)) is None:
            return None
        states, generator, start = explored
        return states, start @ expm(generator * time)

    def readings(self, state, i):
        up = [job for job in state[0][i][1] if not job[3]]
        paused = sum(self.paused(state, i, job) for job in up)
        return {
            "jobs": self.jobs(state, i),
            "busy": len(up) - paused,
            "blocked": paused + sum(origin == i for origin, _, _ in state[1]),
            "down": (len(state[0][i][1]) - len(up)) / self.net.nodes[i].servers,
        }
