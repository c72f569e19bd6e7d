"""The waits in the table, where no measure asks for them."""

import tqdsl


def test_the_only_class_at_a_station_has_the_wait_that_was_asked_of_the_station():
    model = tqdsl.parse("""
    class A; class B
    source S { rate 1 for A; rate 1 for B }
    queue Q { patience 2; capacity 20 }
    station Desk { rate 1; buffer 0 }
    station Other { rate 2; capacity 20 }
    route S -> Q -> Desk -> exit for A
    route S -> Other -> exit for B
    measure wait = Q.wait
    """)
    result = tqdsl.solve(model)
    assert result.stations["Q"].classes["A"].wait == result.measures["wait"] > 0
