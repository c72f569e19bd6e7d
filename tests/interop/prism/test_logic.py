"""Properties of seeded random chains, from every state, against Storm."""

import random

import pytest

from tests.interop.prism.samples import measures
from tests.interop.prism.storm import storm_on

STATES = 7


def random_program(chance):
    """State 0 leads to all others, which have loops and often form several closed classes."""
    commands = [f"[] s=0 -> {chance.randint(1, 5)}/2 : (s'={to});" for to in range(1, STATES)]
    for state in range(1, STATES):
        near = [to for to in range(STATES) if abs(to - state) < 2 or chance.random() < 0.15]
        commands += [
            f"[{chance.choice(['', 'go'])}] s={state} -> {chance.randint(1, 9)}/3 : (s'={to});"
            for to in chance.sample(near, chance.randint(1, 2))
        ]
    a, b = (" | ".join(f"s={s}" for s in chance.sample(range(STATES), n)) for n in (5, 2))
    return (
        f"ctmc module m s : [0..{STATES - 1}] init 0; [go] s=0 -> 1 : true;\n"
        + "\n".join(commands)
        + f'\nendmodule label "a" = {a}; label "b" = {b};\n'
        f'rewards "r" {b} : s + 1; [go] s<2 : 2; endrewards'
    )


# No threshold is a ratio of small whole numbers, so rounding decides none.
QUESTIONS = [
    'P=? [ X "b" ]',
    'P=? [ "a" U "b" ]',
    'P=? [ "a" U<=0.7 "b" ]',
    'P=? [ "a" U>=0.7 "b" ]',
    'P=? [ "a" U[0.4,1.5] "b" ]',
    'P=? [ "a" U[0.4,0.40001] "b" ]',
    'P=? [ F[0.4,1.5] "b" ]',
    'P=? [ F>=2 "b" ]',
    'P=? [ G "a" ]',
    'S=? [ "b" ]',
    'LRA=? [ "a" ]',
    'T=? [ F "b" ]',
    'R{"r"}=? [ C ]',
    'R{"r"}=? [ C<=1.3 ]',
    'R{"r"}=? [ I=1.3 ]',
    'R{"r"}=? [ LRA ]',
    'R{"r"}=? [ F !"a" ]',
    'S=? [ P>0.4137 [ F<=1 "b" ] ]',
    'P=? [ P<0.7137 [ X "b" ] U S>0.3137 [ "a" ] ]',
    'P=? [ F<=1 P>=1 [ F "b" ] ]',
    'P=? [ F[1,1] R{"r"}>3.137 [ C<=1 ] ]',
]


@pytest.mark.parametrize("seed", range(8))
def test_a_random_chain_agrees_with_storm(seed, tmp_path):
    chance = random.Random(seed)
    text, other = random_program(chance), chance.randrange(1, STATES)
    for start, form in ((0, "{}"), (other, f"filter(state, {{}}, s={other})")):
        (path := tmp_path / "m.sm").write_text(text.replace("init 0", f"init {start}"))
        ours = measures(text, "\n".join(map(form.format, QUESTIONS)))
        expected = dict(zip(QUESTIONS, storm_on(path, QUESTIONS)[1], strict=True))
        found = dict(zip(QUESTIONS, ours.values(), strict=True))
        assert found == pytest.approx(expected, rel=1e-7, abs=1e-9)
