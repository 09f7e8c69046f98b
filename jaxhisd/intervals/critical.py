"""Where the zeros of F(x, p) in a box can change their number or their index, as p changes.

That takes a zero whose Jacobian is not hyperbolic, or one on a face of the box. Branch and prune
discards the boxes that have neither. `function` maps (x, p) to (F, 0).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxhisd.intervals import arithmetic as ia
from jaxhisd.intervals import newton
from jaxhisd.intervals.arithmetic import Interval, joined
from jaxhisd.intervals.function import IntervalFunction
from jaxhisd.intervals.inertia import UNPROVED
from jaxhisd.intervals.regions import neighbourhoods
from jaxhisd.intervals.search import SHRUNK, halves, indices_of

FINEST = 1e-7  # of the resolution: no side is split below this
_CROWD = 32  # boxes: a cluster within the resolution that has as many is not refined further
_MOST_BOXES = 300_000  # at one time


class Cluster(NamedTuple):
    hull: Interval
    is_hyperbolic: bool  # so it only holds zeros on a face


class CriticalSearch:
    """Breadth first. `faces` says for each coordinate whether zeros can leave through its faces."""

    def __init__(
        self,
        function: IntervalFunction,
        domain: Interval,
        resolution: np.ndarray,
        faces: np.ndarray,
        is_gradient: bool,
    ):
        self._function, self._domain, self._resolution = function, domain, resolution
        self._faces, self._is_symmetric = faces, is_gradient or function.size == 2
        self._open, self._retired = domain.at(np.newaxis), list[Cluster]()

    def steps(self) -> Iterator[int]:
        """Yields the number of boxes in each batch. `result` is sound at any time."""
        while 0 < len(self._open.lo) <= _MOST_BOXES:
            parts = []
            for boxes in self._function.batches(self._open):
                with np.errstate(all="ignore"):
                    parts.append(self._pruned(boxes))
                yield len(boxes.lo)
            hyperbolic, axes = (np.concatenate([part[i] for part in parts]) for i in (1, 2))
            self._advance(joined(part[0] for part in parts), hyperbolic, axes)

    def _pruned(self, boxes: Interval) -> tuple[Interval, np.ndarray, np.ndarray]:
        """What is left, whether each box is hyperbolic, and its side to split or else -1."""
        before, boxes = boxes.hi - boxes.lo, self._function.narrowed(boxes)
        rows = ~boxes.is_empty.any(axis=1)
        boxes, before = boxes.at(rows), before[rows]

        line = newton.Linearisation.of(self._function, boxes)
        completed = _with_free_coordinate(line, boxes.hi - boxes.lo)
        boxes = newton.hansen_sengupta(completed.preconditioned(), boxes)
        left = ~boxes.is_empty.any(axis=1)

        hyperbolic, smooth = np.zeros_like(left), left & (line.flaw == 0)
        jacobians = line.jacobian.at(np.s_[smooth, :-1, :-1])
        hyperbolic[smooth] = indices_of(jacobians, self._is_symmetric) != UNPROVED
        touches = (boxes.lo <= self._domain.lo) | (boxes.hi >= self._domain.hi)
        at_face = np.any(touches & self._faces, axis=1)
        left &= ~hyperbolic | at_face

        sides, long = boxes.hi - boxes.lo, self._is_long(boxes)
        widest = np.argmax(sides / self._resolution * long, axis=1)
        # Narrowing that still gains is cheaper than splitting. At a face the thin sides count too.
        counts = np.where(at_face[:, None], long, np.arange(sides.shape[1]) == widest[:, None])
        shrunk = np.any(counts & (sides < SHRUNK * before), axis=1)
        axes = np.where(shrunk | ~long.any(axis=1), -1, widest)
        return boxes.at(left), hyperbolic[left], axes[left]

    def _is_long(self, boxes: Interval) -> np.ndarray:
        shortest = np.maximum(FINEST * self._resolution, 16 * np.spacing(boxes.magnitude))
        return boxes.hi - boxes.lo > shortest

    def _advance(self, boxes: Interval, hyperbolic: np.ndarray, axes: np.ndarray) -> None:
        """Set aside the clusters that are small enough, and split the other boxes."""
        going, retired = np.ones(len(axes), bool), []
        for rows in self._clusters(boxes):
            hull = _hull(boxes.at(rows))
            small = np.all(hull.hi - hull.lo <= self._resolution)
            if small and len(rows) >= _CROWD or not self._is_long(boxes.at(rows)).any():
                retired.append(Cluster(hull, bool(hyperbolic[rows].all())))
                going[rows] = False
        splits = going & (axes >= 0)
        remaining = joined([*halves(boxes.at(splits), axes[splits]), boxes.at(going & ~splits)])
        self._retired, self._open = self._retired + retired, remaining

    def _clusters(self, boxes: Interval) -> list[np.ndarray]:
        widest = (boxes.hi - boxes.lo).max(axis=0, initial=0)
        return neighbourhoods(boxes, 2 * np.maximum(widest, FINEST * self._resolution))

    def result(self) -> list[Cluster]:
        rest = [Cluster(_hull(self._open.at(rows)), False) for rows in self._clusters(self._open)]
        return self._retired + rest


def _with_free_coordinate(line: newton.Linearisation, sides: np.ndarray) -> newton.Linearisation:
    """A square system for the curve. Its last equation lets one coordinate lie anywhere.

    That is the one along which the curve crosses the box soonest, so the others can be narrowed.
    """
    scaled = np.nan_to_num(line.jacobian.middle[:, :-1] * sides[:, None], posinf=0, neginf=0)
    scaled /= np.abs(scaled).max(axis=2, keepdims=True) + np.finfo(float).tiny
    free = np.argmax(np.abs(np.linalg.svd(scaled)[2][:, -1]), axis=1)
    jacobian, force = (
        Interval(one.lo.copy(), one.hi.copy()) for one in (line.jacobian, line.force)
    )
    jacobian.lo[:, -1] = jacobian.hi[:, -1] = np.eye(sides.shape[1])[free]
    force.lo[:, -1], force.hi[:, -1] = ia.negative(line.offsets.at((np.arange(len(free)), free)))
    return line._replace(jacobian=jacobian, force=force)


def _hull(boxes: Interval) -> Interval:
    return Interval(boxes.lo.min(axis=0), boxes.hi.max(axis=0))
