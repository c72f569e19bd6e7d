"""Forks, class switching and routing by state mean what they mean in LINE.

LINE_PYTHON names a Python that has LINE, such as that of `make benchmark`.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import tqdsl

TWO = """class X { population %d at T }; station T { rate 1; servers infinite }
station A { rate 2 }; station B { rate %d }\n"""
BACK = "; route A -> T; route B -> T"
MODELS = {
    "shortest": TWO % (4, 1) + "route T -> shortest(A, B)" + BACK,
    "cycle": TWO % (4, 1) + "route T -> cycle(A, B)" + BACK,
    "fork": TWO % (2, 3) + "route T -> fork(A, B) -> T",
    "switching": """class X { population 3 at T }; class Y
        station T { rate 1; servers infinite }; station A { rate 2 for X; rate 5 for Y }
        route T -> A for X; route A -> { T as Y: 0.3, T: 0.7 } for X
        route T -> A -> T as X for Y""",
}


@pytest.fixture(scope="module")
def theirs():
    python = os.environ.get("LINE_PYTHON", sys.executable)
    script = Path(__file__).with_name("line_peer.py")
    run = subprocess.run([python, script], capture_output=True, text=True, check=False)
    if "No module named 'line_solver'" in run.stderr:
        pytest.skip("LINE is not installed; LINE_PYTHON can name a Python that has it")
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout.splitlines()[-1])


@pytest.mark.parametrize("name", MODELS)
def test_the_jobs_and_throughputs_are_those_of_lines_chain(name, theirs):
    stations = tqdsl.solve(tqdsl.parse(MODELS[name]), "exact").stations
    assert {row[0] for row in theirs[name]} == stations.keys()
    for station, job_class, *figures in theirs[name]:
        ours = stations[station].classes[job_class]
        assert [ours.jobs, ours.throughput] == pytest.approx(figures, rel=1e-4)
