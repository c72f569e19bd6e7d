"""The common style of plots, and their files. pyplot and its global state are not used."""

from __future__ import annotations

import io
import os
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from tqdsl._files import replacing
from tqdsl.errors import UsageError

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#333333")
INK, MUTED, _GRID = "#222222", "#666666", "#E4E4E4"
COLOUR_MAP = "viridis"

# Without a date, the same plot gives the same bytes.
_METADATA: dict[str, dict[str, Any]] = {
    "png": {"Software": None},
    "svg": {"Date": None, "Creator": None, "Format": None, "Type": None},
    "pdf": {"CreationDate": None},
}
_DOTS_PER_INCH = 150
_MISSING_GLYPH = "Glyph .* missing from"


@contextmanager
def own_settings() -> Iterator[None]:
    """matplotlib's defaults in place of the user's settings, which are restored afterwards.

    An artist reads them when it is made, so this decorates every function that makes a figure.
    """
    import matplotlib

    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "tqdsl"})
        yield


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    width: float = 7.5,
    height: float = 4.2,
    title: str = "",
    share_x: bool = False,
    share_y: bool = False,
) -> tuple[Figure, list[Axes]]:
    """A figure of `width` by `height` inches, and its axes in the common style, row by row."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained", facecolor="white")
    grid = figure.subplots(rows, columns, sharex=share_x, sharey=share_y, squeeze=False)
    for axes in grid.flat:
        _style(axes)
    if title:
        figure.suptitle(title, x=0.01, ha="left", color=INK, fontsize=12, fontweight="bold")
    return figure, list(grid.flat)


def _style(axes: Axes) -> None:
    axes.set_prop_cycle(color=COLOURS)
    axes.set_facecolor("white")
    axes.set_axisbelow(True)
    axes.grid(color=_GRID, linewidth=0.8)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(MUTED)
    axes.tick_params(color=MUTED, labelcolor=INK, labelsize=9)
    for label in (axes.xaxis.label, axes.yaxis.label):
        label.set(color=INK, fontsize=10)


def series_colours(count: int) -> list[Any]:
    """The palette; or, for more series than it has colours, steps along a colour map."""
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    from matplotlib import colormaps

    # The colour map's last tenth is too pale on white.
    return [colormaps[COLOUR_MAP](0.9 * k / (count - 1)) for k in range(count)]


def add_legend(
    figure: Figure, handles: Sequence[Artist], labels: Sequence[str], title: str = ""
) -> None:
    """A legend to the right of the axes, in as many columns as it needs to fit the height."""
    rows = max(1, int((figure.get_figheight() - 0.8) / 0.21))
    figure.legend(
        handles,
        # matplotlib drops a label that starts with an underscore, as a name may.
        [f"\u200b{label}" if label.startswith("_") else label for label in labels],
        title=title or None,
        loc="outside right center",
        ncols=-(-len(labels) // rows),
        frameon=False,
        fontsize=9,
        title_fontsize=9,
    )


def text_width(text: str, size: float, bold: bool = False) -> float:
    """The width of a line, in points. An East Asian letter, which the font lacks, is an em wide."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import TextToPath

    font = FontProperties(size=size, weight="bold" if bold else "normal")
    text = "".join("W" if unicodedata.east_asian_width(c) in ("W", "F") else c for c in text)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=_MISSING_GLYPH)
        return TextToPath().get_text_width_height_descent(text, font, ismath=False)[0]


def plot_format(path: str | os.PathLike[str]) -> str:
    """The format that `path`'s suffix names. Raises UsageError, so call it before long work."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _METADATA:
        raise UsageError(
            f"cannot tell the kind of picture from the name {os.fspath(path)}. "
            "End it in .png, .svg or .pdf."
        )
    return suffix


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Replace `path` by the picture. Raises UsageError for an unknown suffix or a bad place."""
    kind = plot_format(path)
    with replacing(path) as stream:
        _render(figure, stream, kind)


def figure_svg(figure: Figure) -> str:
    """The picture as one `<svg>` element, to stand inside a page. Its text stays text."""
    stream = io.BytesIO()
    _render(figure, stream, "svg")
    text = stream.getvalue().decode()
    return text[text.index("<svg") :]


@own_settings()
def _render(figure: Figure, stream: BinaryIO, kind: str) -> None:
    _disable_mathtext(figure)
    with warnings.catch_warnings():
        # An SVG's viewer has its own fonts, and other formats show a missing letter as a box.
        warnings.filterwarnings("ignore", message=_MISSING_GLYPH)
        figure.savefig(stream, format=kind, dpi=_DOTS_PER_INCH, metadata=_METADATA[kind])


def _disable_mathtext(figure: Figure) -> None:
    """Stop dollar signs from starting a formula, except in the powers on a logarithmic axis."""
    from matplotlib.text import Text

    powers = {
        id(text)
        for axes in figure.axes
        for axis in (axes.xaxis, axes.yaxis)
        if axis.get_scale() != "linear"
        for text in axis.findobj(Text)
        if text is not axis.label
    }
    for text in figure.findobj(Text):
        if id(text) not in powers:
            text.set(parse_math=False)
