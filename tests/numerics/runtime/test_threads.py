import threading

import pytest

from tqdsl.numerics.runtime import threads
from tqdsl.numerics.runtime.threads import map_parts, map_threads, parts, usable_threads


@pytest.fixture
def five_cores(monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 5)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)


@pytest.mark.parametrize(
    ("n", "count"), [(0, 1), (49_999, 1), (50_000, 2), (10**6, 8), (10**9, 64)]
)
def test_the_parts_cover_the_work_in_order(n, count):
    cut = parts(n)
    assert len(cut) == count
    assert [0, *(end for _, end in cut)] == [*(begin for begin, _ in cut), n]
    assert map_parts(lambda *part: part, n) == [(k, *part) for k, part in enumerate(cut)]


def test_every_core_takes_an_item(five_cores):
    together = threading.Barrier(5, timeout=60)

    def work(item):
        together.wait()
        return item * item

    assert map_threads(work, range(5)) == [0, 1, 4, 9, 16]


def test_work_may_share_work_in_turn(five_cores):
    sums = map_threads(lambda i: sum(map_threads(lambda j: i * j, range(20))), range(20))
    assert sums == [190 * i for i in range(20)]


def test_the_earliest_failure_is_raised(five_cores):
    def work(item):
        if item >= 3:
            raise ValueError(f"item {item}")

    with pytest.raises(ValueError, match=r"item 3$"):
        map_threads(work, range(50))


@pytest.mark.parametrize(("limit", "count"), [("1", 1), ("3", 3), ("8", 5), ("0", 5), ("4,2", 5)])
def test_the_environment_limits_the_threads(five_cores, monkeypatch, limit, count):
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    assert usable_threads() == count
