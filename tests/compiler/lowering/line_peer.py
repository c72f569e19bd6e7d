"""LINE's exact chain for the models of `test_against_line.py`. It prints their figures as JSON."""

import json

import line_solver as ls


def loop(jobs, queues):
    model = ls.Network("loop")
    think = ls.Delay(model, "T")
    stations = [ls.Queue(model, name, ls.SchedStrategy.FCFS) for name in queues]
    return model, think, stations, ls.ClosedClass(model, "X", jobs, think)


def serve(job_class, stations, rates):
    for station, rate in zip(stations, rates, strict=True):
        station.setService(job_class, ls.Exp(rate))


def routed_by(strategy):
    model, think, stations, jobs = loop(4, "AB")
    serve(jobs, [think, *stations], [1, 2, 1])
    for station in stations:
        model.addLink(think, station)
        model.addLink(station, think)
    think.setRouting(jobs, strategy)
    return model


def switching():
    model, think, (desk,), first = loop(3, "A")
    second, routes = ls.ClosedClass(model, "Y", 0, think), model.initRoutingMatrix()
    for job_class, rate in ((first, 2), (second, 5)):
        serve(job_class, [think, desk], [1, rate])
        routes.set(job_class, job_class, think, desk, 1.0)
    for before, after, chance in ((first, second, 0.3), (first, first, 0.7), (second, first, 1.0)):
        routes.set(before, after, desk, think, chance)
    model.link(routes)
    return model


def forking():
    model, think, stations, jobs = loop(2, "AB")
    fork = ls.Fork(model, "Fork")
    join = ls.Join(model, "Join", fork)
    serve(jobs, [think, *stations], [1, 2, 3])
    routes = model.initRoutingMatrix()
    branches = [link for station in stations for link in ((fork, station), (station, join))]
    for origin, target in [(think, fork), *branches, (join, think)]:
        routes.set(jobs, jobs, origin, target, 1.0)
    model.link(routes)
    return model


def figures(model):
    table = ls.CTMC(model).getAvgTable()
    columns = (list(table[name]) for name in ("Station", "JobClass", "QLen", "Tput"))
    return [list(row) for row in zip(*columns, strict=True) if row[0] != "Join"]


if __name__ == "__main__":
    models = {
        "shortest": routed_by(ls.RoutingStrategy.JSQ),
        "cycle": routed_by(ls.RoutingStrategy.RROBIN),
        "switching": switching(),
        "fork": forking(),
    }
    print(json.dumps({name: figures(model) for name, model in models.items()}))
