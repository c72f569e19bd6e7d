"""A label stays text in every output, and a workbook holds what the CSV file does."""

import csv
import html
from xml.etree import ElementTree

import openpyxl
import pytest

from tests.language.tables.sheets import load_text
from tests.support import MODELS, tq

LABELS = ['=HYPERLINK("x")', "<script>&lt;</script>", r"$a_1$ \input{x} 5% ^~"]
TANDEM = MODELS / "tandem.tq"


@pytest.fixture
def model(tmp_path):
    rows = "".join('"{}",1,1,1\n'.format(label.replace('"', '""')) for label in LABELS)
    load_text(tmp_path, f"Machine,Cycle time,Yield,Buffer\n{rows}")
    return tmp_path / "m.tq"


def rows_of(path):
    return list(openpyxl.load_workbook(path).active.iter_rows())


def test_text_and_json(model):
    for command in ("solve", "check"):
        assert all(label in tq(command, model).out for label in LABELS)
    found = tq("solve", model, "--json").json
    assert found["labels"] == dict(zip(found["stations"], LABELS, strict=True))
    assert list(found["stations"]) == ["M[1]", "M[2]", "M[3]"]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (["sweep", "--vary", "lam=1,2", "--show", "M[2].jobs"], "Drill 2.jobs"),
        (
            ["transient", "--at", "1,2", "M[2].jobs", "M[1].jobs"],
            "Drill 2.jobs",
        ),
        (["sojourn", "--station", "M[2]"], "visit to Drill 2"),
        (["sensitivity", "M[2].jobs"], "Drill 2.jobs"),
        (["optimize", "--vary", "lam=1,2", "--minimize", "M[2].jobs"], "Least Drill 2.jobs"),
    ],
)
def test_every_study_shows_labels(command, words, tmp_path):
    (tmp_path / "m.tq").write_text("""table t { "name": ["Saw", "Drill 2"] }; param lam = 1
        source S { rate lam }; station M[i in 1..2] { label t.name[i]; rate 3; capacity 2 }
        blocking loss; route S -> M[1..2] -> exit""")
    line = [command[0], tmp_path / "m.tq", *command[1:]]
    text = tq(*line).out
    assert words in text and "M[2]" not in text
    document = tq(*line, "--json").json
    assert document.pop("labels")["M[2]"] == "Drill 2" and "Drill" not in str(document)
    if command[0] in ("sweep", "transient", "sojourn"):
        tq(*line, "--plot", tmp_path / "p.svg")
        assert "Drill 2" in (tmp_path / "p.svg").read_text()


def test_html_and_svg(model, tmp_path):
    tq("report", model, "-o", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "<script" not in page
    # The diagram, two plots and the table.
    assert all(html.unescape(page).count(label) >= 4 for label in LABELS)
    drawing = ElementTree.fromstring(tq("graph", model, "--to", "svg").out)
    assert set(LABELS) <= set(drawing.itertext())


def test_dot_and_tikz(model):
    dot = tq("graph", model).out
    assert r'label="=HYPERLINK(\"x\")\n' in dot and "&amp;lt;" in dot and r"\\input" in dot
    assert r"\$a\_1\$ $\backslash$input\{x\} 5\% \^{}\~{}" in tq("graph", model, "--to", "tikz").out


def test_csv_and_xlsx(model, tmp_path):
    rows = list(csv.reader(tq("solve", model, "--csv").out.splitlines()))
    assert {row[-1] for row in rows} == {"label", "", f"'{LABELS[0]}", *LABELS[1:]}
    tq("solve", model, "-o", tmp_path / "r.xlsx")
    cells = [row[-1] for row in rows_of(tmp_path / "r.xlsx")[1:] if row[-1].value]
    assert {(cell.value, cell.data_type) for cell in cells} == {(label, "s") for label in LABELS}


@pytest.mark.parametrize(
    "call",
    [
        *("solve", "solve --states", "solve --rational", "bounds", "transient --at 1", "sojourn"),
        *("sensitivity", "sweep --vary mu=1,2", "optimize --vary mu=1,2 --maximize throughput"),
    ],
)
def test_a_workbook_has_the_cells_of_the_csv_file(call, tmp_path):
    for name in ("r.csv", "r.xlsx"):
        assert tq(*call.split(), TANDEM, "-o", tmp_path / name).code == 0
    written = csv.reader((tmp_path / "r.csv").read_text(encoding="utf-8").splitlines())
    for texts, cells in zip(written, rows_of(tmp_path / "r.xlsx"), strict=True):
        values = ["" if cell.value is None else str(cell.value).lower() for cell in cells]
        assert values == [text.lower() for text in texts]


def test_a_sweep_resumes_from_a_workbook(tmp_path):
    saved, sweep = tmp_path / "s.xlsx", ["sweep", TANDEM, "--json", "--vary"]
    tq(*sweep, "mu=1/3,2", "-o", saved)
    resumed = tq(*sweep, "mu=1/3,2,3", "-o", saved)
    assert "already has 2 of the 3" in resumed.err and len(rows_of(saved)) == 4
    assert resumed.json["rows"] == tq(*sweep, "mu=1/3,2,3").json["rows"]
    book = openpyxl.load_workbook(saved)
    book.create_sheet("My notes")
    book.save(saved)
    assert "several sheets" in tq(*sweep, "mu=1/3,2,3,4", "-o", saved).err
