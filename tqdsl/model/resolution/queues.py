"""What a queue's routes may not do."""

from __future__ import annotations

from tqdsl.model.expressions.tree import is_constant
from tqdsl.model.graph_search import topological_order
from tqdsl.model.network import Link, Network
from tqdsl.model.resolution.scope import Scope


def check_queues(scope: Scope, network: Network) -> None:
    queues = {name for name, station in network.stations.items() if station.is_queue}
    leaving = [link for link in network.links if link.origin in queues]
    onward = {
        q: [k.target for k in leaving if k.origin == q and k.target in queues] for q in queues
    }
    if cycle := topological_order({q: [*filter(None, onward[q])] for q in sorted(queues)})[1]:
        cause = f"jobs would go round {' -> '.join(cycle)} without end, since a queue takes no time"
        mend = "A job stays in a queue by itself while it has no room. Put a station in the loop."
        scope.note(cause, mend, network.stations[cycle[0]].place)
    saturated = {(s.name, s.job_class) for s in network.sources if s.arrivals is None}
    drawing = {k.target for k in network.links if (k.origin, k.job_class) in saturated}
    for name in sorted(queues & drawing):
        cause = f"a saturated source hands its jobs to servers, and the queue {name} has none"
        mend = "Let it feed a station: its jobs wait in the source."
        scope.note(cause, mend, network.stations[name].place)
    for link in leaving:
        switches = {other.becomes for other in network.links_from(link.origin, link.job_class)}
        is_counted = link.target in (None, *queues, *drawing) or (
            link.becomes and len(switches) > 1
        )
        if is_counted and not _has_fixed_share(network, link):
            cause = (
                f"the share of the jobs that go from the queue {link.origin} to {link.end} "
                "depends on the state or on their patience, so their rate cannot be counted"
            )
            mend = f"Make this choice on the route into {link.origin}, or after a station."
            scope.note(cause, mend, link.place)


def _has_fixed_share(network: Network, link: Link) -> bool:
    """Whether the link's probability is its share of the jobs that move on from its queue."""
    links = network.links_from(link.origin, link.job_class)
    if link.policy in ("first", "shortest") or not all(is_constant(k.probability) for k in links):
        return False
    queue = network.stations[link.origin]
    if link.policy == "cycle":
        return len(queue.service) == 1
    return len(links) == 1 or not queue.patience
