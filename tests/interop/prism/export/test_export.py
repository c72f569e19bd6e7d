"""An exported model is the same chain, to Storm and to the import."""

import re

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import tqdsl
from tests.benchmarks.workloads import MERGE
from tests.compiler.networks import networks
from tests.interop.prism.export.exported import figures_of, single_queries
from tests.interop.prism.export.strict import check
from tests.interop.prism.samples import WORKSHOP, edges, read
from tests.interop.prism.storm import storm_on
from tests.support import MODELS, line, tq
from tqdsl.interop.prism import export_comments
from tqdsl.interop.prism.export import program as exports

MOST_STATES = 3000

EVERY_MEASURE = """
measure stock = mean(A.jobs + B.jobs)
measure share = prob(A.blocked > 0) / stock + rate
measure soon = time_to(B.jobs == 1) + total_until(A.jobs, C.jobs > 0)
measure first = reach_before(B.jobs == 1, C.jobs == 1)
measure ever = reach(A.blocked > 0)
measure by_then = reach_within(B.jobs == 1, 2 * rate, C.jobs == 1)
measure then_on = mean_at(A.jobs, 0.7)
measure made = total(throughput(A), rate)
"""
RANDOM_START = """
param p = 0.3; param rate = 1.5
source In { saturated }
station A { service hyperexponential([0.4, 0.6], [1, 0.2]) }
station B { rate rate; capacity 1 }
station C { rate 1 / 3; capacity 1 }
route In -> A -> { B: p, C: 1 - p } -> exit
blocking before_service
"""
AWKWARD = """
param S = 2; param μ = 1 / 3; param mu = 1e-5; param rate = [0.5, 3e9]; param 速 = 1
var A in -2..2 = -1
var init[i in 1..2] in 0..3
var init_1 in 0..1
rule module { rate S * abs(A) + μ; do A = mod(A - 7, 5) - 2 }
rule é { when not (init[1] mod 2); rate 2^A + log(3 + A) + (A > 0); do init[1] = init[1] / 2 + 1 }
rule max { when init[1]; rate sqrt(init[1]) - -mu; do init[1] -= 1, init_1 = A < 0 or init_1 == 0 }
rule F { rate rate[1] / (init[2] + 1) * 速 + 1 / rate[2]; do init[2] = ceil((3 - init[2]) / 2) }
measure P = mean(A / 2 + 1)
measure label[i in 1..2] = mean(init[i])
measure deadlock = prob(init_1)
"""
INSTANT = """
param w = 2
var x in 0..6 = 1
var y in 0..2
rule grow { when x < 5; rate 1 + y; do x += 2 }
rule fall { when x > 0; rate 3; do x -= 1 }
rule spill { when x >= 5; weight w; do x -= 3, y = min(y + 1, 2) }
rule drain { when x >= 4 and y > 0; weight x - 4; do x -= 1, y -= 1 }
rule never { when x == 3; weight 0; priority 3; do x = 0 }
rule first { when x * y == 4; weight 1; priority 2; do y = 0 }
measure level = mean(x + y / 2)
"""
STOPPING = """
class J { population 2 at A }
station A { rate if B.jobs == 2 then 0 else 1 }
station B { rate 2 - B.jobs }
route A -> B -> A
measure frozen = time_to(deadlock)
"""
SELF_LIMITING = """
source In { rate max(0, 4 - A.jobs) }
station A { rate 1 }
route In -> A -> exit
"""
STUCK_RULES = """
var x in 0..3 = 2
rule up { when x < 3; rate x; do x += 1 }
rule down { when x > 0; rate 1; do x -= 1 }
measure life = time_to(deadlock)
"""
OURS = {
    "random start": RANDOM_START + EVERY_MEASURE,
    "one start": RANDOM_START.replace("before", "after").replace(
        "hyperexponential([0.4, 0.6], [1, 0.2])", "erlang(2, 1)"
    )
    + EVERY_MEASURE,
    "awkward": AWKWARD,
    "instant": INSTANT,
    "stopping": STOPPING,
    "self-limiting": SELF_LIMITING,
    "stuck rules": STUCK_RULES,
    "no arrivals": line(2, 2, 0, 1) + "measure idle = prob(M[1].jobs == 0)",
    "no variable": "source In { saturated }; station A { rate 2 }; route In -> A -> exit",
    "merge": re.sub(
        r"(servers \d; )?capacity \d+",
        "buffer 0",
        MERGE.replace("2; capacity 12", "2; buffer 0", 1),
    ),
}
EXAMPLES = {path.stem: tqdsl.dumps(tqdsl.load(path)) for path in sorted(MODELS.rglob("*.tq"))}
every_model = pytest.mark.parametrize("name", [*OURS, *EXAMPLES])


def solved(name):
    """A small finite model, and its figures under the names that the export gives them."""
    model = tqdsl.parse((OURS | EXAMPLES)[name])
    try:
        result = tqdsl.solve(model, "exact", max_states=MOST_STATES)
    except (tqdsl.LimitError, tqdsl.NotApplicableError, tqdsl.UnstableError):
        assert name in EXAMPLES
        pytest.skip("infinite or large; tests.benchmarks.exports has the large ones")
    return model, result.states, figures_of(result)


def imported(text, **parameters):
    model, warnings = read(text, **parameters)
    assert not warnings
    return model


@every_model
def test_storm_gives_our_figures(name, tmp_path):
    model, states, figures = solved(name)
    path = tmp_path / "model.sm"
    path.write_text(text := tqdsl.export_prism(model), encoding="ascii")
    queries = {name: query for name, query in single_queries(text).items() if name in figures}
    count, answers = storm_on(path, queries.values())
    assert queries
    assert count == states + (export_comments.INSTANT in text)
    assert answers == pytest.approx([figures[name] for name in queries], rel=1e-7, abs=1e-9)


@every_model
def test_export_then_import_keeps_the_figures(name):
    model, states, figures = solved(name)
    again = tqdsl.solve(imported(text := tqdsl.export_prism(model)), "exact")
    assert again.states == states
    # A percentile or a share of a job's time has no property, and the export says so.
    figures = {n: value for n, value in figures.items() if f" {n} is left out" not in text}
    kept = {name: again.measures[name] for name in figures}
    assert kept == pytest.approx(figures, rel=1e-9, abs=1e-12)


def assert_same_chain(model, text):
    chain, again = tqdsl.build_chain(model), tqdsl.build_chain(imported(text))
    extra = len(again.variables) - len(chain.variables)
    assert {(a[extra:], b[extra:]): r for (a, b), r in edges(again).items()} == pytest.approx(
        edges(chain), rel=1e-12
    )
    starts = [
        {state[skipped:]: p for state, p in zip(c.states, c.initial, strict=True) if p}
        for c, skipped in ((chain, 0), (again, extra))
    ]
    assert starts[1] == pytest.approx(starts[0], rel=1e-12)


@settings(max_examples=15)
@given(st.one_of(networks(), networks(extras=True)))
def test_any_network_keeps_its_chain(net):
    model = tqdsl.parse(net.text)
    try:
        tqdsl.build_chain(model, max_states=80)
    except tqdsl.LimitError:
        assume(False)
    check(text := tqdsl.export_prism(model))
    assert_same_chain(model, text)


@pytest.mark.parametrize("name", ["random start", "one start", "instant"])
@pytest.mark.parametrize(("among_states", "said"), [(30_000, "reachable states"), (0, "listed")])
def test_where_the_cases_are_too_many(name, among_states, said, monkeypatch):
    monkeypatch.setattr(exports, "_STEPS", 0)
    monkeypatch.setattr(exports, "_STEPS_PER_RULE", 0)
    monkeypatch.setattr(exports, "_STEPS_AMONG_STATES", among_states)
    model = tqdsl.parse(OURS[name])
    text = tqdsl.export_prism(model)
    assert said in text.partition("ctmc")[0]
    check(text)
    assert_same_chain(model, text)


@pytest.mark.parametrize(
    ("text", "most"), [(MERGE, 20), (line(8, 1000, 1, 1.1, "after_service"), 44)]
)
def test_blocking_stays_at_the_level_of_rules(text, most):
    assert tqdsl.export_prism(tqdsl.parse(text), max_states=1).count("->") <= most


@pytest.mark.parametrize(("name", "change"), [("random start", {"p": 0.9}), ("instant", {"w": 7})])
def test_a_free_parameter_stays_a_constant(name, change):
    again = imported(tqdsl.export_prism(tqdsl.parse(OURS[name])), **change)
    expected = tqdsl.solve(tqdsl.parse(OURS[name], **change), "exact").measures
    found = tqdsl.solve(again, "exact").measures
    assert [found[name] for name in expected] == pytest.approx(list(expected.values()), rel=1e-9)


def test_a_timed_property_weighs_each_random_start(tmp_path):
    model = tqdsl.parse(OURS["random start"])
    text = tqdsl.export_prism(model)
    (written,) = re.findall(rf'"made": (.*){export_comments.FROM_THE_START}', text)
    terms = re.findall(r"(\S+)\*filter\(state, (R.*? \]), ([^)]*)\)", written[1:])
    assert len(terms) == 4
    expected = 0
    for weight, query, state in terms:
        # The same program without its draw, started in that one state.
        fixed = re.sub(r" init \d+", "", text.replace(export_comments.INSTANT, "//"))
        one, _ = read(f"{fixed}\ninit {state} endinit", f'"part": {weight} * {query}')
        expected += tqdsl.solve(one, "exact").measures["part"]
    assert expected == pytest.approx(tqdsl.solve(model, "exact").measures["made"], rel=1e-9)


def test_an_imported_model_can_be_exported_again():
    model, _ = read(WORKSHOP)
    assert_same_chain(model, tqdsl.export_prism(model))


def test_an_infinite_model_is_refused():
    with pytest.raises(tqdsl.LimitError, match="capacity"):
        tqdsl.export_prism(tqdsl.parse(line(1, "infinite", 1, 2)))


@pytest.mark.parametrize("guard", ["", "when x < 2;"])
def test_endless_instant_rules_are_a_mistake(guard):
    model = tqdsl.parse(f"var x in 0..1; rule flip {{ {guard} weight 1; do x = 1 - x }}")
    with pytest.raises(tqdsl.ModelError, match="without end"):
        tqdsl.export_prism(model)


def test_the_command_line_goes_out_and_back(tmp_path):
    path = tmp_path / "two machines é.sm"
    assert tq("export", MODELS / "tandem.tq", "-o", path).code == 0
    assert tq("solve", path, "--json").json["measures"]["throughput"] == pytest.approx(26 / 45)
