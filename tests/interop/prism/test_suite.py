"""The PRISM Benchmark Suite's models give the figures published for them."""

import pytest

import tqdsl
from tests.interop.prism.samples import published_rows, suite, with_only
from tests.interop.prism.storm import storm_on
from tests.support import tq


@pytest.mark.parametrize("family", ["tandem", "kanban", "cluster", "polling"])
def test_small_sizes_and_reference_values(family):
    rows = [r for r in published_rows(suite()) if r[0].parent.name == family]
    small = [row for row in rows if row[2]["states"] < 5000]
    assert any(references for *_, references in small)
    for path, constants, size, references in small:
        result = tqdsl.solve(with_only(path, constants, references), "exact")
        assert (result.states, result.details["transitions"]) == (
            size["states"],
            size["transitions"],
        )
        assert dict(result.measures) == pytest.approx(references, rel=1e-7)


@pytest.mark.parametrize(
    ("file", "own", "asked"),
    [
        ("cluster/cluster.sm", "N=2", {"T": 200, "t": 20}),
        ("tandem/tandem.sm", "c=5", {"T": 10, "t": 0.2}),
        ("polling/poll3.sm", "", {"T": 16}),
    ],
)
def test_every_property_agrees_with_storm(file, own, asked):
    path = suite() / file
    props = path.with_name("qvbs.props")
    settings = [own] * bool(own) + [f"{name}={value}" for name, value in asked.items()]
    run = tq("solve", path, "--props", props, "--json", *(f"-p{text}" for text in settings))
    lines = [line.rstrip("; ") for line in props.read_text().splitlines() if line[:1] == '"']
    questions = {line.split('"')[1]: line.partition(":")[2] for line in lines}
    assert questions.keys() == run.json["measures"].keys()
    texts = [questions[name] for name in run.json["measures"]]
    for name, value in asked.items():
        for form in ("={} ", "[{0},{0}]"):
            texts = [text.replace(form.format(name), form.format(value)) for text in texts]
    _, answers = storm_on(path, texts, own)
    assert list(run.json["measures"].values()) == pytest.approx(answers, rel=1e-7)
