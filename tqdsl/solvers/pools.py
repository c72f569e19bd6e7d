"""Pools: the stations among which `first` or `shortest` picks.

The traffic equations cannot tell how a pool's jobs are split, but they do tell how many there are.
"""

from __future__ import annotations

from tqdsl.model.graph_search import connected_components
from tqdsl.model.network import POOLING, Link, Network


def enters_pool(network: Network, link: Link) -> bool:
    """Whether `link` is one of some alternatives that all lead to other stations."""
    targets = (way.target for way in network.alternatives(link))
    return link.policy in POOLING and {None, link.origin}.isdisjoint(targets)


def pools_of(network: Network) -> dict[str, tuple[str, ...]]:
    """For each station in a pool, all that share jobs with it, directly or not."""
    choices: dict[str, list[tuple[str, str]]] = {}
    for link in network.links:
        if link.target and enters_pool(network, link):
            choices.setdefault(link.target, []).append((link.origin, link.job_class))
    return {name: tuple(pool) for pool in connected_components(choices) for name in pool}


def go_on_alike(network: Network, pool: tuple[str, ...]) -> bool:
    """Whether it makes no difference to later stations at which member a job was served."""
    ways = {
        tuple(
            (link.job_class, link.end, link.probability, link.policy, link.blocking)
            for job_class in network.stations[name].service
            for link in network.links_from(name, job_class)
        )
        for name in pool
    }
    return len(ways) == 1
