"""A diagram as a TikZ picture, which needs none of TikZ's libraries."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import networkx as nx

from tqdsl.output.graphs.diagram import DOTS, laid_out
from tqdsl.output.latex.documents import CYRILLIC_FONT, LatexNotation, escape

# TeX's fonts are set a little larger than those that the picture was measured in.
_SCALE = 1.1
_LARGEST_POINTS = 16_000
_STYLES = r"""  >=stealth, font=\small,
  state/.style={draw, inner sep=0pt},
  start/.style={very thick},
  deadlock/.style={fill=black!15},
  box/.style={draw, rounded corners=3pt, inner sep=0pt, align=center},
  rate/.style={inner sep=0pt}]"""
_OPENING = r"""\documentclass{article}
\usepackage{amsmath,tikz}
\newsavebox{\diagram}
\begin{document}
\begin{lrbox}{\diagram}"""
# The page is cut to the picture by hand, as a small TeX lacks the class "standalone".
_CLOSING = r"""\end{lrbox}
\ifdefined\pdfpagewidth\else\let\pdfpagewidth\pagewidth\let\pdfpageheight\pageheight\fi
\pdfpagewidth=\dimexpr\wd\diagram+12pt\relax
\pdfpageheight=\dimexpr\ht\diagram+\dp\diagram+12pt\relax
\hoffset=\dimexpr6pt-1in\relax \voffset=\hoffset
\shipout\box\diagram
\end{document}"""
_DOTS = dict(zip(DOTS, (r"\cdots", r"\vdots", r"\ddots"), strict=True))


def to_tikz(graph: nx.MultiDiGraph, fragment: bool = False) -> str:
    """A whole document, or as a `fragment` the picture alone. Raises as `diagram` does."""
    drawn = laid_out(graph)
    extent = max(abs(value) for _, centre in drawn.nodes(data="centre") for value in centre)
    # TeX has no length past 16,383 points.
    unit = min(_SCALE, _LARGEST_POINTS / (extent + 200))
    body = "\n".join(f"  {line}" for line in (*_nodes(drawn), *_edges(drawn)))
    legend = f"% states {escape(graph.graph['legend'])}\n" if "legend" in graph.graph else ""
    opening = f"\\begin{{tikzpicture}}[x={unit:.3g}pt, y=-{unit:.3g}pt,\n{_STYLES}"
    picture = f"{legend}{opening}\n{body}\n\\end{{tikzpicture}}"
    if r"\cyrillic" in body:
        picture = f"{CYRILLIC_FONT}\n{picture}"
    return picture if fragment else "\n".join([_OPENING, picture, _CLOSING])


def _point(point: Any) -> str:
    return "({:g}, {:g})".format(*(round(float(value), 1) + 0.0 for value in point))


def _nodes(drawn: nx.DiGraph) -> Iterator[str]:
    for node in drawn.nodes.values():
        width, height = (_SCALE * value for value in node["size"])
        size = f"minimum width={width:.0f}pt, minimum height={height:.0f}pt"
        if node["kind"] == "more":
            options, text = [], f"${_DOTS[node['direction']]}$"
        elif node["kind"] == "state":
            shape = "circle" if width == height else f"rounded corners={height / 2 - 0.5:.1f}pt"
            marks = [mark for mark in ("start", "deadlock") if node[mark]]
            options, text = ["state", shape, size, *marks], f"${node['label']}$"
        else:
            notes = (f"\\scriptsize {escape(row)}" for row in node["note"])
            options = ["box", size] + ["draw=none"] * (node["kind"] == "exit")
            text = r"\\ ".join([escape(node["label"]), *notes])
        yield f"\\node[{', '.join(options)}] at {_point(node['centre'])} {{{text}}};"


def _edges(drawn: nx.DiGraph) -> Iterator[str]:
    notation = LatexNotation(drawn.graph.get("symbols", {}))
    for edge in drawn.edges.values():
        start, *rest = map(_point, edge["spline"])
        curves = (
            " .. controls {} and {} .. {}".format(*rest[k : k + 3]) for k in range(0, len(rest), 3)
        )
        yield f"\\draw[{'<->' if edge.get('visits') else '->'}] {start}{''.join(curves)};"
        if "expression" in edge and edge["label"]:
            text = f"${notation.expression(edge['expression'])}$"
        else:
            text = escape(" ".join([edge["label"], edge.get("blocking", "")]))
        if text:
            middle = edge["spline"].mean(axis=0) - (0, 8)
            (place,) = edge.get("label_centre", [middle])
            font = r", font=\tiny" * ("blocking" in edge)
            yield f"\\node[rate{font}] at {_point(place)} {{{text}}};"
