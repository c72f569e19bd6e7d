"""The file in which a sweep saves its rows as they arrive, and from which it resumes.

docs/how-to/design-studies.md describes the format. A CSV row ends in the stamp, so that a row
which was cut short is known as such. A JSON file or a workbook is only ever replaced whole.
"""

from __future__ import annotations

import csv
import hashlib
import json
import os
import re
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import fields
from pathlib import Path

from tqdsl._files import check_writable, is_stream, replacing, reporting_failure, write_text
from tqdsl._late_binding import call_upward, shown
from tqdsl.errors import ModelError, UsageError
from tqdsl.language.source_files import decode
from tqdsl.language.writer import dumps
from tqdsl.model.description import Model, Parameter
from tqdsl.solvers.options import Options
from tqdsl.solvers.results.result import FORMAT, jsonable
from tqdsl.studies.parallel.pool import WORKER_LOST
from tqdsl.studies.ranges import Axis
from tqdsl.studies.sweep.rewritten import CellError, csv_records, restore_parameters, typed_rows
from tqdsl.studies.sweep.rows import STAMP, STATUS_COLUMNS, Key, Row, column_names, key_of

_VERSION = 1
_STAMP_PATTERN = re.compile(r"tq(\d+)(-[0-9a-f]+)+")
_MISMATCHES = (
    "of a different model",
    "with other values of the parameters that are not varied",
    "that varied other parameters",
    "by another method, or with other options or --show",
)
_HINT = "Name another file, or delete this one to start afresh."
# Replacing a whole file takes at most this share of the time.
_SHARE_FOR_SAVING = 0.05


def stamp_of(
    model: Model, axes: Sequence[Axis], method: str, options: Options, expressions: Sequence[str]
) -> str:
    """The format's version, and a digest of each thing on which the rows depend.

    Comments and layout do not count, and neither do the defaults of the varied parameters.
    """
    blanks = {axis.name: [0] if isinstance(axis.values[0], list) else 0 for axis in axes}
    blanked = model.with_parameters({name: blanks[name] for name in blanks if "[" in name})
    whole = {name for name in blanks if "[" not in name}
    parameters = [p for p in blanked.statements_of(Parameter) if p.name not in whole]
    # Only the options that were set count, so that a new option leaves old files valid.
    chosen = {f.name: getattr(options, f.name) for f in fields(options)}
    chosen = {name: value for name, value in chosen.items() if value != getattr(Options, name)}
    parts = (
        dumps(Model(tuple(s for s in model.statements if not isinstance(s, Parameter)))),
        dumps(Model(tuple(sorted(parameters, key=lambda parameter: parameter.name)))),
        json.dumps(sorted(blanks)),
        json.dumps([method, jsonable(chosen), sorted(expressions)], sort_keys=True),
    )
    digests = (hashlib.sha256(part.encode()).hexdigest()[:8] for part in parts)
    return "-".join([f"tq{_VERSION}", *digests])


class SavedSweep(AbstractContextManager["SavedSweep"]):
    """The rows in the file at `path`, of the sweep that has this `stamp` and these `keys`.

    Raises UsageError, and leaves the file as it is, if it holds anything else. When its block
    ends, in whatever way, any new rows are put in order.
    """

    def __init__(
        self,
        path: Path,
        stamp: str,
        varied: Sequence[str],
        keys: Sequence[Key],
        unit_of: Callable[[str], str],
    ) -> None:
        if path.suffix.lower() not in (".csv", ".json", ".xlsx"):
            mend = "End it in .csv or .json, or in .xlsx."
            raise UsageError(f"cannot tell how to save a sweep as {path}. {mend}")
        if is_stream(path):
            raise UsageError(f"{path} is no file to resume from. --csv or --json prints the rows.")
        self._path, self._stamp, self._varied, self._keys = path, stamp, varied, keys
        self._unit_of = unit_of
        self._is_json = path.suffix.lower() == ".json"
        self._is_workbook = path.suffix.lower() == ".xlsx"
        # The columns of a CSV file that this run has written, and can therefore add to.
        self._header: list[str] = []
        self._next_save, self._is_stale = 0.0, False
        self.rows = self._read()
        # A place that cannot be written is better found before the first solve.
        if not self.rows:
            write_text(path, "")
        elif len(self.rows) < len(keys):
            check_writable(path)

    def __exit__(self, *_: object) -> None:
        # A file that gained nothing, and whose last line is ended, is left as its owner saved it.
        if self._is_stale:
            self._rewrite()

    def add(self, row: Row) -> None:
        """Save one more row. Raises UsageError if the file cannot be written."""
        self.rows[key_of(row, self._varied)] = row
        self._is_stale = True
        if self._is_json or self._is_workbook:
            if (began := time.monotonic()) >= self._next_save:
                self._rewrite()
                self._next_save = began + (time.monotonic() - began) / _SHARE_FOR_SAVING
        elif row.keys() <= set(self._header):
            self._append(self._csv([row]).partition("\n")[2])
        else:
            self._rewrite()

    def _rewrite(self) -> None:
        """Replace the file by one that has all rows, in the order of the sweep."""
        rows = [self.rows[key] for key in self._keys if key in self.rows]
        self._header = column_names(self._varied, rows)
        if self._is_workbook:
            content = *self._table(rows), {name: self._unit_of(name) for name in self._header}
            with replacing(self._path) as stream:
                stream.write(call_upward("output.text.workbook", "xlsx_bytes", content))
        else:
            write_text(self._path, self._json(rows) if self._is_json else self._csv(rows))

    def _table(self, rows: list[Row]) -> tuple[list[str], list[list[object]]]:
        return [*self._header, STAMP], [[*map(row.get, self._header), self._stamp] for row in rows]

    def _csv(self, rows: list[Row]) -> str:
        return shown("text.tables", "csv_text", self._table(rows))

    def _text_of(self, data: bytes) -> str:
        """The file's text; for a workbook, its one sheet as CSV."""
        if not (self._is_workbook and data):
            return re.sub("\r{0,2}\n|\r", "\n", decode(data)).removeprefix("\ufeff")
        from tqdsl.language.tables.workbook import values_by_sheet

        sheets = values_by_sheet(data, str(self._path))
        if len(sheets) > 1:
            raise self._refusal("has several sheets, and saving a sweep would keep only one")
        header, *rows = sheets[0]
        return shown("text.tables", "csv_text", (header, rows))

    def _json(self, rows: list[Row]) -> str:
        whole = [{name: row.get(name) for name in self._header} for row in rows]
        document = {"format": FORMAT, STAMP: self._stamp, "varied": self._varied, "rows": whole}
        return json.dumps(jsonable(document), indent=2) + "\n"

    def _append(self, line: str) -> None:
        with reporting_failure(self._path):
            try:
                with open(self._path, "ab", opener=_open_existing) as stream:
                    stream.write(line.encode())
            except FileNotFoundError:
                self._rewrite()

    def _read(self) -> dict[Key, Row]:
        if not self._path.exists():
            return {}
        try:
            if not self._path.is_file():
                raise ValueError
            data = self._path.read_bytes()
            text = self._text_of(data)
            parse = self._from_json if self._is_json else self._from_csv
            # A file marks a lost worker by this text alone, which is thus part of the format.
            rows = [row for row in parse(text) if row["failure"] != WORKER_LOST] if data else []
            restore_parameters(rows, self._varied, self._keys)
            found = {key_of(row, self._varied): row for row in rows}
        except OSError as error:
            raise UsageError(f"cannot read {self._path}: {error.strerror}. {_HINT}") from error
        except (ValueError, LookupError, TypeError, csv.Error, ModelError) as error:
            raise self._refusal("is not a saved sweep, or has been edited") from error
        if foreign := found.keys() - set(self._keys):
            where = ", ".join(map(" = ".join, zip(self._varied, min(foreign), strict=True)))
            raise self._refusal(f"has a row, {where}, that is not in this sweep")
        return found

    def _refusal(self, cause: str) -> UsageError:
        return UsageError(f"{self._path} {cause}, so it is left as it is. {_HINT}")

    def _check_stamp(self, stamp: str) -> None:
        if not (match := _STAMP_PATTERN.fullmatch(stamp)):
            raise ValueError(stamp)
        if int(match[1]) != _VERSION:
            raise self._refusal(f"is a sweep in format {match[1]}, which this tqdsl cannot read")
        pairs = zip(stamp.split("-")[1:], self._stamp.split("-")[1:], _MISMATCHES, strict=True)
        # Varying another parameter also changes which ones are fixed, so it is named first.
        changes = [cause for old, new, cause in pairs if old != new]
        if changes:
            cause = _MISMATCHES[2] if changes[:2] == [*_MISMATCHES[1:3]] else changes[0]
            raise self._refusal(f"holds a sweep {cause}")

    def _from_json(self, text: str) -> list[Row]:
        document = json.loads(text, parse_constant=lambda _: None)
        self._check_stamp(document[STAMP])
        return [{name: row[name] for name in (*row, *STATUS_COLUMNS)} for row in document["rows"]]

    def _from_csv(self, text: str) -> list[Row]:
        lines = text.split("\n")
        self._is_stale = bool(lines[-1])
        # The first row is written whole with the header. A later one may have been cut short.
        if len(lines) > 2 and self._stamp not in lines[-1]:
            lines.pop()
        records = csv_records(lines)
        for stamp in dict.fromkeys(record.pop(STAMP) for record in records):
            self._check_stamp(stamp)
        try:
            return typed_rows(records, self._varied)
        except CellError as error:
            raise self._refusal(str(error)) from None


def _open_existing(path: str, flags: int) -> int:
    return os.open(path, flags & ~os.O_CREAT)
