"""Columns and fits that have units give the answer of the model typed by hand."""

import numpy as np
import pytest
from openpyxl import load_workbook

import tqdsl
from tests.language.tables.sheets import load_text
from tests.language.tables.test_files import TIMES
from tests.support import tq

QUEUE = "unit min\nsource S {{ rate 0.5 }}; station A {{ {} }}; route S -> A -> exit"


def jobs(model):
    return tqdsl.solve(model).jobs


@pytest.mark.parametrize(
    ("header", "cell"),
    [*TIMES, ("T seconds", "90"), ("T (operating hours)", "0.025"), ("T (avg. sec)", "90")],
)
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


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("T (m)\n90\n", "t"),
        ("T [cmin]\n90\n", "t"),
        ("T (сек)\n90\n", "t"),
        ("t_d\n90\n", "t_d"),
        ("T (mean),T (std)\n1,90\n", "t_std"),
    ],
)
@pytest.mark.parametrize("setting", ["mean {}", "service empirical([{}])", "mean t"])
def test_a_unit_in_doubt_is_not_taken_for_the_models(text, name, setting, tmp_path):
    def loaded(cell):
        return load_text(tmp_path, text, f"param t = {cell}\n" + QUEUE.format(setting.format(cell)))

    with pytest.raises(tqdsl.ModelError, match=r"column [AB] .* leaves its unit in doubt"):
        jobs(loaded(f"line.{name}[1]"))
    by_hand = jobs(tqdsl.parse(QUEUE.format(setting.format(1.5)) + "\nparam t = 1.5"))
    assert jobs(loaded(f"line.{name}[1] s")) == by_hand
    assert jobs(loaded(f"line.{name}[1] / 60")) == by_hand


def test_a_doubtful_word_does_no_harm_in_a_count_or_in_the_models_unit(tmp_path):
    model = QUEUE.format("mean line.t_min[1]; buffer line.places[1]")
    by_hand = tqdsl.parse(QUEUE.format("mean 1.5; buffer 2"))
    assert jobs(load_text(tmp_path, "t_min,Places (pcs)\n1.5,2\n", model)) == jobs(by_hand)


def test_a_workbook_shows_its_units_and_still_resumes(tmp_path):
    text = "param t = 1 min\n" + QUEUE.format("mean t; buffer 2")
    (path := tmp_path / "queue.tq").write_text(text)
    saved, times = tmp_path / "sweep.xlsx", tmp_path / "times.xlsx"
    for resumed in (0, 2):
        assert (
            tqdsl.sweep(tqdsl.load(path), {"t": [1, 2]}, output=saved, unit="s").resumed == resumed
        )
    assert tq("transient", path, "--until", "1h", "--unit", "h", "-o", times).code == 0
    expected = {
        saved: {"t": 'General" s"', "throughput": 'General" per s"', "jobs": "General"},
        times: {"time": 'General" h"', "throughput": 'General" per h"', "A.jobs": "General"},
    }
    for file, formats in expected.items():
        columns = {head.value: cell for head, cell, *_ in load_workbook(file).active.columns}
        assert {name: columns[name].number_format for name in formats} == formats
        assert all(isinstance(columns[name].value, int | float) for name in formats)


def read(setting, columns):
    return tqdsl.parse('table line = "none.csv"\n' + QUEUE.format(setting), line=columns)


@pytest.mark.parametrize(("header", "cell"), [("Seconds per part", 90), ("Hours to fix", 0.025)])
def test_a_name_that_begins_with_its_unit(header, cell):
    model = read(f"mean line.{header.lower().replace(' ', '_')}[1]", {header: [cell]})
    assert jobs(model) == jobs(tqdsl.parse(QUEUE.format("mean 1.5")))


@pytest.mark.parametrize("name", ["lead_weeks", "cycle_sec_avg", "parts_per_shift"])
def test_a_word_of_time_within_a_name_leaves_doubt(name):
    with pytest.raises(tqdsl.ModelError, match="leaves its unit in doubt"):
        read(f"mean line.{name}[1]", {name: [1]})


def test_a_column_that_is_a_label_too_keeps_its_unit():
    model = read("label line.t[1]; mean line.t[1]", {"T (s)": [90]})
    assert jobs(model) == jobs(tqdsl.parse(QUEUE.format("mean 1.5")))


def test_money_per_hour_is_a_rate():
    text = f'table line = "none.csv"\n{QUEUE.format("mean 1")}; measure cost = line.cost[1]'
    assert tqdsl.solve(tqdsl.parse(text, line={"Cost ($/h)": [90]})).measures == {"cost": 1.5}


def test_a_long_log_is_read_back_from_its_text(tmp_path, monkeypatch):
    model = read("service empirical(line.t)", {"T (s)": [30.125, 90.5] * 500})
    monkeypatch.setattr("tqdsl.model.source_text.MAX_FILE_BYTES", 1000)
    (tmp_path / "m.tq").write_text(tqdsl.dumps(model))
    assert (tmp_path / "m.tq").stat().st_size > 5000 and tqdsl.load(tmp_path / "m.tq") == model


def test_bare_numbers_below_a_clock_leave_doubt():
    with pytest.raises(tqdsl.ModelError, match="'hh:mm:ss' leaves its unit in doubt"):
        read("mean line.t[1]", {"T (hh:mm:ss)": [0.00104]})


@pytest.mark.parametrize("name", ["Total cycle time", "Line total", "Avg"])
def test_a_sum_by_another_name_is_no_machine(name, tmp_path):
    with pytest.raises(tqdsl.ModelError, match=r"row 4 .* sums up"):
        load_text(tmp_path, f"M,T\nSaw,1\nDrill,1\n{name},2\n", QUEUE.format("mean line.t[1]"))


def test_a_working_day_has_no_set_length(tmp_path):
    with pytest.raises(tqdsl.ModelError, match="cannot be converted"):
        jobs(load_text(tmp_path, "T (working days)\n1\n", QUEUE.format("mean line.t[1]")))
