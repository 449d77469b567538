"""Pieces that both views share: safe text, the legend, and rendering."""

import html
import io
import re
from collections.abc import Mapping
from contextlib import redirect_stderr
from dataclasses import dataclass, field
from typing import Any

import pydot

from meshdsl.base.arrays import Indices
from meshdsl.base.errors import MeshError
from meshdsl.base.files import PathLike, atomic_writer, check_suffix
from meshdsl.pictures import DIAGRAM_SUFFIXES, PLOT_SUFFIXES
from meshdsl.pictures.overlays import GREY, SPARE, Overlay
from meshdsl.pictures.svg import with_tooltips

FONT = "Helvetica"
_MOST_PIXELS = 6000
_MARGIN = "<td></td>" * 16


def escaped(text: object) -> str:
    """For use inside an HTML-like label, where a backslash would still start one of Graphviz's codes."""
    return html.escape(re.sub(r"[\x00-\x1f]", " ", str(text))).replace("\\", "\\\\")


def label(text: object) -> str:
    return f"<{escaped(text)}>"


def port_style(port: int, signal: Indices) -> dict[str, Any]:
    return {} if port in signal else {"fontcolor": SPARE}


def new_graph(title: str, overlay: Overlay, scale: float = 1.0, **attributes: Any) -> pydot.Dot:
    """`scale` enlarges the legend, so that it stays legible on a large drawing."""
    cells = []
    for colour, meaning in overlay.keys:
        cells += [
            f'<td bgcolor="{colour}" border="1" color="{GREY}" width="{16 * scale:.0f}"></td>',
            f"<td> {escaped(meaning)}    </td>",
        ]
    if overlay.scale:
        quantity, low, shades, high = overlay.scale
        cells += [
            f"<td>{quantity}:  {low}  </td>",
            *(f'<td bgcolor="{shade}" width="{6 * scale:.0f}"></td>' for shade in shades),
            f"<td>  {high}</td>",
        ]
    if cells:  # Graphviz shares a long title's width among the cells, and these take most of it
        cells = [_MARGIN, *cells, _MARGIN]
    table = '<table border="0" cellspacing="0" cellpadding="{}">{}</table>'
    legend = f"<tr><td>{table.format(0, '<tr>' + ''.join(cells) + '</tr>')}</td></tr>" if cells else ""
    caption = table.format(4, f"{legend}<tr><td>{escaped(title)}</td></tr>")
    graph = pydot.Dot(
        "mesh",
        graph_type="digraph",
        label=f"<{caption}>",
        fontname=FONT,
        fontsize=12 * scale,
        pad=0.15,
        bgcolor="white",
        **attributes,
    )
    graph.set_node_defaults(fontname=FONT, fontsize=11)
    return graph


@dataclass(frozen=True, repr=False)
class Diagram:
    """`dot` is Graphviz source that names its own layout engine. SVG also shows `tooltips`, by vertex."""

    dot: str
    tooltips: Mapping[str, str] = field(default_factory=dict, hash=False)

    def render(self, form: str) -> bytes:
        """The picture as "svg", "png" or "pdf"."""
        import pygraphviz

        if f".{form}" not in PLOT_SUFFIXES:
            raise MeshError(f"a diagram cannot be rendered as '{form}'; choose svg, png or pdf")
        graph = pygraphviz.AGraph(string=self.dot)
        if form == "png":
            graph.graph_attr.update(dpi="144", size=f"{_MOST_PIXELS / 144:.1f}")
        with redirect_stderr(io.StringIO()):  # it warns that layout will be slow, though nodes are already placed
            picture = bytes(graph.draw(format=form, prog=graph.graph_attr["layout"]))
        return with_tooltips(picture, self.tooltips) if form == "svg" else picture

    def save(self, path: PathLike) -> None:
        form = check_suffix(path, DIAGRAM_SUFFIXES)[1:]
        data = self.dot.encode() if form == "dot" else self.render(form)
        with atomic_writer(path) as stream:
            stream.write(data)

    def _repr_svg_(self) -> str:
        return self.render("svg").decode()
