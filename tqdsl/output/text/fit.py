"""Fitted distributions as text, HTML and the rows of a CSV file."""

from __future__ import annotations

from tqdsl.output.html.tables import as_html
from tqdsl.output.text.tables import Cell, Part, Table, as_text, counted, number
from tqdsl.studies.fitting.ranking import Fit


def fit_table(result: Fit) -> Table:
    header = ["family", "text", "mean", "cv", "phase_type", "delta_bic", "distance"]
    return header, [[getattr(fitted, name) for name in header] for fitted in result.candidates]


def fit_text(result: Fit) -> str:
    return as_text(_parts(result))


def fit_html(result: Fit) -> str:
    return as_html(_parts(result), result.warnings)


def _parts(result: Fit) -> list[Part]:
    unit = f" {result.unit}" if result.unit else ""
    what = counted(result.count, "gap" if result.timestamps else "time")
    opening = (
        f"{what} in '{result.column}' of {result.source}: "
        f"mean {number(result.mean, 4)}{unit}, cv {number(result.cv, 3)}."
    )
    rows: list[list[Cell]] = [
        [fitted.text, fitted.phase_type, round(fitted.delta_bic), round(fitted.distance, 3)]
        for fitted in result.candidates
    ]
    needs = ", in a model that has a unit statement" if unit else ""
    closing = [f"Paste the best fit{needs}:", f"  {result.line}"]
    of_phases = next((fitted for fitted in result.candidates if fitted.phase_type), result.best)
    if of_phases is not result.best:
        keyword = result.line.split()[0]
        closing += ["Or the best of phases, for the exact chain:", f"  {keyword} {of_phases.text}"]
    return [
        opening,
        (["distribution", "phases", "delta_bic", "distance"], rows),
        "\n".join(closing),
    ]
