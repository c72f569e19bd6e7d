"""Figures over time and sojourn times, as plots."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from tqdsl.output.plots.canvas import (
    COLOURS,
    INK,
    MUTED,
    add_legend,
    new_figure,
    own_settings,
    series_colours,
)
from tqdsl.output.text.over_time import sojourn_title
from tqdsl.output.text.units import headed, labelled, quantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tqdsl.solvers.sojourn.distribution import Sojourn
    from tqdsl.solvers.transient.over_time import Transient


_MOST_PANELS = 6
_MOST_MARKED_POINTS = 30
_MOST_LEGEND_ENTRIES = 40
_CURVE_POINTS = 201
# The tail is drawn down to this share of that of the highest percentile.
_RAREST_DRAWN = 1e-6


@own_settings()
def transient_plot(result: Transient) -> Figure:
    """A panel for each kind of figure, so that the jobs of all stations share a scale."""
    panels = defaultdict(list)
    for name in result.figures:
        owner, _, kind = name.rpartition(".")
        is_standard = kind.isidentifier() and owner.partition("[")[0].isidentifier()
        panels[kind if is_standard else name].append(name)
    groups = dict(panels) if len(panels) <= _MOST_PANELS else {"": list(result.figures)}
    title = "Totals from the start" if result.total else "Figures over time"
    height = 2 + 1.7 * len(groups)
    figure, grid = new_figure(len(groups) or 1, height=height, title=title, share_x=True)
    # A station has one colour in all panels. A line that is alone in its panel needs no legend.
    shared = {kind: names for kind, names in groups.items() if len(names) > 1}
    labels = {
        name: name.removesuffix(f".{kind}") if len(shared) > 1 else name
        for kind, names in shared.items()
        for name in names
    }
    keys = list(dict.fromkeys(labels.values()))
    colours = dict(zip(keys, series_colours(len(keys)), strict=True))
    marker, lines = "o" * (len(result.times) <= _MOST_MARKED_POINTS), {}
    for axes, (kind, names) in zip(grid, groups.items(), strict=False):
        for name in names:
            values, key = np.array(result.figures[name], dtype=float), labels.get(name, "")
            colour = colours.get(key, MUTED if keys else COLOURS[0])
            (lines[key],) = axes.plot(result.times, values, color=colour, marker=marker, ms=3)
            if name in result.intervals:
                ends = np.array([pair or (np.nan, np.nan) for pair in result.intervals[name]])
                axes.fill_between(result.times, *ends.T, color=colour, alpha=0.25, linewidth=0)
        unit = result.units.get(names[0]) if kind else None
        axes.set_ylabel(headed(kind if len(names) > 1 else labelled(names[0], result), unit))
    grid[-1].set_xlabel(headed("time", result.unit))
    if keys:
        # Many lines take their colours from a colour map, so the legend names only a sample.
        named = keys[:: math.ceil(len(keys) / _MOST_LEGEND_ENTRIES)]
        add_legend(figure, [lines[key] for key in named], [labelled(key, result) for key in named])
    return figure


@own_settings()
def sojourn_plot(result: Sojourn) -> Figure:
    """The density with its mean, above the tail with its percentiles on a logarithmic scale."""
    end = max(*result.times, 1.1 * max(result.percentiles.values())) or 1.0
    times = np.linspace(0, end, _CURVE_POINTS)
    tail, density = result.law.tail_and_density(times)
    figure, (upper, lower) = new_figure(2, height=5.6, title=sojourn_title(result), share_x=True)
    upper.plot(times, density, color=COLOURS[0])
    upper.fill_between(times, density, color=COLOURS[0], alpha=0.15)
    upper.axvline(result.mean, color=MUTED, linestyle="--", linewidth=1)
    upper.annotate(
        f"mean {quantity(result.mean, result.unit, 4)}",
        (result.mean, 0.04),
        (5, 0),
        xycoords=("data", "axes fraction"),
        textcoords="offset points",
        color=INK,
        fontsize=9,
    )
    upper.set(ylabel=headed("density", result.units.get("density")), ylim=(0, None))
    lower.plot(times, np.where(tail > 0, tail, np.nan), color=COLOURS[0])
    for level, time in result.percentiles.items():
        label = f"{level:.12g}% within {quantity(float(time), result.unit, 4)}"
        lower.plot(time, 1 - level / 100, "o", color=COLOURS[3], label=label, clip_on=False)
    lower.legend(loc="upper right", frameon=False, fontsize=9)
    rarest = 1 - max(result.percentiles) / 100
    least = min(rarest / 3, max(tail[tail > 0].min(initial=1), _RAREST_DRAWN * rarest))
    lower.set(xlabel=headed("time", result.unit), ylabel="share that takes longer", xlim=(0, end))
    lower.set(yscale="log", ylim=(least, 1.2))
    lower.yaxis.set_major_formatter("{x:g}")
    lower.tick_params(axis="y", which="minor", labelleft=False)
    return figure
