"""Run the simulator, and hold its figures to expected ones."""

import pytest

import tqdsl


def simulate(model, precision=0.02, **options):
    model = tqdsl.parse(model) if isinstance(model, str) else model
    return tqdsl.solve(model, "simulation", precision=precision, **options)


def assert_near(result, expected):
    """Within 2.5 half-widths, which is five standard errors."""
    found = result.figures()
    for name, value in expected.items():
        if value is None:
            # The chain gives no wait where it would need too many tagged states.
            assert found[name] is None or ".wait" in name, name
        else:
            low, high = result.intervals[name]
            width = max(high - found[name], found[name] - low)
            assert found[name] == pytest.approx(value, abs=2.5 * width + 1e-9), name


def warned(result, words):
    return any(words in warning for warning in result.warnings)
