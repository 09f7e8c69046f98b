"""The pathway map: the states themselves in rows by index, with arrows from each to those below."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch, Polygon, Rectangle
from matplotlib.path import Path
from matplotlib.text import Text

from jaxhisd.landscape.graph import Landscape, Point
from jaxhisd.plot import canvas, style
from jaxhisd.plot.chart import FONT, LEADING, MOST_NODES, Arrow, Chart, Node
from jaxhisd.plot.depiction import Depiction, Draw, depictions
from jaxhisd.plot.inputs import checked_landscape, chosen_points, lowest_of_each_index, states_of
from jaxhisd.plot.pictures import explain, has_key, has_scale, panel

_INCHES = 0.85  # a picture's side, in a figure of our own
_POINTS = 72 * _INCHES
_KEY_LABELS = 1.0  # pictures; the room for a key's words and numbers


def pathways(
    landscape: Landscape,
    *,
    draw: Draw = None,
    points: Any = None,
    max_points: int = MOST_NODES,
    shortcuts: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Each state's picture in the row of its index, with an arrow for every downward edge.

    A label gives the id, the energy and, where known, the number of copies. Long arrows to one
    state merge on their way down.

    Args:
        draw: A function `draw(ax, x)` or the name of a ready picture, as for `gallery`.
        points: The points to show, or their ids. By default, all.
        max_points: If there are more, show the lowest few of each index.
        shortcuts: Whether to draw, in grey, an edge to a state that a chain of arrows also reaches.
        ax: Type and lines shrink with the map to fit these axes.

    >>> land = hs.explore(hs.models.butterfly(), [0.1, 0.1])
    >>> [label.get_text() for label in hs.plot.pathways(land).get_yticklabels()]
    ['2', '1', '0']
    """
    header = checked_landscape(landscape)._contents.header
    shown = lowest_of_each_index(chosen_points(landscape, points), max_points)
    states = states_of(landscape)[[point.id for point in shown]]
    pictures = depictions(header, states, draw)
    title = _title(landscape, shown)
    if not shown:
        ax = canvas.prepare(ax)
        canvas.annotate(ax, title, "", "index")
        canvas.note(ax, "No points were found.")
        return ax

    chart = Chart(landscape, shown, shortcuts)
    box = chart.box.copy()
    if has_key(pictures[0]):
        box[0, 1] += _scale_width(pictures[0]) + _KEY_LABELS
    width, height = _INCHES * np.ptp(box, axis=1)
    ax = canvas.prepare(ax, (width + 0.7, height + 0.45))
    canvas.annotate(ax, title, "", "index")
    ax.set(xlim=box[0], ylim=box[1], aspect="equal", xticks=[])
    ax.set_yticks(list(chart.levels.values()), [str(index) for index in chart.levels])
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)

    parts: list[Any] = []
    for arrow in chart.arrows:
        parts += _arrow(ax, arrow)
    for node, x, depiction in zip(chart.nodes, states, pictures, strict=True):
        parts += _node(ax, node, chart)
        picture = _inset(ax, node.x - 0.5, node.y - 0.5, 1, 1)
        picture.set_label(node.label[0])
        panel(picture, depiction, style.colour(node.point.index), small=True)(x)
    _key(ax, chart, picture, pictures[0])
    ax.add_artist(_Scaler(ax, parts))
    return ax


def _title(landscape: Landscape, shown: list[Point]) -> str:
    total = len(landscape.points)
    part = f": {len(shown)} of {total} points" if len(shown) < total else ""
    return canvas.shorten(landscape.name, 30) + part


def _inset(ax: Axes, *bounds: float) -> Axes:
    return ax.inset_axes(bounds, transform=ax.transData, zorder=3)  # type: ignore[arg-type]


def _arrow(ax: Axes, arrow: Arrow) -> list[Artist]:
    colour, width, order = (style.PALE, 0.8, 1) if arrow.shortcut else (style.INK, 1.0, 2)
    path = Path(arrow.curve, [Path.MOVETO] + [Path.CURVE4] * (len(arrow.curve) - 1))
    line = PathPatch(path, fill=False, edgecolor=colour, linewidth=width, zorder=order)
    line.set_gid(f"edge-{arrow.source}-{arrow.target}")
    head = Polygon(arrow.head, facecolor=colour, linewidth=0, zorder=order)
    return [ax.add_artist(line), ax.add_artist(head)]


def _node(ax: Axes, node: Node, chart: Chart) -> list[Artist]:
    """The frame and the label."""
    frame = Rectangle(
        (node.x - 0.5, node.y - 0.5), 1, 1, fill=False, edgecolor=style.colour(node.point.index),
        linewidth=1.6, zorder=4,
    )  # fmt: skip
    x, y = np.add((node.x, node.y), chart.label_offset)
    lines = [
        ax.text(
            x, y - row * LEADING, line, fontsize=FONT * _POINTS, color=style.INK, va="center",
            ha="center" if chart.labels_below else "left", in_layout=False,
            fontweight="normal" if row else "bold", **canvas.LITERAL,
        )
        for row, line in enumerate(node.label)
    ]  # fmt: skip
    return [ax.add_artist(frame), *lines]


def _scale_width(depiction: Depiction) -> float:
    return 0.5 if depiction.form == "complex" else 0.13


def _key(ax: Axes, chart: Chart, picture: Axes, depiction: Depiction) -> None:
    bar = None
    if has_scale(depiction):
        height = min(1.6, 0.7 * np.ptp(chart.box[1]))
        bar = _inset(ax, chart.box[0, 1] + 0.1, 0.5 - height, _scale_width(depiction), height)
    explain(picture, depiction, ax, bar)
    if legend := ax.get_legend():
        legend.set_bbox_to_anchor((chart.box[0, 1], 0.5), ax.transData)


class _Scaler(Artist):
    """Keeps type and lines in proportion to the pictures, whose size is known only when drawn."""

    zorder = -1  # before what it changes

    def __init__(self, ax: Axes, parts: list[Any]):
        super().__init__()
        self._ax = ax
        self._texts = [(part, part.get_fontsize()) for part in parts if isinstance(part, Text)]
        self._lines = [(part, part.get_linewidth()) for part in parts if not isinstance(part, Text)]
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        pixels = self._ax.bbox.width / np.ptp(self._ax.get_xlim())
        factor = pixels / renderer.points_to_pixels(_POINTS)
        for text, size in self._texts:
            text.set_fontsize(max(1.0, factor * size))
        for line, width in self._lines:
            line.set_linewidth(factor * width)
