"""A file of the wrong kind is named as such, with a mend that works."""

import gzip
import re
from pathlib import Path

import numpy
import pytest
import scipy.io
import scipy.sparse

from tests.support import MODELS, tq

TANDEM = (MODELS / "tandem.tq").read_text()
PRISM = "// A pump\nctmc\nmodule m\nu : [0..1];\n[] u=0 -> 2 : (u'=1);\nendmodule\n"
MATRIX = "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 2 2\n2 1 3\n"
XML = '<?xml version="1.0" encoding="ISO-8859-1"?>\n'


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def refusal(name, kind):
    run = tq("solve", name)
    assert run.code == 2 and run.err.count("error:") == 1 and f"{name} is {kind}" in run.err
    return run.err


@pytest.mark.parametrize(
    ("name", "text", "kind"),
    [
        *((name, PRISM, "a PRISM model") for name in ("m.txt", "m.sm.txt", "m.tq", "m", "m.mtx")),
        *((name, TANDEM, "a .tq model") for name in ("m.sm", "m.mtx")),
        *((name, MATRIX, "a Matrix Market file") for name in ("m.txt", "m.sm")),
    ],
)
def test_the_suggested_name_is_read(name, text, kind):
    Path(name).write_text(text)
    Path(name).rename(better := re.search(r"(?:to|name) (m\.\w+)", refusal(name, kind))[1])
    assert tq("solve", better).code == 0


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (
            f'{XML}<archive name="a.jsimg"><sim><node name="Queue 1"/></sim></archive>',
            "a model of JMT",
        ),
        (f'{XML}<pnml>\n<net id="n"><place id="p"/></net></pnml>', "a Petri net"),
        ("<network/>", "an XML file"),
    ],
)
def test_the_example_suggested_for_xml_exists(text, kind):
    Path("m.xml").write_text(text)
    assert tq(*re.search(r"'tq (examples \w+)'", refusal("m.xml", kind))[1].split()).code == 0


@pytest.mark.parametrize(
    ("name", "save", "kind"),
    [
        ("q.csv", lambda name, q: numpy.savetxt(name, q, delimiter=","), "a table of numbers"),
        ("q.txt", numpy.savetxt, "a table of numbers"),
        ("q.npy", numpy.save, "a NumPy array"),
        (
            "q.npz",
            lambda name, q: scipy.sparse.save_npz(name, scipy.sparse.csr_array(q)),
            "a SciPy",
        ),
        ("q.mat", lambda name, q: scipy.io.savemat(name, {"Q": q}), "a MATLAB"),
    ],
)
def test_the_suggested_conversion_of_a_matrix_works(name, save, kind):
    save(name, numpy.array([[-1.0, 1], [3, -3]]))
    exec(refusal(name, kind).partition("in Python: ")[2], {"numpy": numpy, "scipy": scipy})
    assert "0.75" in tq("solve", "q.mtx").out


@pytest.mark.parametrize(
    ("call", "kind"),
    [
        ("solve --json", "a JSON file"),
        ("export --to sympy", "a Python program"),
        ("export --to latex", "a LaTeX document"),
        ("graph --to dot", "a Graphviz drawing"),
        ("graph --to graphml", "a drawing"),
        ("report", "a web page"),
    ],
)
def test_our_own_output_is_no_model(call, kind):
    assert tq(*call.split(), MODELS / "tandem.tq", "-o", "out").code == 0
    refusal("out", kind)


def test_properties_and_compressed_models():
    Path("m.props").write_text('"up": S=? [ u=1 ];')
    assert "--props m.props" in refusal("m.props", "a file of PRISM properties")
    Path("m.tq.gz").write_bytes(gzip.compress(TANDEM.encode()))
    refusal("m.tq.gz", "compressed")


def test_a_model_with_a_mistake_keeps_its_own_error():
    Path("m.tq").write_text(f"# From PRISM: module m ... endmodule\n{TANDEM}\nendmodule")
    assert re.match(r"error: m\.tq:\d+:", tq("solve", "m.tq").err)
