"""A network, or its chain, as a labelled graph; and that graph as DOT or GraphML."""

from __future__ import annotations

import io
import re
from collections import defaultdict
from collections.abc import Mapping

import networkx as nx

from tqdsl.compiler.statespace.chain import Chain
from tqdsl.model.expressions.tree import ONE, is_constant
from tqdsl.model.network import Link, Network
from tqdsl.model.resources import WORK
from tqdsl.output.graphs.notes import caption, resource_note, source_note, station_note
from tqdsl.output.graphs.state_grid import places_of
from tqdsl.output.text.amounts import amount
from tqdsl.output.text.expressions import spelled_out
from tqdsl.output.text.tables import number

_MOST_PINNED, _LONGEST_LABEL = 300, 20
_SHAPES = {
    "source": "cds",
    "station": "box",
    "queue": "box3d",
    "sink": "invhouse",
    "fork": "diamond",
    "resource": "hexagon",
    "exit": "plaintext",
    "state": "ellipse",
    "more": "plaintext",
}


def network_graph(network: Network) -> nx.MultiDiGraph:
    """Nodes have a `kind`, a `label` and a `note`. Edges have a `label`, and `blocking` if any.

    Each station has an exit of its own. A class with visit counts is drawn as a star from its
    reference station. The graph may have a `caption`.
    """
    graph = nx.MultiDiGraph(caption=words) if (words := caption(network)) else nx.MultiDiGraph()
    for name in dict.fromkeys(source.name for source in network.sources):
        label = network.labels.get(name, name)
        graph.add_node(name, kind="source", label=label, note=source_note(network, name))
    for name, station in network.stations.items():
        kind, label = "queue" if station.is_queue else "station", network.labels.get(name, name)
        graph.add_node(name, kind=kind, label=label, note=station_note(network, station))
        if network.limits_on(name):
            graph.nodes[name]["limited"] = True
    for name in network.sinks:
        graph.add_node(name, kind="sink", label=network.labels.get(name, name), note="")
    links: dict[tuple[str, str | None], list[Link]] = {}
    for link in network.links:
        if link.fork or link.joins:
            _add_fork(graph, link)
        origin = f"join of {link.joins}" if link.joins else link.origin
        if not link.joins or link.origin == _first_end(network, link):
            target = str(link.fork) if link.fork else link.target or link.sink
            links.setdefault((origin, target), []).append(link)
    for (origin, target), parallel in links.items():
        if target is None:
            target = f"exit of {origin}"
            graph.add_node(target, kind="exit", label="exit", note="")
        rules = {k.blocking for k in parallel if k.blocking and network.can_refuse(k)}
        blocking = {"blocking": rules.pop()} if rules else {}
        graph.add_edge(origin, target, label=_link_label(network, parallel), **blocking)
    for rule, move in network.moves:
        if (end := move.target or move.sink) is None:
            graph.add_node(end := f"exit of {move.origin}", kind="exit", label="exit", note="")
        graph.add_edge(move.origin, end, label=rule.name)
    _add_visits(graph, network)
    _add_resources(graph, network)
    return graph


def _add_fork(graph: nx.MultiDiGraph, link: Link) -> None:
    """A node at which the branches part, and one at which they meet."""
    edges = []
    if link.fork:
        graph.add_node(str(link.fork), kind="fork", label="fork", note="")
        edges += [(str(link.fork), head) for head in link.fork.heads]
    if link.joins:
        graph.add_node(f"join of {link.joins}", kind="fork", label="join", note="")
        edges.append((link.origin, f"join of {link.joins}"))
    graph.add_edges_from([edge for edge in edges if not graph.has_edge(*edge)], label="")


def _first_end(network: Network, link: Link) -> str:
    """All the branches of a fork go on alike, so the links of one stand for them."""
    return next(other.origin for other in network.links if other.joins == link.joins)


def _add_resources(graph: nx.MultiDiGraph, network: Network) -> None:
    """Work that is the same at all its stations is named once, in the resource's own note."""
    for name, resource in network.resources.items():
        work = {
            station.name: ", ".join(noun for noun, f in WORK.items() if getattr(station, f) == name)
            for station in network.stations.values()
            if name in station.resources
        }
        kinds, note = set(work.values()), resource_note(network, resource)
        note += f"\nfor {min(kinds)}" if len(kinds) == 1 else ""
        graph.add_node(name, kind="resource", label=network.labels.get(name, name), note=note)
        for station, words in work.items():
            graph.add_edge(name, station, label=words * (len(kinds) > 1), uses=True)


def _add_visits(graph: nx.MultiDiGraph, network: Network) -> None:
    counts: dict[tuple[str | None, str], list[str]] = defaultdict(list)
    for jobs in network.classes.values():
        for name, count in (jobs.visits or {}).items():
            if name != jobs.reference:
                counts[jobs.reference, name].append(f"{jobs.name} ×{amount(count)}")
    for (reference, name), words in counts.items():
        graph.add_edge(reference, name, label=_abridged(words), visits=True)


def _abridged(words: list[str]) -> str:
    return ", ".join(words) if len(words) <= 2 else f"{len(words)} classes"


def _share(network: Network, link: Link) -> str:
    """How a job comes to take `link`, and the class that it changes into."""
    if link.policy == "first":
        rank = network.alternatives(link).index(link)
        words = f"choice {rank + 1}" if rank else "first"
    elif link.policy:
        words = link.policy
    elif not is_constant(link.probability):
        words = spelled_out(link.probability, lambda value: number(value, 3)) or "by state"
        words = words if len(words) <= _LONGEST_LABEL else "by state"
    else:
        words = "" if link.probability == ONE else amount(link.probability, 3)
    return f"{words} as {link.becomes}".strip() if link.becomes else words


def _link_label(network: Network, links: list[Link]) -> str:
    shares = [_share(network, link) for link in links]
    station = network.stations.get(links[0].origin)
    if len(set(shares)) == 1 and len(links) >= len(station.service if station else links):
        return shares[0]
    words = [f"{k.job_class} {share}".strip() for k, share in zip(links, shares, strict=True)]
    return _abridged(words)


def state_graph(chain: Chain) -> nx.MultiDiGraph:
    """Nodes are named by their values and carry each variable; edges have `rule` and `rate`."""
    graph = nx.MultiDiGraph(legend=f"({', '.join(chain.variables)})")
    names = {state: f"({', '.join(map(str, state))})" for state in chain.graph}
    for (state, name), start, deadlocked in zip(
        names.items(), chain.initial.tolist(), chain.deadlocked.tolist(), strict=True
    ):
        values = {f"state.{variable}": value for variable, value in state.to_dict().items()}
        graph.add_node(
            name, kind="state", label=name, note="", start=start, deadlock=deadlocked, **values
        )
    for source, target, edge in chain.graph.edges(data=True):
        label = f"{edge['rule']}: {number(edge['rate'], 4)}"
        graph.add_edge(names[source], names[target], label=label, **edge)
    return graph


def to_graphml(graph: nx.MultiDiGraph) -> str:
    # GraphML wants an edge's id to be unique in the whole graph.
    numbered = nx.MultiDiGraph(**_plain(graph.graph))
    numbered.add_nodes_from(graph.nodes(data=True))
    numbered.add_edges_from(
        (u, v, n, _plain(d)) for n, (u, v, d) in enumerate(graph.edges(data=True))
    )
    stream = io.BytesIO()
    nx.write_graphml_xml(numbered, stream)
    return stream.getvalue().decode()


def _plain(attributes: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in attributes.items() if isinstance(value, str | int | float)}


def to_dot(graph: nx.MultiDiGraph) -> str:
    lines = ["digraph {", "  rankdir=LR;"]
    if "legend" in graph.graph:
        lines.append(f"  label={_quoted(graph.graph['legend'])};")
    if "caption" in graph.graph:
        lines.append(f"  label={_quoted(graph.graph['caption'])};")
    places = _pinned_places(graph)
    lines += ["  layout=neato;", "  splines=true;"] * bool(places)
    for name, node in graph.nodes(data=True):
        style = ", peripheries=2" if node.get("start") else ""
        style += ", color=red" if node.get("deadlock") else ""
        style += f', pos="{places[name]}!"' if places else ""
        label = _quoted(node["label"], node["note"])
        lines.append(f"  {_quoted(name)} [shape={_SHAPES[node['kind']]}, label={label}{style}];")
    for origin, target, edge in graph.edges(data=True):
        label = _quoted(edge["label"], edge.get("blocking", ""))
        if "expression" in edge:
            label += ", tooltip=" + _quoted(f"{edge['rule']}: {edge['rate']}")
        lines.append(f"  {_quoted(origin)} -> {_quoted(target)} [label={label}];")
    return "\n".join([*lines, "}", ""])


def _pinned_places(graph: nx.MultiDiGraph) -> dict[str, str]:
    """Each state's place on the grid, in inches, if the rates are symbols and the grid is small."""
    if "symbols" not in graph.graph or len(graph) > _MOST_PINNED:
        return {}
    return {
        name: f"{1.6 * x:g},{-1.3 * y + 0:g}"
        for name, (x, y) in zip(graph, places_of(graph), strict=True)
    }


def _quoted(*lines: str) -> str:
    text = "\n".join(filter(None, lines)).replace("\\", "\\\\").replace('"', '\\"')
    # Graphviz reads `&lt;` as a sign even in quotes.
    text = re.sub(r"&(?=#?\w+;)", "&amp;", text)
    return '"' + text.strip().replace("\n", "\\n") + '"'
