"""The form of a command's output: how it is chosen, and a result printed in it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar

from tqdsl._files import replacing
from tqdsl.cli import common
from tqdsl.errors import UsageError, did_you_mean
from tqdsl.output.text.tables import Cell, write_csv

# The format that a suffix implies. A file with any other suffix may hold any format.
_FORM_OF_SUFFIX = {
    ".csv": "csv", ".dot": "dot", ".graphml": "graphml", ".gv": "dot", ".htm": "html",
    ".html": "html", ".json": "json", ".mtx": "mtx", ".pdf": "pdf", ".png": "png",
    ".prism": "prism", ".props": "props", ".py": "sympy", ".sm": "prism", ".svg": "svg",
    ".tex": "latex", ".tq": "tq", ".xlsx": "xlsx",
}  # fmt: skip
# The formats that are written to the files of another.
_FILE_FORM = {"tikz": "latex"}


class _HasDict(Protocol):
    def to_dict(self) -> dict[str, Any]: ...


AnyResult = TypeVar("AnyResult", bound=_HasDict)


def chosen_form(output: Path | None, **flags: bool) -> str:
    """The one of `flags` that is set, or else that the name of `output` implies, or else "text".

    Raises UsageError for two flags, or for a name that implies something else.
    """
    given = [form for form, chosen in flags.items() if chosen]
    if len(given) > 1:
        both = " and ".join(f"--{form}" for form in given)
        raise UsageError(f"{both} each choose the form of the output. Give one.")
    implied = _implied_form(output)
    if implied == "xlsx" and "csv" in flags and given in ([], ["csv"]):
        return "xlsx"
    form = given[0] if given else implied if implied in flags else "text"
    check_suffix(output, given or ["text", *flags])
    return form


def named_form(to: str | None, output: Path | None, forms: Collection[str]) -> str:
    """The one of `forms` that `--to` names, or else that the name of `output` implies."""
    implied = _implied_form(output)
    form = to.lower() if to else next((f for f in forms if _FILE_FORM.get(f) == implied), implied)
    choice = f"The formats are {', '.join(forms)}."
    if form not in forms:
        if to:
            raise UsageError(f"there is no format '{to}'. {did_you_mean(form, forms) or choice}")
        raise UsageError(f"say what to write with --to. {choice}")
    check_suffix(output, [_FILE_FORM.get(form, form)])
    return form


def check_suffix(output: Path | None, forms: Collection[str]) -> None:
    """Refuse a file whose name implies none of `forms`. It could be the model, named by mistake."""
    if (implied := _implied_form(output)) and implied not in forms:
        from tqdsl.model.resolution.diagnostics import listed

        endings = {form: suffix for suffix, form in _FORM_OF_SUFFIX.items()} | {"text": ".txt"}
        raise UsageError(
            f"the name {output} does not fit the output, which is {listed(forms, 'or')}. "
            f"End it in {listed((endings[form] for form in forms), 'or')}."
        )


def _implied_form(output: Path | None) -> str:
    return _FORM_OF_SUFFIX.get(output.suffix.lower(), "") if output else ""


def show_result(
    result: AnyResult,
    form: str,
    output: Path | None,
    table: Callable[[AnyResult], tuple[Sequence[str], Iterable[Sequence[Cell]]]],
    text: Callable[[AnyResult], str] = str,
    units: Mapping[str, str] | None = None,
) -> None:
    """Print the JSON of `result`, its `text`, or its `table`, whose columns may have `units`."""
    if form == "json":
        common.show_json(result.to_dict(), output)
    elif form == "csv":
        with common.destination(output) as stream:
            write_csv(stream, *table(result))
    elif form == "xlsx" and output:
        from tqdsl.output.text.workbook import xlsx_bytes

        with replacing(output) as raw:
            raw.write(xlsx_bytes((*table(result), units or {})))
    else:
        common.show(text(result), output, for_people=True)
