"""Columns and fits that have units give the answer of the model typed by hand."""

import numpy as np
import pytest

import tqdsl
from tests.language.tables.sheets import load_text
from tests.language.tables.test_files import TIMES

QUEUE = "unit min\nsource S {{ rate 0.5 }}; station A {{ {} }}; route S -> A -> exit"


def jobs(model):
    return tqdsl.solve(model).jobs


@pytest.mark.parametrize(("header", "cell"), [*TIMES, ("T seconds", "90")])
def test_a_time_in_any_spelling(header, cell, tmp_path):
    model = load_text(tmp_path, f"{header}\n{cell}\n", QUEUE.format("mean line.t[1]"))
    assert jobs(model) == jobs(tqdsl.parse(QUEUE.format("mean 1.5")))


@pytest.mark.parametrize("rows", [2, 2000])
def test_a_log_whose_name_is_its_unit(rows, tmp_path):
    text = "seconds\n" + "30\n90\n" * (rows // 2)
    model = load_text(tmp_path, text, QUEUE.format("service empirical(line.seconds)"))
    by_hand = tqdsl.parse(QUEUE.format("service empirical([0.5, 1.5])"))
    assert jobs(model) == pytest.approx(jobs(by_hand), rel=1e-12)


def test_every_fitted_line_parses_with_its_unit():
    random = np.random.default_rng(0)
    times = random.exponential(random.choice([10, 100], 500))
    for fitted in tqdsl.fit({"T (s)": times}).candidates:
        model = tqdsl.parse(QUEUE.format(f"service {fitted.text}; servers infinite"))
        assert jobs(model) == pytest.approx(0.5 * fitted.mean / 60, rel=2e-3)
