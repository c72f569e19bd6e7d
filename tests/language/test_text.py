"""Files as people save them, and text as they paste it."""

import codecs
import io
import re
import sys
from fractions import Fraction

import pytest

from tests.language.samples import EVERYTHING, QUEUE, TANDEM
from tqdsl.errors import ModelError, UsageError
from tqdsl.language.grammar import keywords
from tqdsl.language.highlighting import WORDS
from tqdsl.language.reader import load, parse
from tqdsl.model.resolve import resolve
from tqdsl.model.syntax import is_reserved

ACCENTED = TANDEM.replace("Cut", "Découpe").replace("mu", "µ")


@pytest.mark.parametrize(
    "data",
    [
        *(
            ACCENTED.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        *(ACCENTED.encode(encoding) for encoding in ("utf-32-le", "utf-32-be")),
        codecs.BOM_UTF16_BE + ACCENTED.encode("utf-16-be"),
        "# Станок\n".encode("cp1251") + ACCENTED.encode(),
        *(ACCENTED.replace("\n", end).encode() for end in ("\r\n", "\r", "\r\r\n", "\u2028")),
        *(ACCENTED.replace(" ", space).encode() for space in ("\t", "\xa0", "\u3000", " \u200b")),
        ACCENTED.replace("route", "\x1b[1;34mroute\x1b[0m").encode(),
        ACCENTED.rstrip().encode(),
        ACCENTED.encode() + b"\x1a",
        ACCENTED.replace("é", "e\u0301").replace("µ", "μ", 1).encode(),
        ACCENTED.replace("->", "→").replace(">=", "≥").replace("{", "｛").encode(),
    ],
    ids=lambda data: str(len(data)),
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, data):
    path = tmp_path / "my modèle.tq"
    path.write_bytes(data)
    assert load(path) == parse(ACCENTED)


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TANDEM.encode("utf-16"))))
    assert load("-", mu=2) == parse(TANDEM, mu=2)


def test_files_that_cannot_be_read(tmp_path):
    (tmp_path / "line.tq").write_bytes(b"PK\x03\x04\0\0\xff binary")
    with pytest.raises(ModelError, match="not a text file"):
        load(tmp_path / "line.tq")
    with pytest.raises(UsageError, match=r"Did you mean 'line\.tq'"):
        load(tmp_path / "lines.tq")
    with pytest.raises(UsageError, match="cannot read"):
        load(tmp_path)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 × 3 − 1", 5),
        ("1e−3 * 1E3 + .5 + 5.", 6.5),
        ("(5/7)*7", 5),
        ("1/500", "1/500"),
        ("0.1 + 0.2 == 0.3", 1),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8 / 2 / 2 * 3", 6),
        ("1 - 2 + 3 - 4", -2),
        ("2 * 7 mod 4 * 3", 6),
        ("mod(-1, 3)", 2),
        ("1 < 2 ≤ 2 ≠ 3", 1),
        ("3 > 2 > 2", 0),
        ("not 1 > 2 and TRUE or false", 1),
        ("IF 0 THEN 1/0 ELSE if 2 then 3 else 4", 3),
        ("Max(1, 5, 2) + min([4, 2]) + floor(1.5) + ceil(1.5) + abs(-1)", 11),
        ("sqrt(16) + log(1)", 4),
        ("sum(i * j for i in 1..3 for j in i..3)", 25),
        ("sum(1 for i in 1..0)", 0),
        ("1 +\n 2 * (3\n + 4)", 15),
        ("1\n + 2\n * 3", 7),
        ("if 1\n then 2\n else 3", 2),
    ],
)
def test_arithmetic(text, value):
    assert resolve(parse(f"{QUEUE}param x = {text}")).parameters["x"] == Fraction(value)


def test_keywords_in_any_case():
    words = "|".join(" ".join(WORDS.values()).split())
    shouted = re.sub(rf"\b({words}|jobs)\b", lambda m: m[0].upper(), EVERYTHING)
    assert "ROUTE" in shouted
    assert resolve(parse(shouted)) == resolve(parse(EVERYTHING))


@pytest.mark.parametrize(
    "word", [*keywords(), "total", "lambda", "deadlock", "infinite", "throughput", "exit", "गति"]
)
def test_keywords_are_names_where_that_is_unambiguous(word):
    station = word.upper() if word != word.upper() else word + "2"
    value = "x" if is_reserved(word) else word
    network = resolve(
        parse(
            f"param {value} = 3\nsource Feed {{ rate {value} }}\n"
            f"station {station} {{\n rate {value}\n prepare {value}\n capacity {value}\n}}\n"
            f"route Feed -> {station}\nroute {station} -> {{\n exit: 0.5\n {station}: 0.5\n}}\n"
            f"measure m = mean({station}.jobs) * {value} + throughput({station})"
        )
    )
    assert network.stations[station].capacity == 3
    assert [link.target for link in network.links] == [station, None, station]


def test_layouts_of_a_block():
    spread = """;
        source S
        {
            rate 1;
        }
        station A { rate 2

            # a comment
            capacity 3 } ;;
        route S ->
            A
            -> exit"""
    assert parse(spread) == parse(QUEUE)


def test_a_column_counts_characters_as_typed():
    with pytest.raises(ModelError) as caught:
        parse("source S { rate 1 }\r\nstation A { rate 1 }\r\nroute\tS → A → B")
    assert str(caught.value.findings[0].place) == "<text>:3:15"
