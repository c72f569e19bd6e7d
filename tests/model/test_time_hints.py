"""What users write for a job's time out of habit, and whether the mend that they get works."""

import math
import re

import pytest

import tqdsl

QUEUE = "source S { rate 1 }; station A { rate 2 }; route S -> A -> exit; measure m = "


@pytest.mark.parametrize(
    ("written", "mend", "value"),
    [
        ("prob(A.wait <= 20)", "share(A.wait <= 20)", 1 - math.exp(-20) / 2),
        ("p99(response_time)", "percentile(response_time, 99)", math.log(100)),
        ("quantile(response_time, 0.99)", "percentile(response_time, 99)", math.log(100)),
        (
            "share(A.wait > 5 and A.wait <= 20)",
            "share(5 < A.wait <= 20)",
            (math.exp(-5) - math.exp(-20)) / 2,
        ),
    ],
)
def test_the_mend_works(written, mend, value):
    with pytest.raises(tqdsl.ModelError, match=re.escape(mend)):
        tqdsl.parse(QUEUE + written)
    assert tqdsl.solve(tqdsl.parse(QUEUE + mend)).measures["m"] == pytest.approx(value)


@pytest.mark.parametrize(("level", "warned"), [(0.99, True), (99, False), (0.1, False)])
def test_a_percentile_that_looks_like_a_fraction_is_warned_of(level, warned):
    result = tqdsl.solve(tqdsl.parse(f"{QUEUE}percentile(response_time, {level})"))
    assert any("For 99%, give 99." in warning for warning in result.warnings) == warned
    assert result.measures["m"] == pytest.approx(-math.log(1 - level / 100))
