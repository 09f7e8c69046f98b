"""Interval Newton methods: narrowing a box around its zeros, and proving that it has just one.

Both rest on the mean-value form: for x in a box X with middle m, F(x) lies in F(m) + J(X)(x - m).
"""

from typing import NamedTuple

import numpy as np

from jaxhisd.intervals import arithmetic as ia
from jaxhisd.intervals.arithmetic import ENTIRE, Interval
from jaxhisd.intervals.function import IntervalFunction

_INFLATIONS, _INFLATION = 4, 0.25  # how often a box is widened for a proof, and by what part
_REFINEMENTS = 20  # at most; each about squares the width
_MARGINS = 2.0 ** -np.arange(6, 19, 3)  # that are tried around a known zero, in turn


class Linearisation(NamedTuple):
    """Of a batch of boxes."""

    middle: Interval
    offsets: Interval  # x - m
    force: Interval  # at m
    jacobian: Interval
    flaw: np.ndarray

    @classmethod
    def of(cls, function: IntervalFunction, boxes: Interval) -> "Linearisation":
        middle = ia.exactly(boxes.middle)
        force = function.values(middle).range
        return cls(middle, ia.subtract(boxes, middle), force, *function.slopes(boxes))

    def preconditioned(self) -> "Linearisation":
        """The same equations, mixed so that the Jacobian is near the identity."""
        inverse = ia.exactly(_inverses(self.jacobian.middle))
        jacobian = ia.matmul(inverse, self.jacobian)
        return self._replace(force=_times(inverse, self.force), jacobian=jacobian)


def _times(matrices: Interval, vectors: Interval) -> Interval:
    return ia.matmul(matrices, vectors.at(np.s_[..., None])).at(np.s_[..., 0])


def _inverses(matrices: np.ndarray) -> np.ndarray:
    """Any matrix is a valid preconditioner, so the identity stands in where there is no inverse."""
    sizes = np.abs(matrices).max(axis=2, keepdims=True)
    scaled, identity = matrices / sizes, np.eye(matrices.shape[1])
    regular = np.isfinite(np.linalg.slogdet(scaled)[1])[:, None, None]
    inverses = np.linalg.inv(np.where(regular, scaled, identity)) / sizes.swapaxes(1, 2)
    return np.where(np.isfinite(inverses).all(axis=(1, 2), keepdims=True), inverses, identity)


def hansen_sengupta(line: Linearisation, boxes: Interval) -> Interval:
    """Solve equation i for coordinate i, with the others anywhere in the box."""
    n = np.arange(boxes.lo.shape[1])
    others = ia.where(n == n[:, None], Interval(0.0, 0.0), line.jacobian)
    wanted = ia.negative(ia.add(line.force, _times(others, line.offsets)))
    offsets = ia.solutions(wanted, line.jacobian.at(np.s_[:, n, n]), line.offsets)
    narrowed = ia.intersection(boxes, ia.add(line.middle, offsets))
    return ia.where(line.flaw[:, None] > 0, boxes, narrowed)


def krawczyk(function: IntervalFunction, boxes: Interval) -> Interval:
    """A box with all the zeros of each. If it lies strictly inside, there is exactly one."""
    line = Linearisation.of(function, boxes).preconditioned()
    defect = ia.subtract(ia.exactly(np.eye(function.size)), line.jacobian)
    step = ia.subtract(_times(defect, line.offsets), line.force)
    return ia.where(line.flaw[:, None] > 0, ENTIRE, ia.add(line.middle, step))


def certified(function: IntervalFunction, boxes: Interval) -> tuple[np.ndarray, Interval]:
    """Which boxes lie within one that has exactly one zero, and a narrow box around that zero.

    The boxes are widened first (ε-inflation), so a zero on a face is proved like any other.
    """
    with np.errstate(all="ignore"):
        parts = [_by_inflation(function, part) for part in function.batches(boxes)]
    return np.concatenate([part[0] for part in parts]), ia.joined(part[1] for part in parts)


def isolating(function: IntervalFunction, zeros: Interval, unit: np.ndarray) -> Interval:
    """Around each box with just one zero, a wider one with no other. `unit` scales the sides."""

    def widened(zeros: Interval) -> Interval:
        wide, rows = Interval(zeros.lo.copy(), zeros.hi.copy()), np.arange(len(zeros.lo))
        for margin in _MARGINS:
            trial = ia.outward(zeros.lo[rows] - margin * unit, zeros.hi[rows] + margin * unit)
            alone = _is_inside(krawczyk(function, trial), trial)
            wide.lo[rows[alone]], wide.hi[rows[alone]] = trial.at(alone)
            if not len(rows := rows[~alone]):
                break
        return wide

    with np.errstate(all="ignore"):
        return ia.joined(map(widened, function.batches(zeros)))


def _is_inside(inner: Interval, outer: Interval) -> np.ndarray:
    return np.all((outer.lo < inner.lo) & (inner.hi < outer.hi), axis=1)


def _by_inflation(function: IntervalFunction, boxes: Interval) -> tuple[np.ndarray, Interval]:
    proved, found = np.zeros(len(boxes.lo), bool), Interval(boxes.lo.copy(), boxes.hi.copy())
    rows, trial = np.arange(len(proved)), boxes
    for _ in range(_INFLATIONS):
        margin = _INFLATION * (trial.hi - trial.lo)
        trial = ia.outward(trial.lo - margin, trial.hi + margin)
        image = krawczyk(function, trial)
        inside = _is_inside(image, trial)
        proved[rows[inside]] = True
        found.lo[rows[inside]], found.hi[rows[inside]] = image.at(inside)
        hopeful = ~inside & np.isfinite(image.magnitude).all(axis=1)
        rows = rows[hopeful]
        trial = ia.hull(boxes.at(rows), image.at(hopeful))
        if not len(rows):
            break
    return proved, _refined(function, found.at(proved))


def _refined(function: IntervalFunction, boxes: Interval) -> Interval:
    rows = np.arange(len(boxes.lo))
    for _ in range(_REFINEMENTS):
        if not len(rows):
            break
        old = boxes.at(rows)
        new = ia.intersection(old, krawczyk(function, old))
        boxes.lo[rows], boxes.hi[rows] = new
        gain = (old.hi - old.lo) - (new.hi - new.lo)
        rows = rows[np.any(gain > 0.1 * (old.hi - old.lo), axis=1)]
    return boxes
