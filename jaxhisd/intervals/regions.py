"""Boxes that lie side by side, taken together."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxhisd.intervals.arithmetic import Interval

_NEIGHBOURS = 16  # of each cell that are looked at; a region in many dimensions has far more


class Region(NamedTuple):
    """Boxes that may hold a zero."""

    boxes: Interval
    cause: str


def _components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    links = coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def _groups(labels: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(labels) else []


def neighbourhoods(boxes: Interval, cell: np.ndarray) -> list[np.ndarray]:
    """The rows of each set of boxes that a chain of adjacent cells of this size links."""
    if not len(boxes.lo):
        return []
    places = np.floor((boxes.middle - boxes.lo.min(axis=0)) / cell)
    cells, cell_of = np.unique(places, axis=0, return_inverse=True)
    _, near = KDTree(cells).query(cells, _NEIGHBOURS, p=np.inf, distance_upper_bound=1.5)
    found = near < len(cells)
    return _groups(_components(len(cells), np.nonzero(found)[0], near[found])[cell_of.ravel()])


def overlapping(boxes: Interval, unit: np.ndarray) -> list[np.ndarray]:
    """The rows of each set of boxes that a chain of overlaps links. `unit` scales the search."""
    if not len(boxes.lo):
        return []
    # Of two boxes that overlap, each middle is within the larger one's width of the other.
    middles = boxes.middle / unit
    reach = 2 * np.max((boxes.hi - boxes.lo + 4 * np.spacing(boxes.magnitude)) / unit, axis=1)
    near = KDTree(middles).query_ball_point(middles, reach, p=np.inf)
    first, second = np.repeat(np.arange(len(near)), list(map(len, near))), np.concatenate(near)
    meet = np.all((boxes.lo[first] <= boxes.hi[second]) & (boxes.lo[second] <= boxes.hi[first]), 1)
    return _groups(_components(len(near), first[meet], second[meet]))
