"""Fitted distributions over the data: densities, tails, and the times in their order."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.output.plots.canvas import COLOURS, INK, new_figure, own_settings, save_figure
from tqdsl.studies.fitting.ranking import Fit, FittedDistribution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BEST, _POINTS, _MOST_DOTS = 3, 400, 2000
_DATA = "#B9B9B9"
_STYLES = ("-", "--", "-.", ":")


@own_settings()
def fit_plot(request: tuple[Fit, str | os.PathLike[str] | None]) -> Figure:
    """The best few fits and the best of phases. The picture is saved if a path is given."""
    result, path = request
    of_phases = [fitted for fitted in result.candidates if fitted.phase_type][:1]
    shown = [f for k, f in enumerate(result.candidates) if k < _BEST or f in of_phases]
    name = f"gaps in {result.column}" if result.timestamps else result.column
    label = f"{name} ({result.unit})" if result.unit else name
    title = f"{result.count:,} times, and the distributions that fit them best"
    figure, (density, tail, order) = new_figure(1, 3, width=12, height=4.6, title=title)
    _draw_densities(density, result.times, shown)
    _draw_tails(tail, result.times, shown)
    _draw_order(order, result.times)
    density.set(xlabel=label, ylabel="density")
    tail.set(xlabel=label, ylabel="share that takes longer")
    order.set(xlabel="place in the log", ylabel=label)
    handles, _ = density.get_legend_handles_labels()
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    if path is not None:
        save_figure(figure, path)
    return figure


def _bin_edges(times: Floats) -> Floats:
    """Bins over all but the longest times. Each holds equally many steps of a rounded log."""
    low, high = times.min(), np.quantile(times, 0.995)
    width = (high - low) / np.clip(np.sqrt(len(times)), 5, 50) or high / 20 or times.max() / 20
    step = np.diff(np.unique(times)).min(initial=np.inf)
    if step <= (high - low) and step > width / 10:
        width, low = step * np.ceil(width / step), low - step / 2
    edges: Floats = np.arange(low, high + 1.001 * width, width)
    return edges.clip(0)


def _draw_densities(axes: Axes, times: Floats, shown: Sequence[FittedDistribution]) -> None:
    edges = _bin_edges(times)
    heights = np.histogram(times, edges)[0] / len(times) / np.diff(edges)
    axes.stairs(heights, edges, fill=True, color=_DATA, label="data")
    margin = (edges[-1] - edges[0]) / 20
    at = np.linspace(max(0, edges[0] - margin), edges[-1] + margin, _POINTS)
    for fitted, colour, style in zip(shown, COLOURS, _STYLES, strict=False):
        slopes = -np.diff(fitted.survival(at)) / np.diff(at)
        axes.plot((at[1:] + at[:-1]) / 2, slopes, style, color=colour, label=fitted.text)
    axes.set_ylim(0, 1.25 * heights.max())


def _draw_tails(axes: Axes, times: Floats, shown: Sequence[FittedDistribution]) -> None:
    size = len(times)
    longer = np.unique(np.geomspace(1, size, _POINTS).round().astype(int))
    axes.plot(np.sort(times)[size - longer], (longer - 0.5) / size, ".", color=_DATA)
    at = np.linspace(0.95 * times.min(), 1.05 * times.max(), _POINTS)
    for fitted, colour, style in zip(shown, COLOURS, _STYLES, strict=False):
        axes.plot(at, fitted.survival(at), style, color=colour)
    axes.set(ylim=(0.2 / size, 1.3), yscale="log")


def _draw_order(axes: Axes, times: Floats) -> None:
    """Some of the times, and the mean of each stretch of the log, in which drift shows."""
    places = np.arange(0, len(times), 1 + len(times) // _MOST_DOTS)
    axes.plot(places + 1, times[places], ".", color=_DATA, markersize=3)
    stretches = np.array_split(times, np.clip(len(times) // 20, 1, 20))
    ends = np.cumsum([0, *map(len, stretches)]) + 0.5
    axes.stairs([part.mean() for part in stretches], ends, baseline=None, color=INK, zorder=3)
