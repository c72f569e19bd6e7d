"""One description of an after_service network, for tqdsl and for Ciw."""

import math
from typing import NamedTuple

import numpy as np


class Node(NamedTuple):
    """`routes` gives the share that goes on to each node, counted from 0. The rest leaves.

    The service is Erlang, unless `law` names one of LAWS. Waiting jobs give up after `patience`.
    """

    arrivals: float
    mean: float
    phases: int
    servers: int
    buffer: int
    routes: dict
    law: str = ""
    patience: float = 0


# For a mean m: our spelling, and the class and arguments of Ciw's.
LAWS = {
    "deterministic": lambda m: (f"deterministic({m})", "Deterministic", (m,)),
    "uniform": lambda m: (f"uniform({m / 2}, {1.5 * m})", "Uniform", (m / 2, 1.5 * m)),
    "triangular": lambda m: (f"triangular(0, {m}, {2 * m})", "Triangular", (0, m, 2 * m)),
    "lognormal": lambda m: (
        f"lognormal(mean {m}, cv 0.75)",
        "Lognormal",
        (math.log(m / 1.25), math.sqrt(math.log(1.25**2))),
    ),
    "gamma": lambda m: (f"gamma(mean {m}, cv 1.25)", "Gamma", (0.64, m / 0.64)),
}


def as_text(nodes):
    text = ["blocking after_service"]
    for n, node in enumerate(nodes):
        service = f"service erlang({node.phases}, {node.mean})"
        service = f"service {LAWS[node.law](node.mean)[0]}" if node.law else service
        service += f"; patience deterministic({node.patience})" * bool(node.patience)
        text.append(f"station N{n} {{ {service}; servers {node.servers}; buffer {node.buffer} }}")
        shares = "".join(f"N{to}: {share}, " for to, share in node.routes.items())
        text.append(f"route N{n} -> {{ {shares}exit: {1 - sum(node.routes.values())} }}")
        if node.arrivals:
            text.append(f"source S{n} {{ rate {node.arrivals} }}; route S{n} -> N{n}")
    return "\n".join(text)


def ciw_services(nodes, until, seed=0):
    """The record of each service in a run of Ciw."""
    import ciw

    def service(node):
        if node.law:
            _, name, arguments = LAWS[node.law](node.mean)
            return getattr(ciw.dists, name)(*arguments)
        if node.phases == 1:
            return ciw.dists.Exponential(1 / node.mean)
        return ciw.dists.Gamma(node.phases, node.mean / node.phases)

    network = ciw.create_network(
        arrival_distributions=[
            ciw.dists.Exponential(n.arrivals) if n.arrivals else None for n in nodes
        ],
        service_distributions=[service(node) for node in nodes],
        number_of_servers=[node.servers for node in nodes],
        queue_capacities=[node.buffer for node in nodes],
        routing=[[float(node.routes.get(to, 0)) for to in range(len(nodes))] for node in nodes],
        reneging_time_distributions=[
            ciw.dists.Deterministic(n.patience) if n.patience else None for n in nodes
        ],
    )
    ciw.seed(seed)
    run = ciw.Simulation(network)
    run.simulate_until_max_time(until)
    return run.get_all_records(only=["service"])


def batch_means(values, batches=20):
    """The mean of a correlated series past its first batch, and its standard error."""
    means = [np.mean(part) for part in np.array_split(np.asarray(values, dtype=float), batches + 1)]
    return np.mean(means[1:]), np.std(means[1:], ddof=1) / np.sqrt(batches)
