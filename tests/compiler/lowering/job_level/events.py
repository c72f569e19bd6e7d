"""What takes time, and what follows it in the same instant."""

from tests.compiler.lowering.job_level import plant, routing, serving
from tests.compiler.lowering.job_level.world import Job, Server


class EndlessInstant(Exception):
    """Steps that take no time go on for ever."""


def settle(w):
    for _ in range(200):
        if serving.release(w) or routing.leave_queue(w):
            continue
        if routing.hand_over(w) or routing.take_kit(w):
            continue
        serving.take_jobs(w)
        if serving.share_resources(w) or serving.preempt(w):
            continue
        if not (_instant_rule(w) or serving.take_server_away(w)):
            return serving.switch_servers(w)
    raise EndlessInstant


def _enabled(w, rule):
    return w.value(rule.when) and (not rule.move or routing.can_move(w, rule))


def _instant_rule(w):
    while w.moves_due:
        rule = w.plant.rules[k := w.moves_due.pop(0)]
        if routing.can_move(w, rule):
            w.tally["fire", k, None] += 1
            routing.fire(w, rule)
            return True
    rules = [rule for rule in w.plant.rules if not rule.on and not rule.rate and _enabled(w, rule)]
    if rules:
        routing.fire(w, w.lot(rules))
    return bool(rules)


def start(w):
    left = w.plant.population
    for name, station in w.plant.stations.items():
        # Under lcfs each job goes to the head of the line, and the first class is to be there.
        for job_class in station.start[:: -1 if station.discipline == "lcfs" else 1]:
            routing.put(w, "", name, Job(job_class))
        while left and (name, 0) in w.plant.routes and _fits_at_start(w, name):
            routing.put(w, "", name, Job(0))
            left -= 1


def _fits_at_start(w, name):
    """A buffer has the places of all servers beside it, be they on duty or not."""
    station, (most, limited) = w.plant.stations[name], w.plant.limit
    seats = station.servers * (station.batch or (1, 1))[1]
    has_place = w.jobs(name) < (station.capacity or station.buffer + seats)
    return has_place and (name not in limited or len(w.everyone(limited)) < most)


def next_period(w):
    w.period = (w.period + 1) % len(plant.PERIODS)


def timed(w):
    """Each as (rate, function, its arguments after the world)."""
    for name, source in w.plant.sources.items():
        if source.rate is not None:
            yield w.value(source.rate), _group, (name,)
    for rule in w.plant.rules:
        if rule.rate and _enabled(w, rule):
            yield rule.rate, routing.fire, (rule,)
    for name, station in w.plant.stations.items():
        place = w.at[name]
        waiting = place.parts if station.kit else place.line
        may_leave = waiting if station.kit else routing.movable(w, name)
        for k in range(len(waiting) - len(may_leave), len(waiting)):
            if waiting[k].job_class in station.impatient:
                yield station.stages / plant.PATIENCE, _lose_patience, (name, k)
        for k in range(len(place.starting)):
            yield station.stages / plant.STARTUP, _start_up, (name, k)
        for k, server in enumerate(place.servers):
            yield from ((rate, step, (name, k)) for rate, step in _of_server(w, name, server))
        if _is_shared(station) and station.fails:
            yield _exposed(w, name) * station.life_stages / plant.LIFE, _wear_shared, (name,)
        if station.shares and station.prepare:
            preparing = w.servers_to_share(name, "prepare") - place.ready
            yield preparing / plant.PREPARE, _prepare_shared, (name,)


def _is_shared(station):
    return station.shares and station.on_duty != "infinite"


def _exposed(w, name):
    """Under ps, the number of real servers that can fail."""
    servers = w.at[name].servers
    if w.plant.stations[name].fails == "any_time":
        return w.servers_to_share(name, "startup") + len(_held_and_up(w, name))
    serving_now = (s for s in servers if s.doing == "service")
    return share(w, name) * sum(not routing.is_paused(w, name, s) for s in serving_now)


def _held_and_up(w, name):
    return [server for server in w.at[name].servers if server.held_since and not server.repair]


def share(w, name):
    """The part of a server that a job in service has."""
    station = w.plant.stations[name]
    if not station.shares:
        return 1
    unfinished, servers = serving.sharers(w, name)
    return servers / max(len(unfinished), 1)


def _of_server(w, name, server):
    station = w.plant.stations[name]
    if serving.lacks(w, name, server):
        return
    if server.repair:
        yield station.stages / plant.REPAIR, _repair
        return
    if server.doing == "setup":
        yield station.stages / plant.SETUP, _set_up
        return
    works = server.doing == "service" and not routing.is_paused(w, name, server)
    on_duty = server.jobs or server in w.free(name)
    if works:
        rate = min(station.rates[job.job_class] for job in server.jobs)
        yield rate * w.value(station.speed) * station.phases * share(w, name), _work
    if _is_shared(station):
        can_give_up = server.doing == "service" and not (station.batch or station.kit)
        if can_give_up and server.jobs[0].job_class in station.impatient:
            yield station.stages / plant.PATIENCE, _give_up_service
    elif (station.fails and works) or (station.fails == "any_time" and on_duty):
        yield station.life_stages / plant.LIFE, _wear
    if station.prepare and server in w.free(name) and server.ready == station.startup:
        yield 1 / plant.PREPARE, _prepare


def _group(w, name):
    groups = w.plant.sources[name].groups
    for _ in range(w.lot(groups, list(groups.values()))):
        routing.arrive(w, name)


def _lose_patience(w, name, k):
    station = w.plant.stations[name]
    waiting = w.at[name].parts if station.kit else w.at[name].line
    if waiting[k].patience + 1 < station.stages:
        waiting[k] = waiting[k]._replace(patience=waiting[k].patience + 1)
    else:
        before = routing.snapshot(w)
        routing.happen(w, before, "abandon", name, waiting.pop(k))


def _give_up_service(w, name, k):
    server = w.at[name].servers[k]
    (job,) = server.jobs
    if job.patience + 1 < w.plant.stations[name].stages:
        server.jobs = (job._replace(patience=job.patience + 1),)
    else:
        before = routing.snapshot(w)
        serving.vacate(w, name, server)
        routing.happen(w, before, "abandon", name, job._replace(patience=0))


def _start_up(w, name, k):
    starting = w.at[name].starting
    starting[k] += 1
    if starting[k] == w.plant.stations[name].stages:
        del starting[k]
        if w.plant.stations[name].shares:
            w.at[name].on += 1
        else:
            w.free(name)[-1].ready = 1


def _prepare(w, name, k):
    w.at[name].servers[k].ready += 1


def _prepare_shared(w, name):
    w.at[name].ready += 1


def _set_up(w, name, k):
    server = w.at[name].servers[k]
    server.stage = (server.stage + 1) % w.plant.stations[name].stages
    if not server.stage:
        serving.after_setup(w, name, server)


def _wear(w, name, k):
    server = w.at[name].servers[k]
    server.wear = (server.wear + 1) % w.plant.stations[name].life_stages
    server.repair = int(not server.wear)


def _wear_shared(w, name):
    place = w.at[name]
    place.wear = (place.wear + 1) % w.plant.stations[name].life_stages
    if place.wear:
        return
    # The servers are numbered from the readiest, and one that works is among those.
    number, held = 0, _held_and_up(w, name)
    if w.plant.stations[name].fails == "any_time":
        number = w.lot(range(-len(held), w.servers_to_share(name, "startup")))
    if number < 0:
        held[number].repair = 1
        return
    place.on -= number < place.on - sum(s.held_since > 0 for s in place.servers)
    place.ready -= number < place.ready
    place.units -= number < place.units
    place.servers.append(Server(repair=1))


def _repair(w, name, k):
    server = w.at[name].servers[k]
    server.repair = (server.repair + 1) % (w.plant.stations[name].stages + 1)
    if not server.repair:
        server.units = tuple(work for work in server.units if work != "repair")
        if _is_shared(w.plant.stations[name]) and not server.jobs:
            w.at[name].servers.remove(server)


def _work(w, name, k):
    server = w.at[name].servers[k]
    if server.jobs[0].phase + 1 < w.plant.stations[name].phases:
        server.jobs = tuple(job._replace(phase=job.phase + 1) for job in server.jobs)
    else:
        serving.finish(w, name, server)
