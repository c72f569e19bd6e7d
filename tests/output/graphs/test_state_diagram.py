"""State diagrams with the rates as symbols."""

from itertools import combinations
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest

import tqdsl
from tests.support import MODELS, tq
from tests.symbolic import models
from tqdsl.output.graphs.diagram import laid_out

ENDLESS = models.one_station(2, "infinite")
CYCLE = """
    param mu1 = 1; param mu2 = 1; param muC = 2; class J { population 3 at A }
    station A { rate mu1 }; station B { rate mu2 }; station C { rate muC }; route A -> B -> C -> A
"""


def drawn(text):
    return laid_out(tqdsl.state_diagram(tqdsl.parse(text)).graph)


def cells(graph):
    centres = np.array([centre for _, centre in graph.nodes(data="centre")])
    return {
        tuple(cell)
        for cell in np.transpose([np.unique(c, return_inverse=True)[1] for c in centres.T])
    }


def test_an_endless_queue_is_a_row_that_ends_in_dots():
    graph = drawn(ENDLESS)
    assert cells(graph) == {(column, 0) for column in range(len(graph))}
    assert [kind for _, kind in graph.nodes(data="kind")].index("more") == len(graph) - 1
    down = [graph.edges[f"({n + 1})", f"({n})"]["label"] for n in range(len(graph) - 1)]
    assert down == ["μ", *["2μ"] * (len(graph) - 2)]
    assert {graph.edges[f"({n})", f"({n + 1})"]["label"] for n in range(len(graph) - 1)} == {"λ"}


def test_a_closed_cycle_is_a_triangle():
    graph = drawn(CYCLE)
    assert cells(graph) == {(x, y) for x in range(4) for y in range(4 - x)}
    assert {label for *_, label in graph.edges(data="label")} == {"μ₁", "μ₂", "μ_{C}"}


def test_three_variables_of_a_blocked_line_lie_in_a_plane():
    graph = drawn(models.oniszczuk(3, 2, 2))
    pitch = np.array(
        [
            np.diff(np.unique(c))[0]
            for c in np.transpose([*dict(graph.nodes(data="centre")).values()])
        ]
    )
    ways = [
        abs(graph.nodes[u]["centre"] - graph.nodes[v]["centre"]) / pitch for u, v in graph.edges
    ]
    assert np.max(ways) == pytest.approx(1)


@pytest.mark.parametrize(
    "text", [CYCLE, models.oniszczuk(2, 1, 2), models.FAILING, models.two_stations(3, "infinite")]
)
def test_no_label_covers_another_or_a_state(text):
    graph = drawn(text)
    boxes = [(edge["label_centre"][0], np.array(edge["size"])) for edge in graph.edges.values()]
    boxes += [(node["centre"], node["size"]) for node in graph.nodes.values()]
    for (here, size), (there, other) in combinations(boxes, 2):
        assert (2 * abs(here - there) >= size + other).any()


def test_the_commands_forms(tmp_path):
    (path := tmp_path / "m.tq").write_text(ENDLESS)
    command = ["graph", path, "--states", "--symbolic"]
    assert '"(2)" -> "(1)" [label="2μ", tooltip="A -> exit: 2*mu"]' in tq(*command).out
    assert '"(2)" -> "(1)" [label="6"' in tq(*command[:-1]).out
    assert {"λ", "10"} <= set(
        ElementTree.fromstring(tq(*command, "-p", "mu=5", "--to", "svg").out).itertext()
    )
    assert tq(*command, "-o", tmp_path / "g.tex").code == 0
    assert r"$\cdots$" in (tmp_path / "g.tex").read_text()
    assert tq(*command, "--fragment").out.splitlines()[1].startswith(r"\begin{tikzpicture}")
    assert tq(*command, "--fragment", "--to", "svg").code == 2
    graph = nx.parse_graphml(tq(*command, "--to", "graphml").out)
    assert graph.edges["(0)", "(1)"]["rate"] == "lam"


def test_in_python_and_in_a_notebook(tmp_path):
    diagram = tqdsl.state_diagram(tqdsl.load(MODELS / "tandem.tq"), lam=3)
    assert {"3", "μ"} <= set(ElementTree.fromstring(diagram._repr_svg_()).itertext())
    diagram.save(tmp_path / "g.png")
    assert (tmp_path / "g.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(tqdsl.UsageError, match="tikz"):
        diagram.text("png")
