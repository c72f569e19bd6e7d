"""What only a real process shows: signals, pipes, terminals and what gets imported."""

import os
import pty
import signal
import subprocess
import sys

import pytest

from tests.support import MODELS, line
from tqdsl._files import replacing

TQ = [sys.executable, "-m", "tqdsl"]


def run(*arguments, text=None, **environment):
    return subprocess.run(
        [*TQ, *map(str, arguments)], input=text, capture_output=True, env=os.environ | environment
    )


@pytest.mark.parametrize("model", ["tandem", "pallet_loop", "deadlock_loop", "repairable_system"])
def test_a_small_solve_loads_nothing_heavy(model):
    imported = run("solve", MODELS / f"{model}.tq", PYTHONPROFILEIMPORTTIME="1").stderr.decode()
    packages = {row.rpartition("|")[2].strip().partition(".")[0] for row in imported.splitlines()}
    assert "lark" in packages
    assert not packages & {"sympy", "numba", "flint", "matplotlib", "pandas", "dask", "networkx"}
    assert not packages & {"llvmlite", "pygraphviz"}


def test_standard_input_and_a_terminal_without_unicode():
    text = line(2, 1, 1, 1).replace("M[", "Küche[").encode()
    done = run("solve", "-", text=text, PYTHONIOENCODING="ascii")
    assert done.returncode == 0 and rb"K\xfcche[1]" in done.stdout


def test_a_closed_pipe_is_no_traceback(tmp_path):
    (tmp_path / "m.tq").write_text(line(4, 7, 1, 1))
    command = [*TQ, "solve", str(tmp_path / "m.tq"), "--states", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert b"Error" not in process.stderr.read()
    assert process.returncode == 141


def test_long_work_shows_a_bar_on_a_terminal_and_ends_on_ctrl_c(tmp_path):
    (tmp_path / "m.tq").write_text(line(30, 9, 1, 1))
    command = [
        *TQ,
        "solve",
        str(tmp_path / "m.tq"),
        "--method",
        "simulation",
        "--precision",
        "1e-6",
    ]
    ours, theirs = pty.openpty()
    command += ["-o", str(tmp_path / "out")]
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as process:
        # Reading then fails, rather than waits, should the process end too soon.
        os.close(theirs)
        seen = b""
        while b"0:00:0" not in seen:
            seen += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        while b"interrupted" not in seen and b"Traceback" not in seen:
            seen += os.read(ours, 4096)
    assert process.returncode == 130 and b"Traceback" not in seen
    assert [path.name for path in tmp_path.iterdir()] == ["m.tq"]


def test_an_output_file_is_replaced_whole_or_not_at_all(tmp_path):
    (tmp_path / "out").write_text("before")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "out") as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["before"]
