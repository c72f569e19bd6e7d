"""Pictures of networks and state graphs, judged by what is drawn."""

import os
import subprocess
import sys
from itertools import combinations, product
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

import tqdsl
from tests.support import MODELS, line, tq
from tqdsl.model.resolve import resolve
from tqdsl.output.graphs import layout
from tqdsl.output.graphs.diagram import diagram
from tqdsl.output.graphs.graph_export import network_graph, state_graph

BRANCHES = ", ".join(f"B[{k}]: 1/50" for k in range(1, 51))
HUB = f"""
    source S {{ rate 1 }}; station H {{ rate 2 }}; station B[i in 1..50] {{ rate 1 }}
    route S -> H -> {{ {BRANCHES} }}
""" + "".join(f"route B[{k}] -> exit\n" for k in range(1, 51))


@pytest.fixture(params=["with Graphviz", "without Graphviz"])
def either_layout(request, monkeypatch):
    if request.param == "without Graphviz":
        monkeypatch.setattr(layout, "AGraph", None)
    else:
        assert layout.AGraph is not None


def graph_of(model):
    network = resolve(model)
    return network_graph(network) if network.stations else state_graph(tqdsl.build_chain(model))


def shapes(graph):
    """The figure, the box of each node, and the arrows."""
    figure = diagram(graph)
    patches = figure.axes[0].patches
    boxes = [patch.get_bbox() for patch in patches if isinstance(patch, FancyBboxPatch)]
    arrows = [patch for patch in patches if isinstance(patch, FancyArrowPatch)]
    return figure, dict(zip(graph, boxes, strict=True)), arrows


def assert_well_drawn(graph):
    """No two boxes meet, and each arrow leads from its origin's box to its target's."""
    figure, boxes, arrows = shapes(graph)
    assert not any(one.overlaps(other) for one, other in combinations(boxes.values(), 2))
    for (origin, target), arrow in zip(nx.DiGraph(graph).edges, arrows, strict=True):
        shaft = arrow.get_path().to_polygons(closed_only=False)[0]
        assert boxes[origin].padded(6).contains(*shaft[0])
        assert boxes[target].padded(6).contains(*shaft[-1])
    return figure, boxes


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.tq")), ids=lambda path: path.stem)
def test_boxes_stay_apart_and_arrows_join_them(path, either_layout):
    assert_well_drawn(graph_of(tqdsl.load(path)))


@pytest.mark.parametrize("text", [line(200, 2, 1, 1), HUB], ids=["line", "hub"])
def test_a_large_network_keeps_to_the_width_of_a_page(text, either_layout):
    figure, _ = assert_well_drawn(graph_of(tqdsl.parse(text)))
    assert figure.get_figwidth() < 12


def test_a_chain_of_many_variables(either_layout):
    assert_well_drawn(state_graph(tqdsl.build_chain(tqdsl.parse(line(4, 1, 1, 1)))))


def test_a_chain_of_two_variables_is_its_grid(either_layout):
    _, boxes = assert_well_drawn(state_graph(tqdsl.build_chain(tqdsl.load(MODELS / "tandem.tq"))))
    corners = np.array([boxes[str(state)].p0 for state in product(range(3), repeat=2)])
    steps = (corners - corners[0]) / (corners[4] - corners[0])
    assert steps == pytest.approx(np.array(list(product(range(3), repeat=2))), abs=1e-3)


def test_a_blocked_flag_beside_two_queues_keeps_the_grid():
    text = "source S { rate 1 }; station M[i in 1..2] { rate 1; capacity 3 }\n"
    model = tqdsl.parse(text + "route S -> M[1..2] -> exit; blocking after_service")
    _, boxes = assert_well_drawn(state_graph(tqdsl.build_chain(model)))
    assert len({round(box.x0) for box in boxes.values()}) == 4


def test_long_names_and_notes_fit_their_box():
    graph = nx.MultiDiGraph()
    note = "rate 1, fails, starts up, and its customers give up\n2 servers\ncapacity 3\nand more"
    graph.add_node("A", kind="station", label="WWWWWWWWΩΩΩЖЖЖ", note=note)
    figure, boxes, _ = shapes(graph)
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert [text.get_text().split() for text in axes.texts][1] == note.split()
    for text in axes.texts:
        extent = text.get_window_extent().transformed(axes.transData.inverted())
        assert all(boxes["A"].contains(*corner) for corner in extent.corners())


def test_any_script_stays_text_without_system_fonts_or_programs(tmp_path):
    names = ["Вход", "λμ", "待ち"]
    text = "source {0} {{ rate 1 }}; station {1} {{ rate 2 }}; station {2} {{ rate 2 }}\n"
    text += "route {0} -> {1} -> {{ {2}: 0.25, exit: 0.75 }}; route {2} -> exit"
    (tmp_path / "fonts.conf").write_text("<fontconfig/>")
    done = subprocess.run(
        [sys.executable, "-m", "tqdsl", "graph", "-", "--to", "svg"],
        input=text.format(*names).encode(),
        capture_output=True,
        env=os.environ | {"PATH": "", "FONTCONFIG_FILE": str(tmp_path / "fonts.conf")},
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert {*names, "0.25"} <= set(ElementTree.fromstring(done.stdout).itertext())


@pytest.mark.parametrize("model", ["tandem", "repairable_system", "database_server"])
def test_pictures_are_valid_files(model, tmp_path):
    for name in ("g.svg", "g.png"):
        assert tq("graph", MODELS / f"{model}.tq", "-o", tmp_path / name).code == 0
    assert ElementTree.parse(tmp_path / "g.svg").getroot().tag.endswith("svg")
    assert (tmp_path / "g.png").read_bytes().startswith(b"\x89PNG")


def test_a_picture_too_large_to_read_is_refused(tmp_path):
    (tmp_path / "m.tq").write_text(line(3, 9, 1, 1))
    run = tq("graph", tmp_path / "m.tq", "--states", "--to", "svg")
    assert run.code == 3 and "--to dot" in run.err


def test_a_source_of_two_classes_shows_both_rates(tmp_path):
    (tmp_path / "ward.tq").write_text(
        "class U; class R; source Door { rate 0.3 for U; rate 0.6 for R }\n"
        "station Bed { rate 2 }; route Door -> Bed -> exit"
    )
    assert r"rate 0.3 for U\nrate 0.6 for R" in tq("graph", tmp_path / "ward.tq", "--to", "dot").out
