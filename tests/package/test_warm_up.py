"""The models that a build solves reach every kernel."""

import importlib
import warnings

import pytest

import tqdsl
from tests.support import ROOT
from tqdsl._build import warm_up
from tqdsl.numerics.runtime.jit import Kernel


def all_kernels():
    for path in sorted((ROOT / "tqdsl").rglob("*.py")):
        if "runtime.jit import" in path.read_text(encoding="utf-8"):
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            members = vars(importlib.import_module(name.removesuffix(".__init__"))).values()
            yield from (member for member in members if isinstance(member, Kernel))


def test_the_routes_reach_every_kernel(monkeypatch):
    called, call = set(), Kernel.__call__

    def noting(kernel, *arguments):
        called.add(kernel)
        return call(kernel, *arguments)

    monkeypatch.setattr(Kernel, "__call__", noting)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tqdsl.TqWarning)
        warnings.filterwarnings("error", "the kernel .* is compiled anew")
        for route in warm_up.ROUTES:
            route()
    reached = {callee for kernel in called for callee in kernel.with_callees()}
    missed = {
        f"{kernel.__module__}.{kernel.__name__}"
        for kernel in all_kernels()
        # An operation that is written in LLVM has no code but its callers'.
        if kernel not in reached and "llvm" not in kernel.options
    }
    assert called and not missed, "add a model for these to tqdsl/_build/warm_up.py"


def fails():
    tqdsl.solve(warm_up._line(4, 2), "decomposition", cell_solver="direct")
    raise tqdsl.ConvergenceError("on purpose")


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_route_that_fails_still_gives_the_kernels_that_it_met(monkeypatch, tmp_path):
    monkeypatch.setattr(warm_up, "ROUTES", (fails,))
    assert not warm_up.build(tmp_path)
    assert {file.suffix for file in tmp_path.glob("kernels.eliminate-*")} == {".o", ".bc"}
