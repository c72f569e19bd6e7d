"""A family of measures that has the name of a figure."""

import pytest

import tqdsl


def test_its_bare_name_is_the_figure_but_in_a_sum():
    model = tqdsl.parse("""
    source S { rate 1 }
    station M[i in 1..2] { rate 1 + i }
    route S -> M[1..2] -> exit
    measure jobs[i in 1..2] = M[i].jobs / jobs
    measure whole = sum(jobs)
    """)
    shares = {"jobs[1]": 2 / 3, "jobs[2]": 1 / 3, "whole": 1}
    assert tqdsl.solve(model).measures == pytest.approx(shares)
