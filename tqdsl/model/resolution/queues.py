"""What a queue's routes may not do."""

from __future__ import annotations

from tqdsl.model.graph_search import topological_order
from tqdsl.model.network import Network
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
