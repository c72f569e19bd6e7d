"""`fit` on seeded samples from NumPy, and on logs as people keep them."""

import math
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import tqdsl
from tests.support import tq
from tqdsl.model.expressions.tree import constant
from tqdsl.model.resolve import resolve

N = 5000
WEIBULL_MEAN = 10 * math.gamma(1.5)
SAMPLES = {
    "exponential": (lambda r: r.exponential(4, N), {"mean": 4}),
    "erlang": (lambda r: r.gamma(3, 2, N), {"phases": 3, "mean": 6}),
    "gamma": (lambda r: r.gamma(2.5, 2, N), {"mean": 5, "sd": 10**0.5}),
    "lognormal": (
        lambda r: r.lognormal(3, 0.5, N),
        {"mean": math.exp(3.125), "sd": math.exp(3.125) * math.expm1(0.25) ** 0.5},
    ),
    "weibull": (
        lambda r: 10 * r.weibull(2, N),
        {"mean": WEIBULL_MEAN, "sd": (100 - WEIBULL_MEAN**2) ** 0.5},
    ),
    "normal": (lambda r: r.normal(50, 10, N), {"mean": 50, "sd": 10}),
    "uniform": (lambda r: r.uniform(4, 8, N), {"low": 4, "high": 8}),
    "triangular": (lambda r: r.triangular(2, 3, 7, N), {"low": 2, "mode": 3, "high": 7}),
    "hyperexponential": (
        lambda r: r.exponential(np.where(r.random(N) < 0.7, 1, 10)),
        {"probabilities": [0.7, 0.3], "means": [1, 10]},
    ),
    "coxian": (
        lambda r: (
            r.exponential(1, N) + r.exponential(1, N) + (r.random(N) < 0.2) * r.exponential(20, N)
        ),
        {"means": [1, 1, 20], "probabilities": [1, 0.2]},
    ),
}


def sample(family, seed=7):
    return SAMPLES[family][0](np.random.default_rng(seed))


def mean_service(setting, unit=""):
    text = f"{unit}\nclass C {{ population 1 at A }}; station A {{ {setting} }}; route A -> A"
    return float(constant(resolve(tqdsl.parse(text)).stations["A"].service["C"].mean))


@pytest.mark.parametrize("family", SAMPLES)
def test_the_family_and_its_parameters_are_recovered(family):
    result = tqdsl.fit(sample(family))
    assert result.best.family == family and not result.warnings
    for name, value in SAMPLES[family][1].items():
        # The means of two phases in series are the least well determined.
        assert result.best.parameters[name] == pytest.approx(
            value, rel=0.2 if family == "coxian" else 0.06
        )
    for fitted in result.candidates:
        assert mean_service(f"service {fitted.text}") == pytest.approx(fitted.mean, rel=2e-3)


def test_times_rounded_to_whole_seconds_keep_their_family():
    times = sample("exponential").round()
    assert (times == 0).any() and tqdsl.fit(times).best.family == "exponential"


def test_two_peaks_are_reported_as_a_poor_fit():
    random = np.random.default_rng(1)
    result = tqdsl.fit({"t": random.normal(random.choice([20, 60], 1000), 2)})
    assert [w for w in result.warnings if "empirical(log.t)" in w]


def words_of(times):
    text = " ".join(tqdsl.fit(times).warnings)
    return {word for word in ("correlated", "drift") if word in text}


def test_correlation_and_drift_are_told_apart():
    random = np.random.default_rng(3)
    noise = random.normal(size=2000)
    for k in range(1, 2000):
        noise[k] += 0.6 * noise[k - 1]
    assert words_of(np.exp(noise / 4)) == {"correlated"}
    assert words_of(random.gamma(4, np.linspace(1, 1.6, 2000))) == {"drift"}
    assert words_of(random.gamma(4, np.repeat([1, 1.5, 1], 600))) == {"drift"}


GAPS = np.random.default_rng(5).exponential(900, 300).round() + 1
MOMENTS = [datetime(2025, 3, 11, 22) + timedelta(seconds=s) for s in np.cumsum([0, *GAPS])]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S+01:00",
        "%d.%m.%Y %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%y %I:%M:%S %p",
        "%H:%M:%S",
        "%s",
    ],
)
def test_timestamps_give_their_gaps(form, tmp_path):
    (tmp_path / "log.csv").write_text("\n".join(["At", *(f"{m:{form}}" for m in MOMENTS)]))
    result = tqdsl.fit(tmp_path / "log.csv")
    assert result.times.tolist() == GAPS.tolist() and result.line.startswith("arrivals exponential")


def test_timestamps_in_a_frame_a_workbook_and_any_order(tmp_path):
    frame = pd.DataFrame({"at": MOMENTS[::-1]})
    frame.to_excel(tmp_path / "log.xlsx", index=False)
    for data in (frame, frame["at"], frame["at"].to_numpy(), tmp_path / "log.xlsx"):
        assert tqdsl.fit(data).times.tolist() == GAPS.tolist()
    shuffled = tqdsl.fit(frame.sample(frac=1, random_state=1), unit="min")
    assert shuffled.times == pytest.approx(GAPS / 60) and "sorted" in shuffled.warnings[0]


@pytest.mark.parametrize("start", [0, 1_700_000_000])
def test_timestamps_of_which_a_few_were_written_late(start):
    moments = start + np.cumsum([0, *GAPS])
    moments[[10, 12]] = moments[[12, 10]]
    result = tqdsl.fit(moments)
    assert result.timestamps and result.times.tolist() == GAPS.tolist()


def test_durations_that_rise_in_each_shift_are_no_timestamps():
    assert not tqdsl.fit([50 + k % 40 for k in range(400)]).timestamps


def test_a_change_to_summer_time_adds_no_gap():
    moments = pd.date_range("2025-03-30", periods=6, freq="h", tz="Europe/Berlin")
    assert tqdsl.fit(list(moments.to_pydatetime())).times.tolist() == [3600] * 5


def test_the_end_of_a_name_is_its_unit_with_a_warning():
    result = tqdsl.fit({"repair_min": [30] * 40}, unit="h")
    assert result.mean == 0.5 and "'min' in 'repair_min'" in result.warnings[0]


def test_sorted_durations_are_not_taken_for_timestamps():
    result = tqdsl.fit(np.sort(sample("gamma")))
    assert not result.timestamps and result.best.family == "gamma"
    assert not [warning for warning in result.warnings if "drift" in warning]


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["3", "-1", "4", "5", "6"], "row 3, column A .T. has the negative time -1"),
        (["3", "2", "n/a", "5", "6"], "row 4, column A .T. has the text 'n/a'"),
        (["01/02/2025 08:00", "02/02/2025 08:00"], "row 3, .* the day or the month"),
        (["2025-02-01 08:00", "soon"], "row 3, .* no timestamp"),
        (["2025-02-01 08:00+02:00", "2025-02-01 08:01"], "row 3, .* time zone"),
        (["3", "4"], "needs 5 times"),
        (["0"] * 9, "not all 0"),
    ],
)
def test_a_column_that_cannot_be_fitted_is_refused(cells, words, tmp_path):
    (tmp_path / "log.csv").write_text("\n".join(["T", *cells]))
    with pytest.raises(tqdsl.TqError, match=words):
        tqdsl.fit(tmp_path / "log.csv")


def test_the_command(tmp_path):
    log, times = tmp_path / "log.csv", sample("lognormal")[:1000].round(1)
    rows = (f"{k};{time}".replace(".", ",") for k, time in enumerate(times))
    log.write_text("\n".join(["Part;Cycle time [sec]", *rows]))
    found = tq("fit", log, "--column", "Cycle time [sec]", "--json").json
    assert (found["unit"], found["count"], found["candidates"][0]["family"]) == (
        "s",
        1000,
        "lognormal",
    )
    run = tq("fit", log, "--column", "cycle_time", "--plot", tmp_path / "fit.svg")
    assert f"\n  {found['line']}\n" in run.out
    assert found["candidates"][0]["text"] in (tmp_path / "fit.svg").read_text()
    assert "part and cycle_time" in tq("fit", log).err
    assert "would be lost" in tq("fit", log, "--column", "cycle_time", "-o", log).err


def test_a_log_of_two_values_cannot_pick_a_family():
    result = tqdsl.fit(np.random.default_rng(0).choice([1, 2], 50))
    assert [w for w in result.warnings if "2 different values" in w]
