"""One self-contained page about a solved model."""

from __future__ import annotations

import os
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any, Unpack

from tqdsl._files import check_not_read, write_text
from tqdsl.api import solve
from tqdsl.compiler.arrays import Floats
from tqdsl.language.reader import parse_description
from tqdsl.language.writer import dumps
from tqdsl.model.description import Model, Parameter, Table
from tqdsl.model.expressions.tree import Var
from tqdsl.model.network import Network
from tqdsl.model.resolve import resolve
from tqdsl.output.html.notebook import network_svg
from tqdsl.output.html.tables import table_html
from tqdsl.output.plots.canvas import figure_svg
from tqdsl.output.plots.stations import distributions_plot, time_shares, time_shares_plot
from tqdsl.output.text.summary import BOTTLENECK_MARK, method_line, tables, telling_bounds
from tqdsl.output.text.units import quantity, standard_units
from tqdsl.solvers.options import SolveOptions, shows_options
from tqdsl.solvers.results.result import Result

_MOST_PANELS = 60
_MOST_BARS = 300
_MOST_VALUES = 1_000_000
_DIGITS = 4
_HEADINGS = {"response_time": "response time", "p_empty": "P(empty)", "p_full": "P(full)"}


@shows_options
def report(
    model: Model,
    path: str | os.PathLike[str] | None = None,
    method: str = "auto",
    *,
    unit: str | None = None,
    **options: Unpack[SolveOptions],
) -> str:
    """Solve a model and describe it on one self-contained HTML page.

    The page has the diagram of the network, plots of the servers' time and of the queue lengths,
    the figures, the method with its error, and the model's text. It holds no script and refers to
    no other file.

    Parameters
    ----------
    model : Model
        The model to solve.
    path : str or path-like, optional
        A file that is replaced by the page.
    method : str, default "auto"
        The solution method, as in `solve`.
    unit : {"us", "ms", "s", "min", "h", "d"}, optional
        The unit of time of the answer, for a model that has a ``unit``. By default, the model's.
    **options
        The options of `solve`, such as `max_states` or `tolerance`.

    Returns
    -------
    str
        The page.

    Raises
    ------
    UsageError
        If the method or an option is unknown, or `path` cannot be written.
    ModelError
        If a rule fails in a reachable state.
    UnanswerableError
        If the method does not apply, does not converge or is past a limit, or if the model is
        unstable.

    Examples
    --------
    >>> import tqdsl
    >>> page = tqdsl.report(tqdsl.load("models/tandem.tq"))
    >>> "<title>tandem.tq</title>" in page
    True
    """
    text = page(model, solve(model, method, unit=unit, **options))
    if path is not None:
        check_not_read(path, [model.file])
        write_text(path, text)
    return text


def page(model: Model, result: Result) -> str:
    """The page for a `result` of `model`. It has no script and refers to no other file."""
    network, title = resolve(model), escape(Path(model.file or "model").name)
    style = Path(__file__).with_suffix(".css").read_text(encoding="utf-8")
    body = [
        f"<h1>{title}</h1>",
        _paragraph(_description(model), "quiet"),
        _cards(result),
        *(_paragraph(text[0].upper() + text[1:], "warning") for text in result.warnings),
        *(f"<h2>{heading}</h2>\n{html}" for heading, html in _sections(model, network, result)),
    ]
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>\n{style}</style>\n</head>\n<body>\n"
        + "\n".join(body)
        + "\n</body>\n</html>\n"
    )


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>' if text else ""


def _description(model: Model) -> str:
    first = (model.text or "").lstrip().partition("\n")[0]
    return first.lstrip("# ") if first.startswith("#") else ""


def _cards(result: Result) -> str:
    per, units = f"per {result.unit or 'unit of time'}", standard_units(result.unit)
    meanings = {
        "throughput": f"jobs {per}",
        "jobs": "in the system, on average",
        "response_time": "of a job, on average",
    }
    losses = {"lost": f"turned away {per}", "abandoned": f"give up {per}"}
    meanings |= {name: meaning for name, meaning in losses.items() if getattr(result, name)}
    cards = [
        (
            name.replace("_", " ").capitalize(),
            quantity(getattr(result, name), units.get(name), _DIGITS),
            meaning,
        )
        for name, meaning in meanings.items()
        if getattr(result, name) is not None
    ] or [
        (name, quantity(value, result.units.get(name)), "")
        for name, value in list(result.measures.items())[:4]
    ]
    if bottleneck := result.bottleneck:
        busy = float(result.stations[bottleneck].utilization or 0)
        cards.append(
            (
                "Bottleneck",
                result.labels.get(bottleneck, bottleneck),
                f"busy {busy:.0%} of the time",
            )
        )
    cards.append(("Answer", "exact" if result.exact else "approximate", f"method {result.method}"))
    card = '<div class="card">{}<b>{}</b><small>{}</small></div>'
    inner = "".join(card.format(*map(escape, fields)) for fields in cards)
    return f'<div class="cards">{inner}</div>'


def _sections(model: Model, network: Network, result: Result) -> Iterator[tuple[str, str]]:
    if network.stations:
        drawn = network_svg(network, result.bottleneck)
        yield "The network", _figure(drawn) if drawn else _paragraph("It is too large to draw.")
    if shares := dict(list(time_shares(network, result).items())[:_MOST_BARS]):
        words = "A blocked server waits for room ahead; a starved one waits for work. "
        words += "The bottleneck is the station that is busy or down the most."
        caption = _paragraph(words + _truncation_note(network, _MOST_BARS), "quiet")
        labelled = {network.labels.get(name, name): own for name, own in shares.items()}
        bottleneck = network.labels.get(result.bottleneck or "", result.bottleneck)
        plot = figure_svg(time_shares_plot(labelled, bottleneck))
        yield "How the servers spend their time", caption + _figure(plot)
    yield from _distributions(network, result)
    yield "Figures", "".join(_table(header, rows) for header, rows in tables(result))
    yield "Method and error", "".join(map(_paragraph, _method_notes(result)))
    yield "The model", f"<pre>{escape(_model_text(model))}</pre>"


def _figure(svg: str) -> str:
    return f"<figure>{svg}</figure>"


def _truncation_note(network: Network, most: int) -> str:
    return f" The first {most} stations are shown." if len(network.stations) > most else ""


def _table(header: list[str], rows: list[list[Any]]) -> str:
    rows = [["" if cell == BOTTLENECK_MARK else cell for cell in row] for row in rows]
    plain = [
        _HEADINGS.get(word, word) + "".join(unit)
        for word, *unit in (h.partition(" ") for h in header)
    ]
    return f'<div class="wide">{table_html(plain, rows, _DIGITS + 1)}</div>'


def _distributions(network: Network, result: Result) -> Iterator[tuple[str, str]]:
    queues = {
        network.labels.get(name, name): (0, station.distribution)
        for name, station in list(result.stations.items())[:_MOST_PANELS]
        if station.distribution is not None
    }
    if queues:
        label = "jobs at the station, those in service included"
        plot = figure_svg(distributions_plot(queues, label))
        caption = _paragraph(_truncation_note(network, _MOST_PANELS), "quiet")
        yield "Queue lengths", caption + _figure(plot)
    elif result.stations:
        yield "Queue lengths", _paragraph(f"Method {result.method} gives only their means.")
    if variables := _marginals(network, result):
        yield "Variables", _figure(figure_svg(distributions_plot(variables, "value")))


def _marginals(network: Network, result: Result) -> dict[str, tuple[int, Floats]]:
    if result.distribution is None:
        return {}
    return {
        v.name: (v.low, result.distribution.marginal(Var(v.name) - v.low))
        for v in network.variables[:_MOST_PANELS]
        if (v.high or 0) - v.low <= _MOST_VALUES
    }


def _method_notes(result: Result) -> Iterator[str]:
    yield from method_line(result).splitlines()
    if result.intervals:
        yield "The figures are estimates. Each interval holds the true value with 95% confidence."
    if proved := telling_bounds(result, lambda end: quantity(end, result.units.get("throughput"))):
        yield f"The true throughput is provably {proved}."


def _model_text(model: Model) -> str:
    """The model as it was written, below a comment for each parameter that was overridden."""
    if model.text is None or not (model.file or ".tq").endswith((".tq", ">")):
        return dumps(model)
    written = set(_parameter_lines(parse_description(model.text, model.file or "")))
    notes = [f"# set for this report: {p}" for p in _parameter_lines(model) if p not in written]
    notes += [f"# {t.name}: {t.rows:,} rows from {t.source}" for t in model.statements_of(Table)]
    return "\n".join([*notes, model.text])


def _parameter_lines(model: Model) -> list[str]:
    return dumps(Model(tuple(model.statements_of(Parameter)))).splitlines()
