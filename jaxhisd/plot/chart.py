"""The geometry and wording of a pathway map, shared by the figure and the report.

Lengths are in pictures: each is a unit square. y rises with the index.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxhisd.landscape.graph import Landscape, Point
from jaxhisd.plot.routing import Link, route

MOST_NODES = 36  # by default
FONT = 0.15  # the height of a label's type
LEADING = 1.3 * FONT
_LETTER = 0.62 * FONT  # a digit's width
_MARGIN = 0.07  # between a picture and its label or arrows
_HEAD = 0.13  # an arrowhead's length
_WIDEST_ROW = 6  # nodes; beyond it labels go under the pictures, to save width
_PORTS = 0.8  # of a picture's side, over which arrows leave or arrive


class Node(NamedTuple):
    point: Point
    x: float  # the middle of the picture
    y: float
    label: list[str]


class Arrow(NamedTuple):
    source: int
    target: int
    shortcut: bool  # a chain of other arrows leads there too
    curve: np.ndarray  # a start, then three points for each cubic Bézier piece
    head: np.ndarray  # a triangle


class Chart:
    """`nodes` and `arrows`, the height of each index in `levels`, and the `box` around them all."""

    def __init__(self, landscape: Landscape, points: list[Point], shortcuts: bool = True):
        indices = sorted({point.index for point in points}, reverse=True)
        rows = [indices.index(point.index) for point in points]
        labels = _labels(points)
        text_width = _LETTER * max(len(line) for label in labels for line in label)
        text_height = LEADING * max(map(len, labels))
        self.labels_below = np.bincount(rows).max() > _WIDEST_ROW
        if self.labels_below:
            left = right = max(0.5, text_width / 2)
            self._depth = 0.5 + _MARGIN + text_height
            self.label_offset = 0.0, -0.5 - _MARGIN - LEADING / 2
        else:
            left, right, self._depth = 0.5, 0.5 + 2 * _MARGIN + text_width, 0.5
            self.label_offset = 0.5 + _MARGIN, (text_height - LEADING) / 2

        links = [link for link in _links(landscape, points) if shortcuts or not link.shortcut]
        x, places = route(rows, links, (left + _MARGIN, right + _MARGIN))
        self._y = self._heights(len(indices), [rows[link.source] for link in links], places)
        _fan_out(links, places)

        self.levels = dict(zip(indices, self._y.tolist(), strict=True))
        self.nodes = [
            Node(point, float(across), float(self._y[row]), label)
            for point, across, row, label in zip(points, x, rows, labels, strict=True)
        ]
        self.arrows = [
            Arrow(int(points[link.source].id), int(points[link.target].id), link.shortcut, *shape)
            for link, across in zip(links, places, strict=True)
            for shape in [self._shape(rows[link.source], across)]
        ]
        every_x = np.concatenate([x - left, x + right, *places])
        self.box = np.array([[every_x.min(), every_x.max()], [self._y[-1] - self._depth, 0.5]])
        self.box += [-0.12, 0.12]

    def _heights(self, count: int, first_rows: list[int], places: list[np.ndarray]) -> np.ndarray:
        """Rows are further apart where arrows go far sideways, or those would lie flat."""
        sideways = np.zeros(count - 1)
        for row, across in zip(first_rows, places, strict=True):
            passed = slice(row, row + len(across) - 1)
            sideways[passed] = np.maximum(sideways[passed], np.abs(np.diff(across)))
        gaps = np.clip(0.4 + 0.13 * sideways, 0.5, 2.5)
        return -np.append(0, np.cumsum(0.5 + self._depth + gaps))

    def _shape(self, row: int, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Upright through each row that the arrow passes, and bending in the gaps between."""
        y = self._y[row : row + len(across)]
        bottoms, tops = (np.column_stack([across, y + dy]) for dy in (-self._depth, 0.5))
        tip = tops[-1] + [0, _MARGIN / 3]
        curve = [bottoms[0]]
        for i in range(1, len(across)):
            start, end, last = bottoms[i - 1], tops[i], i == len(across) - 1
            upright = np.array([0, (start[1] - end[1]) / 2])
            if not last:
                curve += [start - upright, end + upright, end, end, bottoms[i], bottoms[i]]
                continue
            # Arriving at a slant keeps heads apart, and shows which line each belongs to.
            back = (start - tip) * [0.3, 1]
            back /= np.linalg.norm(back)
            base = tip + _HEAD * back
            curve += [start - 0.8 * upright, base + 0.7 * upright[1] * back, base]
        side = 0.33 * _HEAD * np.array([-back[1], back[0]])
        return np.array(curve), np.array([tip, base + side, base - side])


def _links(landscape: Landscape, points: list[Point]) -> list[Link]:
    """One for each pair that an edge joins downwards."""
    import networkx

    number = {point.id: i for i, point in enumerate(points)}
    graph = networkx.DiGraph(
        (number[edge.source], number[edge.target])
        for edge in landscape.edges
        if edge.source in number and edge.target in number
        if landscape.points[edge.source].index > landscape.points[edge.target].index
    )
    needed = networkx.transitive_reduction(graph)
    return [Link(a, b, not needed.has_edge(a, b)) for a, b in sorted(graph.edges)]


def _fan_out(links: list[Link], places: list[np.ndarray]) -> None:
    """Spread the ends of the arrows along each picture's side, in an order that does not cross."""
    before = [across.copy() for across in places]
    for end, neighbour, side in (0, 1, "source"), (-1, -2, "target"):
        for node in {getattr(link, side) for link in links}:
            own = [i for i, link in enumerate(links) if getattr(link, side) == node]
            others, port = np.unique([before[i][neighbour] for i in own], return_inverse=True)
            pitch = min(0.2, _PORTS / max(len(others) - 1, 1))
            for i, number in zip(own, port, strict=True):
                places[i][end] += pitch * (number - (len(others) - 1) / 2)


def _labels(points: list[Point]) -> list[list[str]]:
    energies = _told_apart([point.energy for point in points])
    labels = []
    for point, energy in zip(points, energies, strict=True):
        label = [f"point {point.id}"]
        if not math.isnan(point.energy):
            label.append(f"E = {energy}".replace("-", "−"))
        if copies := point.copies:
            label.append("1 copy" if copies == 1 else f"{copies} copies")
        labels.append(label)
    return labels


def _told_apart(energies: list[float]) -> list[str]:
    """With the fewest digits, from four to eight, at which different energies look different."""
    largest = np.abs(np.nan_to_num(energies)).max() or 1.0
    power = math.floor(math.log10(largest))

    def written(digits: int) -> list[str]:
        decimals = digits - 1 - power
        form = f".{max(decimals, 0)}f" if -3 <= power <= 5 else f".{digits}g"
        return [format(round(energy, decimals) + 0.0, form) for energy in energies]

    distinct = len(set(written(8)))
    return next(texts for texts in map(written, range(4, 9)) if len(set(texts)) >= distinct)
