"""The bound on the states holds for all features, and lets the recursion take a long queue."""

import math
import os

import pytest

import tqdsl
from tests.compiler.lowering.job_level.mixtures import FEATURES, mixture
from tqdsl.compiler.lowering import lower, why_not_lowered
from tqdsl.compiler.lowering.schedules import with_period_markers
from tqdsl.compiler.statespace.size import estimate_size
from tqdsl.compiler.statespace.walk import walk
from tqdsl.model.resolve import resolve

ROUNDS = int(os.environ.get("TQ_MIXTURES", 2))


def test_the_stated_bound_holds():
    counted = 0
    for feature in FEATURES:
        for turn in range(ROUNDS):
            text = mixture(f"size {feature} {turn}", feature)[1].text
            try:
                network = with_period_markers(resolve(tqdsl.parse(text)))
                size = estimate_size(network).stated()
                if why_not_lowered(network) or not size.loose or size.log_guess == math.inf:
                    continue
                walked = walk(lower(network), 400)
            except (tqdsl.ModelError, tqdsl.NotApplicableError):
                continue
            assert (len(walked.states) if walked else 401) <= size.states + 1e-6, text
            counted += bool(walked)
    assert counted > len(FEATURES) / 2


@pytest.mark.parametrize(
    "settings",
    [
        "batch 2..3",
        "servers on_duty",
        "servers 2; mttf 20; mttr 1; repair uses Crew",
        "uses Crew; discipline lcfs",
    ],
)
def test_a_long_queue_is_solved_by_levels_whatever_its_servers_do(settings):
    crew = "resource Crew { units 1 }\n" * ("Crew" in settings)
    model = tqdsl.parse(f"""{crew}var on_duty in 1..3
        rule more {{ when on_duty < 3; rate 1; do on_duty += 1 }}
        rule fewer {{ when on_duty > 1; rate 1; do on_duty -= 1 }}
        source S {{ rate 0.9 }}; station A {{ rate 1; capacity 900; {settings} }}
        route S -> A -> exit""")
    found, plain = tqdsl.solve(model, "recursive"), tqdsl.solve(model, "exact")
    assert found.jobs == pytest.approx(plain.jobs, rel=1e-7)
    assert estimate_size(resolve(model)).states < 8 * plain.states
