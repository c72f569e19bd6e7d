"""Where there is room, which link a job takes, and what happens as it does."""

from copy import copy

from tests.compiler.lowering.job_level.plant import SINK
from tests.compiler.lowering.job_level.world import UNPICKED, Job

BY_CLASS = ("priority", "preemptive", "exhaustive", "random")


def places_left(w, origin, name):
    station, place = w.plant.stations[name], w.at[name]
    if station.kit:
        return station.buffer - sum(part.came_from == origin for part in place.parts)
    if station.buffer is None:
        return station.capacity - w.jobs(name)
    if station.batch and station.shares:
        return station.buffer + w.on_duty(name) * station.batch[1] - w.jobs(name)
    if station.batch:
        spare = w.on_duty(name) - sum(bool(server.jobs) for server in place.servers)
        return station.buffer + spare * station.batch[1] - len(place.line)
    return station.buffer + (0 if station.is_queue else w.on_duty(name)) - w.jobs(name)


def has_room(w, origin, targets):
    most, limited = w.plant.limit
    is_saturated = origin in w.plant.sources and w.plant.sources[origin].rate is None
    if is_saturated and not any(_wants_job(w, origin, name) for name in targets):
        return False
    others = [name for name in targets if name in w.at and name != origin]
    enters_limit = origin not in limited and any(name in limited for name in others)
    if enters_limit and len(w.whole_jobs(limited)) >= most:
        return False
    return all(places_left(w, origin, name) > 0 for name in others)


def route_of(w, origin, job):
    return w.plant.routes[origin, job.job_class]


def turn_of(origin, route):
    return "join" if route.joins else origin, tuple(link.to for link in route.links)


def candidates(w, origin, job):
    """The numbers of the links that the job could take now, if they had room."""
    route = route_of(w, origin, job)
    if job.pick != UNPICKED:
        return [job.pick]
    if route.policy == "cycle":
        return [w.turns.get(turn_of(origin, route), 0)]
    return [k for k, link in enumerate(route.links) if w.value(link.chance)]


def open_links(w, origin, job):
    links = route_of(w, origin, job).links
    return [k for k in candidates(w, origin, job) if has_room(w, origin, links[k].to)]


def draw(w, origin, job, among=None):
    links = route_of(w, origin, job).links
    among = among or candidates(w, origin, job)
    return job._replace(pick=w.lot(among, [w.value(links[k].chance) for k in among]))


def pick(w, origin, job):
    """The job with its link. Under `first` and `shortest` it has none while none has room."""
    route = route_of(w, origin, job)
    if job.pick != UNPICKED:
        return job
    if not route.policy:
        return draw(w, origin, job)
    if route.policy == "cycle":
        (turn,) = candidates(w, origin, job)
        w.turns[turn_of(origin, route)] = (turn + 1) % len(route.links)
        return job._replace(pick=turn)
    if not (options := open_links(w, origin, job)):
        return job
    if route.policy == "first":
        return job._replace(pick=options[0])
    lengths = [_length(w, origin, link.to[0]) for link in route.links]
    return job._replace(pick=w.best(options, lengths.__getitem__))


def _length(w, origin, name):
    if w.plant.stations[name].kit:
        return sum(part.came_from == origin for part in w.at[name].parts)
    return w.jobs(name) - (name == origin)


def rule_for(w, origin, job):
    links = route_of(w, origin, job).links
    return w.plant.rule_on(origin, links[max(job.pick, 0)])


def _can_fill(plant, name):
    """A closed population may be too small to fill the station, or its limit."""
    station, (most, limited) = plant.stations[name], plant.limit
    places = station.capacity or station.buffer + station.servers * (not station.on_duty)
    return plant.sources or plant.population > min(places, most if name in limited else places)


def pick_early(w, origin, job):
    """The job as it takes its server."""
    if join_queues(w, origin, job):
        return job
    route = route_of(w, origin, job)
    targets = [link for link in route.links if link.to[0] in w.at and link.to != (origin,)]
    early = any(
        w.plant.rule_on(origin, link) == "before_service" and _can_fill(w.plant, link.to[0])
        for link in targets
    )
    return (
        draw(w, origin, job)
        if early and not (route.policy or w.plant.stations[origin].batch)
        else job
    )


def is_paused(w, name, server):
    job = server.jobs[0]
    if join_queues(w, name, job):
        return False
    if w.plant.stations[name].batch:
        return server.doing == "service" and not fits(w, name, server.jobs, "before_service")
    if server.doing != "service" or rule_for(w, name, job) != "before_service":
        return False
    route = route_of(w, name, job)
    undrawn = job.pick == UNPICKED and not route.policy
    return not undrawn and not open_links(w, name, job)


def fits(w, origin, jobs, rule):
    """Whether no job of the batch can find a link with that rule full, whatever they all draw."""
    most, limited = w.plant.limit

    def free(link):
        """The free places of each station and of the limit that the link leads into."""
        names = [name for name in link.to if name in w.at and name != origin]
        found = {name: places_left(w, origin, name) for name in names}
        if origin not in limited and set(names) & set(limited):
            found["the limit"] = most - len(w.whole_jobs(limited))
        return found

    def rivals(*rooms):
        routes = (route_of(w, origin, job) for job in jobs)
        return sum(any(room in free(k) for k in r.links for room in rooms) for r in routes)

    for route in (route_of(w, origin, job) for job in jobs):
        rooms = [free(k) for k in route.links if w.plant.rule_on(origin, k) == rule]
        if route.policy not in ("first", "shortest"):
            if any(n < rivals(room) for one in rooms for room, n in one.items()):
                return False
        elif rooms and all(rooms):
            shared = [one["the limit"] for one in rooms if "the limit" in one][1:]
            together = sum(max(0, min(one.values())) for one in rooms)
            if together < rivals(*(room for one in rooms for room in one)) or any(
                n < rivals("the limit") for n in shared
            ):
                return False
    return True


def snapshot(w):
    """The stations as they are, for the rules that fire with the next step."""
    return _Before(w) if any(rule.on for rule in w.plant.rules) else None


class _Before:
    def __init__(self, w):
        self.jobs = {name: w.jobs(name) for name in w.at}.__getitem__
        self.period = w.period


def happen(w, before, event, name, job):
    """Count the event, and fire the rules that wait for it."""
    w.tally[event, name, job.job_class] += 1
    if (event in ("lost", "abandon") or name == SINK) and not job.spoiled:
        w.tally[f"job {event}", name, job.job_class] += 1
        _spoil(w, job.family[:1])
    for k, rule in enumerate(w.plant.rules):
        if rule.on == (event, name):
            seen = copy(before)
            seen.x = w.x
            if rule.when != 1 and not rule.when.of(seen):
                continue
            if rule.move:
                w.moves_due.append(k)
            else:
                w.x = rule.sets.of(seen)
                w.tally["fire", k, None] += 1


def _spoil(w, family):
    def marked(job):
        return job._replace(spoiled=True) if family and job.family[:1] == family else job

    for place in w.at.values():
        place.line[:] = map(marked, place.line)
        for server in place.servers:
            server.jobs = tuple(map(marked, server.jobs))


def join_line(w, name, job, head=False):
    station, place = w.plant.stations[name], w.at[name]
    line = place.parts if job.came_from else place.line
    line.insert(0 if head or station.discipline == "lcfs" else len(line), job)
    if station.discipline in BY_CLASS and (job.came_from or not station.kit):
        line.sort(key=lambda one: one.job_class)
    line.sort(key=lambda one: one.came_from)


def put(w, origin, name, job):
    station = w.plant.stations[name]
    job = job._replace(patience=0, phase=0, pick=UNPICKED, came_from=origin * bool(station.kit))
    if station.is_queue:
        route = route_of(w, name, job)
        draws = not (route.policy or route.reads_state or name in join_queues(w, name, job)[1:])
        job = draw(w, name, job) if draws else job
    join_line(w, name, job)


def enter(w, before, origin, targets, job):
    if origin in w.plant.sources:
        w.tally["admit", origin, job.job_class] += 1
        job = w.stamp(job, "admit", None)
    if len(targets) > 1:
        job = job._replace(family=(*job.family, w.now()))
    for name in targets:
        happen(w, before, "enter", name, job)
        if name in w.at:
            put(w, origin, name, w.stamp(job, "enter", name))


def changed(route, link, job):
    job = job._replace(family=job.family[:-1]) if route.joins else job
    return job if link.becomes is None else job._replace(job_class=link.becomes)


def go(w, before, origin, job):
    """The job, which is no longer at its origin, takes the link that it has picked."""
    route = route_of(w, origin, job)
    link = route.links[job.pick]
    enter(w, before, origin, link.to, changed(route, link, job))


def lose(w, before, origin, job):
    route = route_of(w, origin, job)
    if job.pick != UNPICKED:
        link = route.links[job.pick]
    else:
        link = route.links[-1] if route.policy == "first" else w.lot(route.links)
    happen(w, before, "lost", link.to[0], changed(route, link, job))


def can_go(w, origin, job):
    return job.pick != UNPICKED and bool(open_links(w, origin, job))


def arrive(w, origin):
    before = snapshot(w)
    job = pick(w, origin, Job(w.plant.sources[origin].job_class))
    (go if can_go(w, origin, job) else lose)(w, before, origin, job)


def join_queues(w, name, job):
    """The queues at the ends of the branches, if the part's branch ends here."""
    route = route_of(w, name, job)
    ends = (
        n
        for (n, c), r in w.plant.routes.items()
        if c == job.job_class and r.joins and r.links == route.links
    )
    return sorted(n for n in ends if route.joins and w.plant.stations[n].is_queue)


def _can_join(w, name, job):
    """Whether the part stands in the first queue of its join, and all its kin in the others."""
    queues, depth = join_queues(w, name, job), len(job.family)
    kin = sorted(n for n in w.at for other in w.present(n) if other.family[:depth] == job.family)
    oldest = next(other for other in w.at[name].line if other.job_class == job.job_class)
    return not queues or (name == queues[0] and kin == queues and job is oldest)


def is_early_part(w, name, job):
    """Whether the part ends at this join, since its job is spoiled or has others."""
    if join_queues(w, name, job):
        return True
    kin = sum(other.family[: len(job.family)] == job.family for other in w.everyone())
    return route_of(w, name, job).joins and (job.spoiled or kin > 1)


def leave_queue(w):
    """Move one job out of a queue, if any can go."""
    able = [(name, k) for name in w.at if (k := _next_in_queue(w, name)) is not None]
    if not able:
        return False

    def rank(one):
        job = w.at[one[0]].line[one[1]]
        ranked = w.plant.stations[one[0]].discipline == "priority"
        ahead = w.at[one[0]].line[: one[1]]
        if ranked:
            return job.job_class + 1, sum(other.job_class == job.job_class for other in ahead)
        return 0, len(ahead)

    name, k = w.best(able, rank)
    before, place = snapshot(w), w.at[name]
    job = place.line[k]
    drawn = route_of(w, name, job).reads_state
    job = draw(w, name, job, open_links(w, name, job)) if drawn else pick(w, name, job)
    del place.line[k]
    if w.plant.stations[name].discipline == "exhaustive":
        place.last = job.job_class
    happen(w, before, "finish", name, job)
    job = w.stamp(job, "begin", name)
    for other in join_queues(w, name, job)[1:]:
        part = next(part for part in w.at[other].line if part.family == job.family)
        w.at[other].line.remove(part)
        happen(w, before, "finish", other, w.stamp(part, "begin", other))
    go(w, before, name, job)
    return True


def _next_in_queue(w, name):
    station, place = w.plant.stations[name], w.at[name]
    if not station.is_queue:
        return None
    line = place.line
    able = [k for k, j in enumerate(line) if _can_join(w, name, j) and open_links(w, name, j)]
    if able and station.discipline == "random":
        return w.lot(able)
    if station.discipline == "exhaustive":
        able.sort(key=lambda k: (line[k].job_class - max(place.last, 0)) % w.plant.classes)
    return able[0] if able else None


def take_kit(w):
    for name, station in w.plant.stations.items():
        place = w.at[name]
        seats = (station.batch or (1, 1))[1]
        if not station.kit or len(place.line) >= w.without_job(name) * seats:
            continue
        bins = {i: [part for part in place.parts if part.came_from == i] for i in station.kit}
        if all(len(bins[i]) >= count for i, count in station.kit.items()):
            firsts = next(iter(bins.values()))
            if station.discipline == "random":
                firsts[0] = w.lot(firsts)
            if station.discipline == "exhaustive":
                firsts.sort(key=lambda j: (j.job_class - max(place.last, 0)) % w.plant.classes)
                place.last = firsts[0].job_class
            kit = [part for i, count in station.kit.items() for part in bins[i][:count]]
            for part in kit:
                place.parts.remove(part)
            for part in kit[1:]:
                w.stamp(part, "begin", name)
            place.line.append(Job(kit[0].job_class, marked=kit[0].marked))
            return True
    return False


def hand_over(w):
    """A saturated source gives one job, if one is wanted."""
    for origin, source in w.plant.sources.items():
        if source.rate is not None:
            continue
        job, before = Job(source.job_class), snapshot(w)
        route = route_of(w, origin, job)
        if not (route.policy or route.reads_state):
            if not w.turns.get((origin,)) and len(route.links) > 1:
                w.turns[origin,] = 1 + draw(w, origin, job).pick
            job = job._replace(pick=w.turns.get((origin,), 1) - 1)
        if able := open_links(w, origin, job):
            job = draw(w, origin, job, able) if route.reads_state else pick(w, origin, job)
            w.turns.pop((origin,), None)
            go(w, before, origin, job)
            return True
    return False


def _wants_job(w, origin, name):
    station, own = w.plant.stations[name], w.plant.sources[origin].job_class
    (least, greatest), classes = station.batch or (1, 1), [j.job_class for j in w.at[name].line]
    if w.has_families(name):
        classes = [c for c in classes if c == own or classes.count(c) >= least]
    return station.is_queue or station.kit or len(classes) < w.without_job(name) * greatest


def can_move(w, rule):
    origin, target = rule.move
    waits = movable(w, origin) or len(_sharing(w, origin)) > w.servers_to_share(origin)
    return bool(waits) and has_room(w, origin, (target,))


def _sharing(w, name):
    is_shared = w.plant.stations[name].shares and not w.plant.stations[name].batch
    return [s for s in w.at[name].servers if is_shared and s.doing == "service"]


def movable(w, name):
    """The jobs in the line, less those that count as busy while a server prepares."""
    station, line = w.plant.stations[name], w.at[name].line
    preparing = sum(server.ready >= station.startup for server in w.free(name))
    return line[preparing:] if station.prepares_for_jobs else line


def fire(w, rule):
    before = snapshot(w)
    if rule.sets:
        w.x = rule.sets.of(w)
    if rule.move:
        origin, target = rule.move
        line, k = w.at[origin].line, -1
        if w.plant.stations[origin].discipline in ("random", "exhaustive"):
            drawn = w.lot(job.job_class for job in line)
            k = max(k for k, job in enumerate(line) if job.job_class == drawn)
        if sharing := _sharing(w, origin):
            w.at[origin].servers.remove(server := w.lot(sharing))
        job = server.jobs[0] if sharing else line.pop(k)
        w.tally["moved", origin, job.job_class] += 1
        enter(w, before, origin, (target,), job)
