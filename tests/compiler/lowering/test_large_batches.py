"""A large batch is loaded many jobs at a time, which changes no figure."""

import math

import pytest
from scipy.optimize import brentq

import tqdsl
from tqdsl.compiler.lowering import batch_servers


@pytest.mark.parametrize("method", ["qbd", "truncation"])
def test_the_queue_of_a_partial_batch_server_is_geometric(method):
    """It is idle only after a service that ends with no job waiting."""
    model = tqdsl.parse(
        "source S { rate 5 }; station A { rate 1; batch 1..9 }; route S -> A -> exit"
    )
    ratio = brentq(lambda r: r**10 - 6 * r + 5, 0.1, 0.99)
    busy = 1 / (1 + (1 - ratio) / 5)
    found = tqdsl.solve(model, method).stations["A"]
    assert (found.busy, found.waiting) == pytest.approx((busy, busy * ratio / (1 - ratio)))


def test_a_tagged_job_is_loaded_in_its_turn(monkeypatch):
    text = """source S { rate 9 }; station A { rate 1; servers 2; batch 2..8; capacity 22 }
        route S -> A -> exit
        measure w = share(A.wait <= 0.3); measure r = share(response_time <= 1)"""
    quick = tqdsl.solve(tqdsl.parse(text))
    monkeypatch.setattr(batch_servers, "_LARGE", math.inf)
    assert quick.exact
    assert quick.figures() == pytest.approx(tqdsl.solve(tqdsl.parse(text)).figures())
