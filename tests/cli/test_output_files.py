"""Where results go: no file is lost, a failure is an error, and formats are UTF-8."""

import os
import shlex
import subprocess
import sys

import matplotlib
import pytest

import tqdsl
from tests.support import MODELS, tq
from tqdsl.cli.app import run

TANDEM = MODELS / "tandem.tq"
GREEK = (
    "param λ = 1; source In { rate λ }; station Fräse { rate 2; capacity 2 }\n"
    "route In -> Fräse -> exit"
)
WRITERS = [
    (["solve", TANDEM, "-o"], "out.json"),
    (["report", TANDEM, "-o"], "out.html"),
    (["graph", TANDEM, "-o"], "out.png"),
    (["transient", TANDEM, "--at", "1", "--plot"], "out.svg"),
    (["sweep", TANDEM, "--vary", "mu=1", "-o"], "out.csv"),
    (["examples", "tandem", "-o"], "out.tq"),
    (["examples", "-o"], "out.txt"),
]
linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's /dev and /proc")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shell(line):
    """Run `line`, in which `tq` is a real process."""
    program = f'tq() {{ {shlex.quote(sys.executable)} -m tqdsl "$@"; }}; {line}'
    return subprocess.run(["sh", "-c", program], capture_output=True, text=True)


def test_standard_output_by_name_keeps_its_place_in_a_log(tmp_path):
    (log := tmp_path / "log").write_text("before\n")
    shell("{ tq examples tandem -o /dev/stdout; echo after; } >> log")
    assert log.read_text() == f"before\n{TANDEM.read_text()}after\n"


@linux
@pytest.mark.parametrize("name", ["/dev/fd/{}", "/proc/self/fd/{}", "/proc/thread-self/fd/{}"])
@pytest.mark.parametrize("mode", ["w", "a"])
def test_an_open_descriptor_is_written_where_it_stands(name, mode, tmp_path):
    with open("log", mode, buffering=1) as log:
        os.symlink(name.format(log.fileno()), "link")
        log.write("before\n")
        assert tq("solve", TANDEM, "-o", "link").code == 0
        log.write("after\n")
    assert (tmp_path / "log").read_text() == f"before\n{tq('solve', TANDEM).out}after\n"


def test_a_descriptor_that_is_open_for_reading_is_refused(tmp_path):
    (tmp_path / "data").write_text("mine")
    with open("data") as data:
        assert tq("solve", TANDEM, "-o", f"/dev/fd/{data.fileno()}").code == 2
    assert (tmp_path / "data").read_text() == "mine"


@pytest.mark.parametrize(("call", "name"), WRITERS)
def test_a_read_only_file_and_a_loop_of_links_are_refused(call, name, tmp_path):
    (path := tmp_path / name).touch(0o444)
    refused = tq(*call, name)
    assert (refused.code, path.read_bytes()) == (2, b"") and name in refused.err
    path.unlink()
    path.symlink_to(name)
    refused = tq(*call, name)
    assert refused.code == 2 and "loop" in refused.err and os.listdir() == [name]


def test_python_spares_a_read_only_file_and_the_model(tmp_path):
    (tmp_path / "m.tq").write_text(GREEK, "utf-8")
    (tmp_path / "old.html").touch(0o444)
    for name, words in (("old.html", "read-only"), ("m.tq", "the input")):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(tqdsl.UsageError, match=words):
            tqdsl.report(tqdsl.load("m.tq"), name)
        assert (tmp_path / name).read_bytes() == before


@pytest.mark.parametrize(
    "call",
    [
        "solve m.txt -o m.txt",
        "check m.txt -o soft",
        "export m.txt --to tq -o hard.tq",
        "transient m.txt --at 1 --plot soft.svg",
        "solve other.sm --props m.txt -o ./m.txt",
    ],
)
def test_an_input_is_not_written_over_by_any_name(call, tmp_path):
    (model := tmp_path / "m.txt").write_bytes(TANDEM.read_bytes())
    os.symlink("m.txt", "soft")
    os.symlink("m.txt", "soft.svg")
    os.link("m.txt", "hard.tq")
    refused = tq(*call.split())
    assert refused.code == 2 and "it is the input" in refused.err
    assert model.read_bytes() == TANDEM.read_bytes()


def test_a_name_with_a_slash_at_its_end_is_no_file(tmp_path):
    (tmp_path / "notes").write_text("mine")
    assert tq("solve", TANDEM, "-o", "notes/").code == 2
    assert (tmp_path / "notes").read_text() == "mine"


def test_a_link_stays_and_a_backup_by_hard_link_keeps_its_content(tmp_path):
    (out := tmp_path / "out").write_text("old")
    out.chmod(0o600)
    os.link("out", "backup")
    os.symlink("out", "latest")
    assert tq("solve", TANDEM, "-o", "latest").code == 0
    assert out.read_text() == tq("solve", TANDEM).out and out.stat().st_mode & 0o777 == 0o600
    assert os.path.islink("latest") and (tmp_path / "backup").read_text() == "old"
    assert sorted(os.listdir()) == ["backup", "latest", "out"]


@linux
@pytest.mark.parametrize(
    "line", ["tq examples > /dev/full", "tq -h > /dev/full", "tq examples >&-"]
)
def test_standard_output_that_cannot_be_written_is_one_error(line):
    done = shell(line)
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert done.stderr.startswith("error: cannot write standard output")


def test_without_standard_error_no_message_gets_into_the_results():
    done = shell("tq examples absent 2>&-")
    assert (done.returncode, done.stdout) == (2, "")


@pytest.mark.parametrize("command", ["solve", "import", "formula", "sweep"])
def test_a_missing_model_is_an_error(command):
    refused = tq(command)
    assert refused.code == 2 and "Missing argument" in refused.err


@pytest.mark.parametrize(
    "call",
    [
        *(f"export --to {form}" for form in ("tq", "prism", "sympy", "latex", "json")),
        *(f"graph --to {form}" for form in ("dot", "graphml", "svg")),
        *("solve --csv", "solve --json", "equations --latex", "report"),
    ],
)
def test_a_format_is_utf8_whatever_the_code_page(call, tmp_path, monkeypatch):
    (tmp_path / "m.tq").write_text(GREEK, "utf-8")
    assert tq(*call.split(), "m.tq", "-o", "file").code == 0
    with open("piped", "w", encoding="cp1252", errors="backslashreplace") as piped:
        monkeypatch.setattr(sys, "stdout", piped)
        assert run([*call.split(), "m.tq"]) == 0 and piped.encoding == "cp1252"
    assert (tmp_path / "piped").read_text("utf-8") == (tmp_path / "file").read_text("utf-8")


@pytest.mark.parametrize(
    "call",
    [
        "transient --until 1 --plot",
        "sojourn --plot",
        "sweep --vary mu=1..3 --show jobs --plot",
        "graph -o",
        "report -o",
    ],
)
def test_pictures_do_not_depend_on_the_users_settings(call, tmp_path):
    settings = {
        "text.usetex": True,
        "axes.formatter.use_mathtext": True,
        "font.family": ["serif"],
        "font.size": 30,
        "lines.linewidth": 9,
        "savefig.bbox": "tight",
        "path.sketch": (1, 9, 2),
    }
    path = tmp_path / ("out.html" if "report" in call else "out.svg")
    assert tq(*call.split(), path, TANDEM).code == 0
    plain = path.read_bytes()
    with matplotlib.rc_context(settings):
        assert tq(*call.split(), path, TANDEM).code == 0
        assert matplotlib.rcParams["font.size"] == 30
    assert path.read_bytes() == plain


@pytest.mark.parametrize("name", ["rc", "matplotlibrc"])
def test_settings_that_stop_matplotlib_do_not_stop_a_picture(name, tmp_path):
    (tmp_path / name).write_bytes(b"# Gr\xf6\xdfe\nfont.size: big\n")
    done = shell(f"export MATPLOTLIBRC=rc MPLBACKEND=absent; tq graph '{TANDEM}' --to svg")
    assert done.stdout.startswith("<svg") and "Error" not in done.stderr
