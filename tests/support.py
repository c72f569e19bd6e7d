"""What tests of several areas share."""

import contextlib
import io
import json
from dataclasses import dataclass
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
MODELS = ROOT / "models"


def shared(*parts):
    """A file of the reference material beside the checkout. Skips the test where it is absent."""
    path = ROOT.parent.joinpath("shared", *parts)
    if not path.exists():
        pytest.skip(f"../shared/{'/'.join(parts)} is third-party material, and is not here")
    return path


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


def tq(*arguments):
    """Run a command line in this process."""
    from tqdsl.cli.app import run

    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = run([str(argument) for argument in arguments])
    return Run(code, out.getvalue(), err.getvalue())


def line(stations, capacity, arrivals, rate, blocking="before_service"):
    """The text of a line of like single servers. `arrivals` may be "saturated"."""
    feed = arrivals if arrivals == "saturated" else f"rate {arrivals}"
    return (
        f"source In {{ {feed} }}\n"
        f"station M[i in 1..{stations}] {{ rate {rate}; capacity {capacity} }}\n"
        f"route In -> M[1..{stations}] -> exit\n"
        f"blocking {blocking}\n"
    )


def ring(stations, jobs):
    """The text of a closed ring of single servers, each a little faster than the one before."""
    return (
        f"station M[i in 1..{stations}] {{ rate 1 + i/50 }}\n"
        f"class Jobs {{ population {jobs} at M[1] }}\n"
        f"route M[1..{stations}] -> M[1]\n"
    )
