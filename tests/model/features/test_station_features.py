"""What a station feature's entry promises: each part of the product takes it from there."""

import inspect

import pytest

import tqdsl
from tests.support import MODELS, tq
from tqdsl.compiler.lowering import lower
from tqdsl.language.grammar import keywords
from tqdsl.model.features import STATION_FEATURES, supporting
from tqdsl.model.features.detection import features_of
from tqdsl.model.resolve import resolve

every_feature = pytest.mark.parametrize("feature", STATION_FEATURES, ids=lambda f: f.name)


def queue(feature, settings):
    """A station that is fed by A, as a kit's sample needs. Only a setup needs two classes."""
    classes = ["T", "U"] if feature.name == "setup" else ["T"]
    declared = "".join(f"class {name}; " for name in classes)
    rates = "; ".join(f"rate 1 for {name}" for name in classes)
    station = f"station B {{ rate 2; buffer 2; {settings} }}"
    return f"{declared}source A {{ {rates} }}; {station}; route A -> B -> exit"


@every_feature
def test_the_grammar_and_the_builder_know_its_keywords(feature):
    arguments = inspect.signature(tqdsl.Builder.station).parameters
    for keyword in feature.keywords:
        assert set(keyword.split()) <= set(keywords())
        assert keyword.replace(" ", "_") in arguments


@every_feature
def test_its_sample_and_its_example_have_it(feature):
    sample = tqdsl.parse(queue(feature, feature.sample))
    assert tqdsl.parse(tqdsl.dumps(sample)) == sample
    assert set(features_of(resolve(sample))) == {"open", "capacity", feature.name}
    assert feature.name in features_of(resolve(tqdsl.load(MODELS / f"{feature.example}.tq")))


@every_feature
def test_check_and_the_diagram_show_it(feature, tmp_path):
    for name, settings in (("with", feature.sample), ("without", "")):
        (tmp_path / f"{name}.tq").write_text(queue(feature, settings))
    having, lacking = tmp_path / "with.tq", tmp_path / "without.tq"
    (words,), (fewer,) = (
        tq("check", m, "--json").json["meaning"]["Stations"] for m in (having, lacking)
    )
    assert feature.keywords[0] in words and feature.keywords[0] not in fewer
    assert feature.sample.split(";")[0] in tq("graph", having, "--to", "dot").out
    assert feature.keywords[0] not in tq("graph", lacking, "--to", "dot").out


@every_feature
def test_what_it_lowers_has_an_owner_and_a_role(feature):
    rules = lower(resolve(tqdsl.parse(queue(feature, feature.sample))))
    # Batches and kits change how the station's own rules start a service, and add no new kind.
    own = "start" if feature.name in ("batch", "assembly") else feature.name
    assert {(part.owner, part.role) for part in (*rules.variables, *rules.rules)} >= {
        ("A", "move"),
        ("B", "jobs"),
        ("B", "move"),
        ("B", own),
    }
    assert all(part.owner and part.role for part in (*rules.variables, *rules.rules))


def test_a_misspelt_declaration_is_an_error():
    with pytest.raises(ValueError, match="no feature patiense"):
        supporting("open patiense")
