"""`tq check` and the diagram give each setting in the model's words, and sinks have a table."""

import pytest

import tqdsl
from tests.support import MODELS, tq

QUEUE = "source S {{ {} }}; station A {{ {} }}; route S -> A -> exit\n"


def shown(text, tmp_path):
    (path := tmp_path / "m.tq").write_text(text)
    return tq("check", path).out, tq("graph", path, "--to", "dot").out


@pytest.mark.parametrize(
    "written",
    [
        "mean 52; buffer 10",
        "rate 0.25; capacity 7",
        "mean 3; patience 120; startup 4",
        "rate 2; mttf 200; mttr 20",
        "rate 2; prepare mean 3",
        "rate 2; prepare rate 3",
        "rate 2; batch 2..4; buffer 5",
        "rate A.jobs / 4 + 1; capacity 5",
        "mean 2 / (A.jobs + 1); capacity 5",
    ],
)
def test_settings_are_shown_as_written(written, tmp_path):
    for text in shown(QUEUE.format("mean 60", written), tmp_path):
        assert [word for word in ["mean 60", *written.split("; ")] if word not in text] == []


@pytest.mark.parametrize(
    "time",
    [
        "erlang(2, 4)",
        "fit(3.5, 1.5)",
        "deterministic(2)",
        "uniform(4, 8)",
        "lognormal(mean 50, sd 10)",
        "gamma(mean 4, cv 0.5)",
    ],
)
def test_the_diagram_spells_a_distribution(time, tmp_path):
    _, picture = shown(QUEUE.format("rate 0.01", f"service {time}; patience {time}"), tmp_path)
    assert rf"A\n{time}\npatience {time}" in picture


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ("thread_pool", ["Threads", "capacity 8"]),
        ("pallet_loop", ["population 8"]),
        ("elastic_pool", ["servers pods", "when Web.jobs > 2 * pods and pods < 5"]),
        ("token_bucket", ["tokens == 0", "on enter Api"]),
    ],
)
def test_what_belongs_to_no_one_station_is_shown(model, words, tmp_path):
    for text in shown((MODELS / f"{model}.tq").read_text(), tmp_path):
        assert [word for word in words if word not in text] == []


def test_the_spelling_is_no_part_of_the_meaning():
    one, other = (
        tqdsl.solve(tqdsl.parse(QUEUE.format("rate 1", settings)))
        for settings in ("rate 2; capacity 3", "mean 0.5; buffer 2")
    )
    assert one == other


@pytest.mark.parametrize("method", ["mva", "qbd"])
def test_each_sink_has_its_rate(method, tmp_path):
    (path := tmp_path / "m.tq").write_text(
        "unit min; source S { rate 0.5 }; station A { rate 1 }; sink Scrap; sink Spare\n"
        "route S -> A -> { exit: 0.7, Scrap: 0.1, Spare: 0.2 }"
    )
    call = "solve", path, "--method", method, "--unit", "h"
    assert tq(*call, "--json").json["sinks"] == {
        "Scrap": {"throughput": pytest.approx(3)},
        "Spare": {"throughput": pytest.approx(6)},
    }
    assert "sink throughput (per h) Scrap 3 Spare 6" in " ".join(tq(*call).out.split())


def test_the_conwip_line_holds_all_its_cards():
    result = tqdsl.solve(tqdsl.load(MODELS / "conwip.tq", cards=9))
    assert result.jobs == pytest.approx(9)
