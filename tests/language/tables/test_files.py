"""Files as people save them give the answer of the model typed by hand, or name the cell."""

from datetime import datetime, time, timedelta
from decimal import Decimal

import pytest

import tqdsl
from tests.language.tables.sheets import (
    CSV,
    ROWS,
    assert_as_by_hand,
    edit_sheet,
    load,
    load_text,
    save_workbook,
)
from tqdsl.language.tables.files import confined_to
from tqdsl.model import limits

GERMAN = CSV.replace(",", ";").replace(".", ",")
FORMS = {
    "plain": CSV,
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "Excel's Unicode text": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old Mac line ends": CSV.replace("\n", "\r"),
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas in tabs": GERMAN.replace(";", "\t"),
    "decimal commas in quotes": CSV.replace("52.5", '"52,5"').replace("0.95", '"0,95"'),
    "three decimals": GERMAN.replace("52,5", "52,500"),
    "a line that names the delimiter": f"sep=;\n{GERMAN}",
    "a title": f"Line 2, cycle time study\nCycle time\n\n{CSV}",
    "a padded title": f"Line 2;;;\nDate;2025-03-01;;\n;;;\n{GERMAN}",
    "empty rows": CSV.replace("\n", "\n\n,,,\n"),
    "empty columns": "".join(f",{row.replace(',', ',,')},\n" for row in CSV.splitlines()),
    "spaces": CSV.replace(",", " ,  ").replace("Cycle time", "Cycle\u00a0 time"),
    "capitals": CSV.replace("Cycle time", "CYCLE_TIME").replace("Buffer", "buffer"),
    "camel case": CSV.replace("Cycle time", "CycleTime"),
    "a header of two lines": CSV.replace("Cycle time", '"Cycle\ntime"'),
    "a note in the header": CSV.replace("Buffer", "Buffer (parts)"),
    "per cent in cells": CSV.replace("0.95", "95%")
    .replace(",1,", ",100 %,")
    .replace("0.985", "98.5%"),
    "per cent in the header": (
        CSV.replace("Yield", "Yield [%]")
        .replace("0.95", "95")
        .replace(",1,", ",100,")
        .replace("0.985", "98.5")
    ),
    "a row of units": (
        "Machine,Cycle time,Yield,Buffer\n,-,%,pcs\nSäge,52.5,95,0\nDrill,48,100,2\nPaint,90,98.5,1"
    ),
    "exponents": CSV.replace("52.5", "5.25E+01"),
    "text that is not needed": CSV.replace("\n", ",n/a\n").replace("n/a", "Notes", 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_text_file(form, tmp_path):
    assert_as_by_hand(load_text(tmp_path, FORMS[form]))


def test_a_workbook_with_a_title_notes_and_formats(tmp_path):
    rows = [["Line 2"], [], *([None, *row] for row in ROWS)]
    save_workbook(
        tmp_path / "t.xlsx",
        {"Notes": [["Ask Ann"]], "Data": rows},
        D4=(0.95, "0%"),
        C4=("52,5", "@"),
        D5=(1, "0%"),
    )
    assert_as_by_hand(load(tmp_path, "t.xlsx"))


def test_sheets_that_both_fit_must_be_named(tmp_path):
    save_workbook(tmp_path / "t.xlsx", {"Line 1": ROWS[:2], "Line 2": ROWS})
    with pytest.raises(tqdsl.ModelError, match="'Line 1' and 'Line 2', and none is named"):
        load(tmp_path, "t.xlsx")
    assert_as_by_hand(load(tmp_path, "t.xlsx", options='sheet "line 2"'))
    assert_as_by_hand(load(tmp_path, "none.csv", line=f"{tmp_path}/t.xlsx sheet Line 2"))
    with pytest.raises(tqdsl.ModelError, match="no sheet 'Line 3'"):
        load(tmp_path, "t.xlsx", options='sheet "Line 3"')


@pytest.mark.parametrize("stored", [b"48", b"", b"0"])
def test_a_formula_gives_its_stored_value_or_is_named(stored, tmp_path):
    save_workbook(tmp_path / "t.xlsx", {"Data": ROWS}, B3=("=6*8", "0"))
    edit_sheet(tmp_path / "t.xlsx", rb"</f><v ?(/>|></v>)", b"</f><v>%s</v>" % stored)
    if stored == b"48":
        assert_as_by_hand(load(tmp_path, "t.xlsx"))
        return
    with pytest.raises(tqdsl.ModelError, match=r"sheet 'Data', row 3, column B .* a formula"):
        load(tmp_path, "t.xlsx")


def test_rows_outside_the_stated_range_of_a_sheet_are_read(tmp_path):
    save_workbook(tmp_path / "t.xlsx", {"Data": ROWS})
    edit_sheet(tmp_path / "t.xlsx", rb'ref="A1:D4"', b'ref="A1:B2"')
    assert_as_by_hand(load(tmp_path, "t.xlsx"))


UNREAD = "var x in 0..1"
SECONDS = {"us": Decimal("1e-6"), "ms": Decimal("1e-3"), "s": 1, "min": 60, "h": 3600, "d": 86400}
# Each of these is 90 seconds.
TIMES = [
    *(
        (header, "90")
        for header in ("T (s)", "T [sec]", "T (Seconds)", "T in s", "T / s", "T (s/part)")
    ),
    *(("T [min]", "1.5"), ("T (hours)", "0.025"), ("T (ms)", "90000"), ("T, mins", "1.5")),
    *(("T", cell) for cell in ("90 s", "90sec", "1.5 Min.", "1,5 minutes", "0.025 h", "1m30s")),
    *(("T", cell) for cell in ("0:01:30", "00:01:30.000", "1:30 min", "0 days 00:01:30")),
    *(("T (mm:ss)", "01:30"), ("T (h)", "90 s"), ("T (h)", "0:01:30"), ("T\n[s]", "90")),
]
FORMATTED = [
    (time(0, 1, 30), "h:mm:ss"),
    (timedelta(seconds=90), "[h]:mm:ss"),
    (90 / 86400, "mm:ss"),
    (1.5, '0.0 "min"'),
]


def in_seconds(model):
    column = model.statements[0].column("t")
    return [cell * SECONDS[column.unit] for cell in column.cells]


@pytest.mark.parametrize(("header", "cell"), TIMES)
def test_units_as_people_spell_them(header, cell, tmp_path):
    assert in_seconds(load_text(tmp_path, f"{header}\n{cell}\n", UNREAD)) == [90]


@pytest.mark.parametrize("cell", FORMATTED)
def test_cells_that_are_formatted_as_times(cell, tmp_path):
    save_workbook(tmp_path / "t.xlsx", {"Data": [["T"]]}, A2=cell, A3=(1.5, "h:mm"))
    assert in_seconds(load(tmp_path, "t.xlsx", UNREAD)) == [90, 36 * 3600]


def test_rates_are_brought_to_one_unit(tmp_path):
    model = load_text(tmp_path, "Demand (parts/h)\n30\n2 per min\n", UNREAD)
    assert '"demand (per h)": [30, 120]' in tqdsl.dumps(model)


@pytest.mark.parametrize(
    ("cells", "options", "total"),
    [
        ("1,234\n0,5", "", "1.734"),
        ("1,234\n2,000.5", "", "3234.5"),
        ("1.234\n2.000,5", "", "3234.5"),
        ("1.234\n2", "", "3.234"),
        ("1 234,5\n1'000", "", "2234.5"),
        ("1,234", 'decimal ","', "1.234"),
        ("1,234", 'decimal "."', "1234"),
    ],
)
def test_other_cells_or_an_option_decide_a_mark(cells, options, total, tmp_path):
    model = load_text(tmp_path, f"X\n{cells}\n", f"{UNREAD}; measure m = sum(line.x)", options)
    assert tqdsl.solve(model).measures["m"] == float(total)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CSV.replace("48", '"1,234"'), r"t.csv, row 3, column B \(Cycle time\) .* 1.234 or 1234"),
        (GERMAN.replace("48", "1.234"), "row 3, column B .* 1.234 or 1234"),
        (f"Title\n\n{CSV}".replace("48", ""), "row 5, column B .* is empty"),
        (CSV.replace("48", "ca. 48"), "row 3, column B .* the text 'ca. 48'"),
        (CSV.replace("48", "1:30"), "row 3, column B .* hours and minutes"),
        (CSV.replace("0.95", "95%").replace(",1,", ",99,"), "row 3, column C .* others"),
        (CSV.replace("Drill", ""), "row 3, column A .* is empty"),
        (CSV.replace("52.5", "52,5"), "row 2, column E .* past the last header"),
        (CSV.replace("Drill", '"Drill'), "row 3 has a quote"),
        (CSV.replace("Cycle time", "Cycle time (weeks)"), "row 2, column B .* 'weeks'"),
        (CSV.replace("Cycle time", "Cycle tiem"), "no column 'cycle_time'(?s:.*)'cycle_tiem'"),
        (CSV.replace("Yield", "Cycle Time"), "two columns 'cycle_time'"),
        (f"{CSV}Total,190.5,1,3\n", "row 5 is 'Total'"),
        (CSV.splitlines()[0], "no rows"),
        ("", "no rows"),
        (b"\xd0\xcf\x11\xe0\0\0", "old .xls"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_what_is_in_doubt_is_named(text, words, tmp_path):
    with pytest.raises(tqdsl.ModelError, match=words):
        load_text(tmp_path, text)


@pytest.mark.parametrize("value", ["#DIV/0!", None, datetime(2025, 5, 1)])
def test_a_workbooks_bad_cell_is_named(value, tmp_path):
    save_workbook(tmp_path / "t.xlsx", {"Data": ROWS}, B3=(value, "yyyy-mm-dd"))
    with pytest.raises(tqdsl.ModelError, match=r"t\.xlsx, sheet 'Data', row 3, column B"):
        load(tmp_path, "t.xlsx")


def test_cells_below_no_header_are_left_out_with_a_warning(tmp_path):
    save_workbook(tmp_path / "t.xlsx", {"Data": ROWS}, G7=("ask Ann", "@"))
    with pytest.warns(tqdsl.TqWarning, match="row 7, column G"):
        assert_as_by_hand(load(tmp_path, "t.xlsx"))


@pytest.mark.parametrize(
    ("label", "page"), [("Пила", "cp1251"), ("切断機", "cp932"), ("Piła", "cp1250")]
)
def test_another_code_page_is_noticed_and_can_be_named(label, page, tmp_path):
    data = CSV.replace("Säge", label).encode(page)
    with pytest.warns(tqdsl.TqWarning, match="Windows-1252"):
        load_text(tmp_path, data)
    assert label in tqdsl.dumps(load_text(tmp_path, data, options=f'encoding "{page}"'))


def test_the_limits(tmp_path):
    with pytest.raises(tqdsl.ModelError, match="more than 2,000,000 rows"):
        load_text(tmp_path, "x\n" + "1\n" * (limits.MAX_TABLE_ROWS + 100))
    with open(tmp_path / "t.csv", "wb") as stream:
        stream.truncate(limits.MAX_TABLE_BYTES + 1)
    with pytest.raises(tqdsl.ModelError, match="larger than 256 MiB"):
        load(tmp_path, "t.csv")
    save_workbook(tmp_path / "t.xlsx", {"Data": ROWS})
    edit_sheet(tmp_path / "t.xlsx", b"</sheetData>", b" " * 40 * 2**20 + b"</sheetData>")
    with pytest.raises(tqdsl.ModelError, match="unpacks to 40 MiB"):
        load(tmp_path, "t.xlsx")


def test_reading_can_be_confined_to_a_folder(tmp_path):
    inside = tmp_path / "inside"
    inside.mkdir()
    for folder in (inside, tmp_path):
        (folder / "t.csv").write_text(CSV, encoding="utf-8")
    (inside / "link.csv").symlink_to(tmp_path / "t.csv")
    with confined_to(inside):
        model = tqdsl.parse(f'table line = "t.csv"\n{UNREAD}')
        for path in ("../t.csv", "link.csv", tmp_path / "t.csv", "-"):
            with pytest.raises(tqdsl.UsageError, match="read only there"):
                model.with_parameters({"line": path})
