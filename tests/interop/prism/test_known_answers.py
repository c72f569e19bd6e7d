"""Small PRISM files whose answers follow by hand, solved from the command line."""

import pytest

from tests.support import tq

UNIT = """ctmc
module unit
  s : [0..2] init 0;
  [] s=0 -> 2 : (s'=1) + 1 : (s'=2);
  [] s=1 -> 4 : (s'=0);
endmodule
rewards "alive" s<2 : 1; endrewards
"""
POWER = """ctmc
const double r = 2^3^2;
module m x:[0..1]; [] x=0 -> 512:(x'=1); [] x=1 -> r:(x'=0); endmodule
"""
QUEUE = """ctmc
module q n : int init 0; [] true -> 1 : (n'=n+1); [] n>0 -> 2 : (n'=n-1); endmodule
"""


@pytest.mark.parametrize(
    ("model", "properties", "values"),
    [
        (
            UNIT,
            "P=? [ F[1,2] s=1 ]; R=? [ C ]; LRA=? [ s=2 ]; T=? [ F s=2 ]",
            [0.384210, 1.5, 1, 1.5],
        ),
        (POWER, "S=? [ x=1 ]", [0.5]),
        (QUEUE, "S=? [ n>2 ]; T=? [ F n=3 ]; P=? [ X n=1 ]", [1 / 8, 11, 1]),
    ],
    ids=["intervals and rewards", "a tower of powers", "an endless chain"],
)
def test_the_answers_are_exact(model, properties, values, tmp_path):
    (tmp_path / "m.sm").write_text(model)
    (props := tmp_path / "m.props").write_text(properties)
    found = tq("solve", tmp_path / "m.sm", "--props", props, "--max-states", 1000, "--json").json
    assert found["exact"]
    assert list(found["measures"].values()) == pytest.approx(values, abs=5e-7)
