"""How servers take jobs, get units of resources, finish, and lose their jobs again."""

from collections import Counter

from tests.compiler.lowering.job_level import routing
from tests.compiler.lowering.job_level.world import UNPICKED, Server


def services_waiting(w, name):
    """How many services could begin, given servers."""
    least, greatest = w.plant.stations[name].batch or (1, 1)
    lengths = Counter(job.job_class * w.has_families(name) for job in w.at[name].line).values()
    return sum(n // greatest + (n % greatest >= least) for n in lengths)


def usable(w, name):
    station = w.plant.stations[name]
    return [s for s in w.free(name) if s.ready == station.startup + station.prepare]


def has_setups(w, name):
    visitors = sum(origin == name for origin, _ in w.plant.routes)
    return bool(w.plant.stations[name].setup) and visitors > 1


def asks_first(w, name):
    """Whether a server needs its unit before it takes a job."""
    return "service" in w.plant.stations[name].uses and not has_setups(w, name)


def take_jobs(w):
    for name, station in w.plant.stations.items():
        place = w.at[name]
        if station.shares:
            while services_waiting(w, name):
                place.servers.append(Server())
                seat(w, name, place.servers[-1], _load(w, name, place.line.pop(0)))
        elif not station.is_queue and not asks_first(w, name):
            while services_waiting(w, name) and usable(w, name):
                take_next(w, name)


def take_next(w, name, units=()):
    station, line = w.plant.stations[name], w.at[name].line
    tools = [s for s in w.at[name].servers if not s.jobs]
    least = station.batch[0] if station.batch and w.has_families(name) else 1
    able = [j for j in line if sum(other.job_class == j.job_class for other in line) >= least]
    discipline = "fcfs" if station.kit else station.discipline
    if discipline == "exhaustive":

        def steps(tool, job):
            return (job.job_class - max(tool.last, 0)) % w.plant.classes

        tool = w.best(tools, lambda s: 0.5 if s.last < 0 else min(steps(s, j) for j in able))
        job = min(able, key=lambda job: steps(tool, job))
        line.remove(job)
    else:
        places = [k for k, job in enumerate(line) if job in able]
        job = line.pop(w.lot(places) if discipline == "random" else places[0])
        tool = w.best(tools, lambda s: (s.last != job.job_class, s.last >= 0))
    server = tool if tool in usable(w, name) else usable(w, name)[0]
    server.last, tool.last, server.units = tool.last, server.last, units
    seat(w, name, server, _load(w, name, job))


def _load(w, name, first):
    """The jobs that are served together with the first."""
    station, line, jobs = w.plant.stations[name], w.at[name].line, [first]
    by_lot = station.discipline == "random" and not station.kit
    while station.batch and len(jobs) < station.batch[1]:
        mixes = not w.has_families(name)
        places = [k for k, job in enumerate(line) if mixes or job.job_class == first.job_class]
        if not places:
            break
        jobs.append(line.pop(w.lot(places) if by_lot else places[0]))
    return jobs[::-1] if station.discipline == "lcfs" and not station.kit else jobs


def seat(w, name, server, jobs):
    station, job_class = w.plant.stations[name], jobs[0].job_class
    server.jobs = tuple(sorted(jobs, key=lambda job: job.job_class))
    server.jobs = tuple(routing.pick_early(w, name, j._replace(patience=0)) for j in server.jobs)
    if job_class in station.setup and server.last not in (-1, job_class):
        server.doing = "setup"
    else:
        after_setup(w, name, server)
    if station.setup or (station.discipline == "exhaustive" and not station.kit):
        server.last = job_class


def after_setup(w, name, server):
    station = w.plant.stations[name]
    uses = station.uses
    if "setup" in server.units:
        server.units = ("service",) * (
            uses["setup"] == uses.get("service") or len(server.units) > 1
        )
    if "service" in uses and not server.units and not station.shares:
        server.doing = "asking"
    else:
        begin(w, name, server)


def begin(w, name, server):
    server.doing = "service"
    server.jobs = tuple(w.stamp(job, "begin", name) for job in server.jobs)


def preempt(w):
    for name, station in w.plant.stations.items():
        line = w.at[name].line
        if station.discipline != "preemptive" or not line:
            continue
        if station.batch:
            if _preempt_batch(w, name):
                return True
            continue
        worse = [s for s in _interruptible(w, name) if s.jobs[0].job_class > line[0].job_class]
        if worse:
            server = w.best(worse, lambda s: -s.jobs[0].job_class)
            job = line.pop(0)
            routing.join_line(w, name, server.jobs[0]._replace(pick=UNPICKED), head=True)
            seat(w, name, server, [job])
            return True
    return False


def _preempt_batch(w, name):
    place, least = w.at[name], w.plant.stations[name].batch[0]
    able = [c for c, n in Counter(job.job_class for job in place.line).items() if n >= least]
    worse = [s for s in _interruptible(w, name) if able and s.jobs[0].job_class > min(able)]
    worse = [s for s in worse if s.doing == "service"]
    if not worse or sum(bool(s.jobs or s.repair) for s in place.servers) > w.on_duty(name):
        return False
    server = w.best(worse, lambda s: -s.jobs[0].job_class)
    for job in reversed(server.jobs):
        routing.join_line(w, name, job._replace(phase=0), head=True)
    first = next(job for job in place.line if job.job_class == min(able))
    place.line.remove(first)
    seat(w, name, server, _load(w, name, first))
    return True


def _interruptible(w, name):
    return [s for s in w.at[name].servers if s.doing in ("service", "asking") and not s.repair]


def take_server_away(w):
    for name, station in w.plant.stations.items():
        if station.shares or station.batch:
            continue
        in_use = sum(bool(s.jobs or s.repair) for s in w.at[name].servers)
        if in_use > w.on_duty(name) and (servers := _interruptible(w, name)):
            ranked = station.discipline == "preemptive"
            server = w.best(servers, lambda s, ranked=ranked: -s.jobs[0].job_class * ranked)
            (job,) = server.jobs
            phase = job.phase if ranked and job.job_class else 0
            routing.join_line(w, name, job._replace(pick=UNPICKED, phase=phase), head=True)
            server.units, server.asked_at, server.ready = (), 0, 0
            vacate(w, name, server)
            return True
    return False


def vacate(w, name, server):
    station = w.plant.stations[name]
    server.jobs, server.doing, server.held_since = (), "", 0
    server.ready = min(server.ready, station.startup)
    w.at[name].on -= bool(station.shares and station.startup and server.repair)
    if station.shares and not server.repair:
        w.at[name].servers.remove(server)


def lacks(w, name, server):
    """The kind of work for which the server still needs a unit, if any."""
    uses = w.plant.stations[name].uses
    work = "repair" if server.repair else {"asking": "service"}.get(server.doing, server.doing)
    if server.doing in ("service", "") and not server.repair:
        return None
    return work if work in uses and uses[work] not in map(uses.get, server.units) else None


def units_held(w, pool):
    return sum(
        station.uses.get(work) == pool
        for name, station in w.plant.stations.items()
        for works in (["service"] * w.at[name].units, *(s.units for s in w.at[name].servers))
        for work in works
    )


def requests(w):
    """Each as (moment, resource, station, the server or None for any free one)."""
    found = []
    for name, station in w.plant.stations.items():
        found += [(at, station.uses["service"], name, None) for at in w.at[name].asked_at]
        askers = [s for s in w.at[name].servers if s.asked_at]
        found += [(s.asked_at, station.uses[lacks(w, name, s)], name, s) for s in askers]
    return sorted(found, key=lambda request: request[0])


def sharers(w, name, before=None):
    """Under ps: the services under way, and how many real servers they could use."""
    unfinished = [s for s in w.at[name].servers if s.doing == "service"]
    return unfinished, min(len(unfinished), w.servers_to_share(name, before))


def _has_way_on(w, name):
    place = w.at[name]
    jobs = [*place.line, *(job for s in place.servers if s.doing != "held" for job in s.jobs)]
    return any(
        w.plant.rule_on(name, link) != "before_service" or routing.has_room(w, name, link.to)
        for job in jobs
        for link in routing.route_of(w, name, job).links
    )


def _new_requests(w, name):
    """Withdraw what is no longer needed, and list the servers that have yet to ask."""
    station, place, way_on, wanted = w.plant.stations[name], w.at[name], _has_way_on(w, name), 0
    if station.shares and "service" in station.uses:
        place.units = min(place.units, sharers(w, name, "unit")[1])
        wanted = sharers(w, name, "unit")[1] - place.units
    elif asks_first(w, name):
        wanted = min(services_waiting(w, name), len(usable(w, name)))
    del place.asked_at[wanted * way_on :]
    new = [None] * (wanted * way_on - len(place.asked_at))
    for server in place.servers:
        work = lacks(w, name, server)
        if not work or (work == "service" and not way_on):
            server.asked_at = 0
        elif not server.asked_at:
            new.append(server)
    return new


def share_resources(w):
    """Make the requests of this instant, and grant one if a unit is free."""
    users = [name for name, station in w.plant.stations.items() if station.uses]
    new = [(name, server) for name in users for server in _new_requests(w, name)]

    def asks_last(request):
        name, server = request
        uses = w.plant.stations[name].uses
        work = lacks(w, name, server) if server else "service"
        return name == w.just_finished and uses[work] == uses.get("service")

    while new:
        name, server = w.best(new, asks_last)
        new.remove((name, server))
        if server:
            server.asked_at = w.now()
        else:
            w.at[name].asked_at.append(w.now())
    for moment, pool, name, server in requests(w):
        if units_held(w, pool) < w.plant.resources[pool]:
            _grant(w, moment, name, server)
            return True
    return False


def _grant(w, moment, name, server):
    if server:
        server.units, server.asked_at = (*server.units, lacks(w, name, server)), 0
        if server.doing == "asking" and not server.repair:
            begin(w, name, server)
        return
    w.at[name].asked_at.remove(moment)
    if w.plant.stations[name].shares:
        w.at[name].units += 1
    else:
        take_next(w, name, ("service",))


def switch_servers(w):
    """Turn off the servers that have no job to wait for, and start those that are needed.

    One that is off duty loses its readiness, and a job whose server prepares has waited its last.
    """
    for name, station in w.plant.stations.items():
        place = w.at[name]
        if station.startup:
            needed = (_switch_shared if station.shares else _switch_own)(w, name)
            place.starting = [*place.starting, *[0] * needed][:needed]
        place.ready = min(place.ready, w.servers_to_share(name, "prepare"))
        for server in place.servers:
            server.ready *= bool(server.jobs) or server in w.free(name)
        for k in range(len(place.line) - len(routing.movable(w, name))):
            place.line[k] = w.stamp(place.line[k], "begin", name)


def _switch_shared(w, name):
    place = w.at[name]
    wanted = sharers(w, name, "startup")[1] + sum(s.held_since > 0 for s in place.servers)
    place.on = min(place.on, wanted)
    return wanted - place.on


def _switch_own(w, name):
    free, wanted = w.free(name), services_waiting(w, name)
    for server in free[wanted:]:
        server.ready = 0
    return sum(not server.ready for server in free[:wanted])


def finish(w, name, server):
    if _must_repeat(w, name, server):
        fresh = (job._replace(phase=0, pick=UNPICKED) for job in server.jobs)
        server.jobs = tuple(routing.pick_early(w, name, job) for job in fresh)
        return
    w.just_finished, server.units = name, ()
    w.at[name].units = max(0, w.at[name].units - 1)
    w.at[name].ready = max(0, w.at[name].ready - 1)
    left, stay = list(server.jobs), []
    while left:
        drawn = w.lot(job.job_class for job in left)
        job = left.pop([job.job_class for job in left].index(drawn))
        before, early = routing.snapshot(w), routing.is_early_part(w, name, job)
        job = job if early else routing.pick(w, name, job)
        goes = not early and routing.can_go(w, name, job)
        held = not early and not goes and routing.rule_for(w, name, job) != "loss"
        stay += [job._replace(phase=0)] * held
        server.jobs = (*stay, *left)
        routing.happen(w, before, "finish", name, job)
        if not early and not held:
            (routing.go if goes else routing.lose)(w, before, name, job)
    if stay:
        server.doing, server.held_since = "held", w.now()
    else:
        vacate(w, name, server)


def _must_repeat(w, name, server):
    if w.plant.stations[name].batch:
        return not routing.fits(w, name, server.jobs, "repeat")
    if routing.is_early_part(w, name, *server.jobs):
        return False
    server.jobs = (job := routing.pick(w, name, *server.jobs),)
    return routing.rule_for(w, name, job) == "repeat" and not routing.open_links(w, name, job)


def release(w):
    """Let the job go that has been held longest among those with room."""
    held = [(s, name) for name, place in w.at.items() for s in place.servers if s.held_since]
    for server, name in sorted(held, key=lambda one: one[0].held_since):
        for k, job in enumerate(server.jobs):
            if routing.open_links(w, name, job):
                before, job = routing.snapshot(w), routing.pick(w, name, job)
                server.jobs = server.jobs[:k] + server.jobs[k + 1 :]
                if not server.jobs:
                    vacate(w, name, server)
                routing.go(w, before, name, job)
                return True
    return False
