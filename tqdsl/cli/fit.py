"""`tq fit`."""

from __future__ import annotations

from typing import Annotated, Any

import tqdsl
from tqdsl.cli import common, forms
from tqdsl.cli.signatures import Argument, Option


def _text_option(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help)


def command(
    file: Annotated[
        str, Argument(metavar="FILE", help="A CSV, TSV or xlsx file, or - for standard input.")
    ],
    column: Annotated[str | None, _text_option("NAME", "The column of times.")] = None,
    timestamps: Annotated[
        bool | None,
        Option("--timestamps/--durations", help="Fit the gaps between the values, or the values."),
    ] = None,
    unit: Annotated[
        str | None, Option("--unit", metavar="UNIT", help="The unit of the fits, such as min.")
    ] = None,
    sheet: Annotated[str | None, _text_option("NAME", "The sheet of a workbook.")] = None,
    decimal: Annotated[str | None, _text_option("MARK", "The decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, _text_option("NAME", "A code page, such as cp1251.")] = None,
    json: common.Json = False,
    csv: common.Csv = False,
    output: common.Output = None,
    plot: common.Plot = None,
) -> None:
    """Fit distributions to measured times, and print the line to paste.

    Example: `tq fit log.csv --column seconds --plot fit.png`
    """
    from tqdsl.output.text.fit import fit_table

    form = forms.chosen_form(output, json=json, csv=csv)
    result = tqdsl.fit(
        file, column, timestamps=timestamps, unit=unit, sheet=sheet, decimal=decimal,
        encoding=encoding,
    )  # fmt: skip
    common.warn(result.warnings)
    forms.show_result(result, form, output, fit_table)
    if plot:
        result.plot(plot)
