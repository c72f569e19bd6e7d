"""One small line, typed by hand and as the rows of a table."""

import re
import zipfile

import openpyxl

import tqdsl

ROUTES = """
source S { saturated }
route S -> M[1..3] -> exit
blocking after_service
"""
MODEL = (
    """
station M[i in 1..line.rows] {
  label line.machine[i]; mean line.cycle_time[i] / line.yield[i]; buffer line.buffer[i]
}"""
    + ROUTES
)
BY_HAND = (
    """
station M[1] { mean 52.5 / 0.95; buffer 0 }
station M[2] { mean 48 / 1; buffer 2 }
station M[3] { mean 90 / 0.985; buffer 1 }"""
    + ROUTES
)
ROWS = [
    ["Machine", "Cycle time", "Yield", "Buffer"],
    ["Säge", 52.5, 0.95, 0],
    ["Drill", 48, 1, 2],
    ["Paint", 90, 0.985, 1],
]
CSV = "".join(",".join(map(str, row)) + "\n" for row in ROWS)


def load(folder, file, model=MODEL, options="", **parameters):
    (folder / "m.tq").write_text(f'table line = "{file}" {options}\n{model}', encoding="utf-8")
    return tqdsl.load(folder / "m.tq", **parameters)


def load_text(folder, text, model=MODEL, options=""):
    (folder / "t.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load(folder, "t.csv", model, options)


def assert_as_by_hand(model):
    result = tqdsl.solve(model)
    assert result.figures() == tqdsl.solve(tqdsl.parse(BY_HAND)).figures()
    assert list(result.labels.values()) == ["Säge", "Drill", "Paint"]


def save_workbook(path, sheets, **cells):
    """`cells` gives cells of the last sheet a value and a number format."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    for place, (value, number_format) in cells.items():
        sheet[place], sheet[place].number_format = value, number_format
    book.save(path)


def edit_sheet(path, pattern, replacement):
    """Change the XML of the first sheet, to get what openpyxl itself does not write."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    name = "xl/worksheets/sheet1.xml"
    parts[name], count = re.subn(pattern, replacement, parts[name])
    assert count
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
