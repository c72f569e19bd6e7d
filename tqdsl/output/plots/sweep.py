"""A sweep's figures as lines, or as a heat map over two parameters."""

from __future__ import annotations

import math
import os
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tqdsl.errors import UnanswerableError
from tqdsl.model.resolution.diagnostics import listed
from tqdsl.output.plots import canvas
from tqdsl.output.text.studies import value_text
from tqdsl.output.text.units import heading

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from tqdsl.studies.sweep.grid import Sweep
    from tqdsl.studies.sweep.rows import Row


_MOST_PANELS, _MOST_FACETS = 6, 9
_MOST_LINES = 30
_MOST_MARKERS = 40
_MOST_TICKS = 12
_MOST_CELLS_LABELLED = 12


class _Panel(NamedTuple):
    name: str
    rows: Sequence[Row]
    title: str = ""


def save_sweep_plot(request: tuple[Sweep, str | os.PathLike[str]]) -> None:
    sweep, path = request
    canvas.plot_format(path)
    canvas.save_figure(sweep_figure(sweep), path)


@canvas.own_settings()
def sweep_figure(sweep: Sweep) -> Figure:
    """A panel for each headline figure, along the parameter that has the most values.

    The other parameters give a line for each of their values. Where that makes more lines than
    there are colours, a third parameter gets a panel for each value, of the first figure alone,
    and a second one turns the lines into a heat map. Raises UnanswerableError if nothing has a
    value.
    """
    sweep = _with_headings(sweep)
    drawn = [n for n in sweep.headline if np.isfinite(_column(sweep.rows, n)).any()][:_MOST_PANELS]
    if not drawn:
        raise UnanswerableError(
            "there is nothing to plot: no point has a figure. Name one with --show."
        )
    values = {name: _distinct(sweep.rows, name) for name in sweep.varied}
    along = max(values, key=lambda name: len(values[name]))
    others = [name for name in values if name != along and len(values[name]) > 1]
    fixed = {name: found[0] for name, found in values.items() if len(found) == 1}
    varied, panels = [along, *others], [_Panel(name, sweep.rows) for name in drawn]
    facet = min(reversed(others), key=lambda name: len(values[name]), default=along)
    crowded = math.prod(len(values[name]) for name in others) > len(canvas.COLOURS)
    if crowded and others[1:] and len(values[facet]) <= _MOST_FACETS:
        others.remove(facet)
        drawn, panels = drawn[:1], _facets(sweep.rows, drawn[0], facet, values[facet])
    heat = len(others) == 1 and len(values[others[0]]) > len(canvas.COLOURS)
    figure, grid = _grid(len(panels), _title(drawn, varied, fixed), len(drawn) == 1 and not heat)
    notes, placed = _notes(sweep, heat), dict(zip(grid, panels, strict=True))
    for axes, panel in placed.items():
        title = panel.title or _elide(panel.name) * (heat and len(drawn) > 1)
        axes.set_title(title, loc="left", fontsize=10, color=canvas.INK)
        if heat:
            _heat_map(figure, axes, panel, {n: values[n] for n in (along, others[0])}, sweep.rows)
    if not heat:
        notes += _draw_lines(figure, placed, sweep.rows, along, others)
    figure.supxlabel(" ".join(notes), x=0.01, ha="left", fontsize=8.5, color=canvas.MUTED)
    return figure


def _with_headings(sweep: Sweep) -> Sweep:
    """`sweep` with the label and the unit in the name of each column that is drawn."""
    if not (sweep.units or sweep.labels):
        return sweep
    names = {name: heading(name, sweep) for name in (*sweep.varied, *sweep.headline)}
    rows = tuple(row | {new: row[old] for old, new in names.items()} for row in sweep.rows)
    varied, headline = (tuple(names[n] for n in part) for part in (sweep.varied, sweep.headline))
    return replace(sweep, varied=varied, headline=headline, rows=rows)


def _facets(rows: Sequence[Row], name: str, parameter: str, values: list[Any]) -> list[_Panel]:
    return [
        _Panel(name, [r for r in rows if r[parameter] == v], f"{parameter} = {value_text(v)}")
        for v in values
    ]


def _grid(count: int, title: str, share_y: bool) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    width, height = (7.5, 11.0, 13.0)[columns - 1], 4.6 if count == 1 else 0.5 + 3.5 * rows
    figure, grid = canvas.new_figure(
        rows, columns, width=width, height=height, title=title, share_y=share_y
    )
    for spare in grid[count:]:
        spare.remove()
    return figure, grid[:count]


def _column(rows: Sequence[Row], name: str) -> Any:
    found = np.array([row[name] for row in rows], dtype=float)
    return np.where(np.isfinite(found), found, np.nan)


def _is_approximate(rows: Sequence[Row]) -> Any:
    return np.array([row["exact"] is False for row in rows])


def _distinct(rows: Sequence[Row], name: str) -> list[Any]:
    found = list({str(row[name]): row[name] for row in rows}.values())
    return found if isinstance(found[0], list) else sorted(found)


def _elide(text: str, width: int = 40) -> str:
    return text if len(text) <= width else f"{text[: width - 1]}…"


def _title(drawn: Sequence[str], varied: Sequence[str], fixed: dict[str, Any]) -> str:
    held = [f"{name} = {value_text(value)}" for name, value in fixed.items() if name not in varied]
    by = listed(varied)
    what = _elide(drawn[0]) if len(drawn) == 1 else "Figures"
    return _elide(f"{what} by {by}" + f" ({', '.join(held)})" * bool(held), 75)


def _notes(sweep: Sweep, heat: bool) -> list[str]:
    inexact = [row for row in sweep.rows if row["exact"] is False]
    failed = sum(bool(row["failure"]) for row in sweep.rows)
    methods = ", ".join(sorted({row["method"] for row in inexact}))
    if not inexact:
        notes = ["All figures are exact."]
    elif len(inexact) + failed == len(sweep.rows):
        notes = [f"All figures are approximate ({methods})."]
    else:
        notes = [f"{'Dotted cells' if heat else 'Hollow markers'} are approximate ({methods})."]
    blank = f"{failed:,} of {len(sweep.rows):,} points failed and are blank."
    return [*notes, blank] if failed else notes


def _draw_lines(
    figure: Figure,
    panels: dict[Axes, _Panel],
    rows: Sequence[Row],
    along: str,
    others: Sequence[str],
) -> list[str]:
    """Draw the lines, and give the notes that they need."""
    labels = every = list(_series(rows, others))
    if len(labels) > _MOST_LINES:
        labels = [every[k * (len(every) - 1) // (_MOST_LINES - 1)] for k in range(_MOST_LINES)]
    ticks = _distinct(rows, along)
    unordered = isinstance(ticks[0], list)
    places = {str(tick): n if isinstance(tick, list) else tick for n, tick in enumerate(ticks)}
    for axes, panel in panels.items():
        handles, series = [], _series(panel.rows, others)
        for label, colour in zip(labels, canvas.series_colours(len(labels)), strict=True):
            line = sorted(series[label], key=lambda row: places[str(row[along])])
            x = np.array([places[str(row[along])] for row in line], dtype=float)
            handles.append(_draw_line(axes, x, _Panel(panel.name, line), colour, unordered))
        _set_scales(axes, ticks, _column(rows, panel.name))
        axes.set(xlabel=along, ylabel=textwrap.fill(_elide(panel.name, 80), 40))
    if others:
        canvas.add_legend(figure, handles, [_elide(x) for x in labels], _elide(", ".join(others)))
    return [f"{len(labels)} of the {len(every):,} lines are drawn."] * (len(labels) < len(every))


def _series(rows: Sequence[Row], names: Sequence[str]) -> dict[str, list[Row]]:
    series: dict[str, list[Row]] = {}
    for row in rows:
        series.setdefault(", ".join(value_text(row[name]) for name in names), []).append(row)
    return series


def _draw_line(axes: Axes, x: Any, panel: _Panel, colour: Any, unordered: bool) -> Any:
    y, inexact = _column(panel.rows, panel.name), _is_approximate(panel.rows)
    (line,) = axes.plot(x, y, ":" if unordered else "-", color=colour, lw=0.8 if unordered else 1.7)
    # A point between two gaps has no line to show it.
    gaps = np.isnan(np.pad(y, 1, constant_values=np.nan))
    marked = (len(x) <= _MOST_MARKERS) | (gaps[:-2] & gaps[2:]) | (inexact & ~inexact.all())
    for chosen, face in ((marked & ~inexact, colour), (marked & inexact, "white")):
        axes.plot(x[chosen], y[chosen], "o", color=colour, markerfacecolor=face, markersize=4)
    return line


def _set_scales(axes: Axes, ticks: Sequence[Any], y: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    if isinstance(ticks[0], list):
        _label_ticks(axes.xaxis, ticks)
        axes.tick_params(axis="x", labelrotation=30)
    elif len(ticks) > 3 and 0 < 50 * ticks[0] <= ticks[-1] and np.median(ticks) < ticks[-1] / 5:
        axes.set_xscale("log")
    elif all(isinstance(tick, int) for tick in ticks):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    low, high = np.nanmin(y), np.nanmax(y)
    # Loss probabilities fall by powers of ten, and would lie flat on a linear axis.
    if low > 0 and high > 1000 * low and np.nanmedian(y) < high / 20:
        axes.set_yscale("log")
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
        if high - low < 1e-7 * abs(high):
            axes.set_ylim(*sorted((0.9 * high, 1.1 * high)))


def _label_ticks(axis: Any, values: Sequence[Any]) -> None:
    step = math.ceil(len(values) / _MOST_TICKS)
    labels = [_elide(value_text(v), 24) if isinstance(v, list) else f"{v:.5g}" for v in values]
    axis.set_ticks(range(0, len(values), step), labels[::step])


def _heat_map(
    figure: Figure, axes: Axes, panel: _Panel, values: dict[str, list[Any]], whole: Sequence[Row]
) -> None:
    """The colours cover the `whole` sweep, so that they mean the same in all panels."""
    name, rows, _ = panel
    low, high = np.nanmin(span := _column(whole, name)), np.nanmax(span)
    (across, xs), (up, ys) = values.items()
    x, y = (
        np.array([places[str(row[parameter])] for row in rows])
        for parameter, ticks in values.items()
        for places in [{str(tick): n for n, tick in enumerate(ticks)}]
    )
    cells = np.full((len(ys), len(xs)), np.nan)
    cells[y, x] = _column(rows, name)
    image = axes.imshow(cells, origin="lower", aspect="auto", interpolation="nearest")
    image.set(cmap=canvas.COLOUR_MAP, clim=(low, high))
    figure.colorbar(image, ax=axes).ax.tick_params(labelsize=9)
    if any(row["exact"] for row in whole):
        dots = np.array([x, y])[:, _is_approximate(rows)] + 0.3
        axes.plot(*dots, "o", color="white", mec=canvas.INK, ms=3, mew=0.4)
    if len(xs) <= _MOST_CELLS_LABELLED and len(figure.axes) == 2:
        for (row, column), value in np.ndenumerate(cells):
            ink = "white" if value < 0.4 * low + 0.6 * high else canvas.INK
            text = "" if np.isnan(value) else f"{value:.3g}"
            axes.text(column, row, text, ha="center", va="center", fontsize=7.5, color=ink)
    _label_ticks(axes.xaxis, xs)
    _label_ticks(axes.yaxis, ys)
    axes.set(xlabel=across, ylabel=up)
    axes.grid(False)
