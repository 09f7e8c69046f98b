"""Branch and prune: every zero in a box is enclosed, or lies in a region that is left undecided.

Boxes are narrowed, and split where that stalls. The search is depth first, to bound its memory, but
goes down in stages. So a surface of kinks cannot use up the time that the rest of the box needs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxhisd.intervals import arithmetic as ia
from jaxhisd.intervals import inertia, newton
from jaxhisd.intervals.arithmetic import Interval, joined
from jaxhisd.intervals.function import IntervalFunction
from jaxhisd.intervals.operations import Flaw
from jaxhisd.intervals.regions import Region, neighbourhoods, overlapping

_FIRST_STAGE, _LAST_STAGE = 8, 44  # halvings of the domain, down to which a stage splits
_SURFACE = 12  # a surface of flaws takes about 2 to this power of boxes in the first stage
_MOST_REFINED = 10_000  # boxes that go on to the next stage
_MOST_HELD = 300_000  # boxes that a stage may set aside, beyond which the search ends
_SMALL = 2.0**-10  # of the domain: a box that is worth an attempt at a proof
SHRUNK = 0.7  # of its size: a box that has been narrowed to this is not split yet
_CUT = 0.4871  # of a side: off centre, since zeros favour round numbers
SINGULAR, BUDGET = "a singular point", "the budget"
_CAUSES = {
    Flaw.NONE: SINGULAR,
    Flaw.KINK: "a kink",
    Flaw.POLE: "a pole",
    Flaw.EDGE: "the edge of the domain",
}


class Result(NamedTuple):
    enclosures: Interval  # disjoint, each around exactly one zero
    indices: np.ndarray  # proved for all of each enclosure, or `inertia.UNPROVED`
    undecided: list[Region]


class _Pause(NamedTuple):
    """The search between two batches, so that an interrupt within one loses no box."""

    zeros: list[Interval]
    open: list[Interval]
    undecided: list[Region]


class BranchAndPrune:
    """For a `domain`, or only for some `boxes` in it. If `is_gradient`, F is -∇E."""

    def __init__(
        self,
        function: IntervalFunction,
        domain: Interval,
        is_gradient: bool,
        boxes: Interval | None = None,
    ):
        self._function, self._domain, self._is_gradient = function, domain, is_gradient
        self._unit, self._batch = (
            np.where(domain.hi > domain.lo, domain.hi - domain.lo, 1),
            function.batch,
        )
        boxes = boxes or domain.at(np.newaxis)
        self._none, self._stage = boxes.at(np.s_[:0]), _FIRST_STAGE
        self._waiting, self._held, self._zeros = [boxes], [self._none], [self._none]
        self._undecided: list[Region] = []
        self._pause = _Pause([self._none], [boxes], [])
        self._cut, self._nearest = self._none, None

    def cut_out(self, points: np.ndarray) -> None:
        """Certify the zeros beside these points, and spare the search the boxes around them."""
        zeros = newton.certified(self._function, ia.exactly(points))[1]
        if len(zeros.lo):
            self._cut = newton.isolating(self._function, zeros, self._unit)
            self._nearest = KDTree(zeros.middle / self._unit)
            self._zeros.append(zeros)

    def _is_cut_out(self, boxes: Interval) -> np.ndarray:
        if self._nearest is None:
            return np.zeros(len(boxes.lo), bool)
        cut = self._cut.at(self._nearest.query(boxes.middle / self._unit, p=np.inf)[1])
        return np.all((cut.lo <= boxes.lo) & (boxes.hi <= cut.hi), axis=1)

    def steps(self) -> Iterator[int]:
        """Yields the number of boxes in each batch. `result` is sound at any time."""
        while self._waiting and sum(len(part.lo) for part in self._held) <= _MOST_HELD:
            with np.errstate(all="ignore"):
                boxes = self._taken()
                self._advance(boxes)
                if not self._waiting:
                    self._next_stage()
            self._pause = _Pause([*self._zeros], self._waiting + self._held, [*self._undecided])
            yield len(boxes.lo)

    @property
    def decided(self) -> float:
        """The part of the domain's volume that no longer waits."""
        return 1 - sum(self._sides(part).prod(axis=1).sum() for part in self._waiting)

    def _taken(self) -> Interval:
        parts = [self._waiting.pop()]
        while self._waiting and sum(len(part.lo) for part in parts) < self._batch:
            parts.insert(0, self._waiting.pop())
        boxes = joined(parts)
        _push(self._waiting, boxes.at(np.s_[: -self._batch]))
        return boxes.at(np.s_[-self._batch :])

    def _sides(self, boxes: Interval) -> np.ndarray:
        return (boxes.hi - boxes.lo) / self._unit

    def _advance(self, boxes: Interval) -> None:
        size = self._sides(boxes).sum(axis=1)
        boxes = self._function.narrowed(boxes)
        rows = ~boxes.is_empty.any(axis=1)
        boxes, size = boxes.at(rows), size[rows]

        line = newton.Linearisation.of(self._function, boxes)
        boxes = newton.hansen_sengupta(line.preconditioned(), newton.hansen_sengupta(line, boxes))
        left = ~boxes.is_empty.any(axis=1)
        left[left] = ~self._is_cut_out(boxes.at(left))
        sides = self._sides(boxes)
        small = np.flatnonzero(left & (line.flaw == 0) & (sides.max(axis=1) <= _SMALL))
        if len(small):
            proved, zeros = newton.certified(self._function, boxes.at(small))
            _push(self._zeros, zeros)
            left[small[proved]] = False

        shrunk = (sides.sum(axis=1) < SHRUNK * size) & (size > 2.0**-_LAST_STAGE)
        gains = self._gains(line, boxes)
        splits = left & ~shrunk & (gains.max(axis=1) > 0)
        _push(self._held, boxes.at(left & ~shrunk & ~splits))
        parts = halves(boxes.at(splits), gains[splits].argmax(axis=1))
        _push(self._waiting, joined([*parts, boxes.at(left & shrunk)]))

    def _gains(self, line: newton.Linearisation, boxes: Interval) -> np.ndarray:
        """What splitting each side promises: its share of each equation's range (the smear)."""
        sides, flawed = self._sides(boxes), line.flaw[:, None] > 0
        smear = line.jacobian.magnitude * (boxes.hi - boxes.lo)[:, None]
        shares = np.nan_to_num(smear / smear.sum(axis=2, keepdims=True)).sum(axis=1)
        unbounded = flawed | ~np.isfinite(smear).all(axis=(1, 2))[:, None]
        # A side that moves no equation by more than its rounding cannot be told apart any further.
        heard = np.any(smear > (line.force.hi - line.force.lo)[..., None], axis=1)
        coarser = _FIRST_STAGE - min(_SURFACE / max(len(self._unit) - 1, 1), _FIRST_STAGE)
        shortest = 2.0 ** -(self._stage - coarser * flawed)
        long = (sides > shortest) & (boxes.hi - boxes.lo > 16 * np.spacing(boxes.magnitude))
        return long * np.where(unbounded, sides, heard * shares)

    def _next_stage(self) -> None:
        """The smallest regions go on, and the others are given up."""
        boxes, self._held = joined(self._held), [self._none]
        room = _MOST_REFINED * (self._stage < _LAST_STAGE)
        if len(boxes.lo) <= room:
            _push(self._waiting, boxes)
        else:
            cell = 2 * np.maximum((boxes.hi - boxes.lo).max(axis=0), self._unit * 2.0**-self._stage)
            for rows in sorted(neighbourhoods(boxes, cell), key=len):
                room -= len(rows)
                if room >= 0:
                    self._waiting.append(boxes.at(rows))
                else:
                    self._give_up(boxes.at(rows))
        self._stage += 1

    def _give_up(self, boxes: Interval) -> None:
        flaw = max(self._function.slopes(part).flaw.max() for part in self._function.batches(boxes))
        self._undecided.append(Region(boxes, _CAUSES[Flaw(flaw)]))

    def result(self) -> Result:
        zeros, doubtful = self._distinct(joined(self._pause.zeros))
        rest, undecided = joined(self._pause.open), self._pause.undecided + doubtful
        if len(rest.lo):
            undecided.append(Region(rest, BUDGET))
        return Result(zeros, indices_over(self._function, zeros, self._is_gradient), undecided)

    def _distinct(self, zeros: Interval) -> tuple[Interval, list[Region]]:
        """A zero near a face is found from both sides. Overlap alone does not show it to be one."""
        zeros = zeros.at(~ia.intersection(zeros, self._domain).is_empty.any(axis=1))
        groups = overlapping(zeros, self._unit)
        shared = [rows for rows in groups if len(rows) > 1]
        hulls = [Interval(zeros.lo[rows].min(0), zeros.hi[rows].max(0)).at(None) for rows in shared]
        same = newton.certified(self._function, joined([self._none, *hulls]))[0]
        kept = [rows[0] for rows in groups if len(rows) == 1]
        kept += [shared[i][0] for i in np.flatnonzero(same)]
        doubtful = [Region(hulls[i], SINGULAR) for i in np.flatnonzero(~same)]
        return zeros.at(np.array(sorted(kept), int)), doubtful


def indices_over(function: IntervalFunction, boxes: Interval, is_gradient: bool) -> np.ndarray:
    """The number of unstable directions throughout each box, or `inertia.UNPROVED`."""

    def of_batch(boxes: Interval) -> np.ndarray:
        jacobians, flaw = function.slopes(boxes)
        return np.where(flaw, inertia.UNPROVED, indices_of(jacobians, is_gradient))

    with np.errstate(all="ignore"):
        return np.concatenate(list(map(of_batch, function.batches(boxes))))


def indices_of(jacobians: Interval, is_symmetric: bool) -> np.ndarray:
    if is_symmetric:
        return inertia.negative_eigenvalues(ia.negative(jacobians))
    return inertia.unstable_eigenvalues(jacobians)


def _push(parts: list[Interval], boxes: Interval) -> None:
    if len(boxes.lo):
        parts.append(boxes)


def halves(boxes: Interval, axes: np.ndarray) -> tuple[Interval, Interval]:
    cuts = np.clip((1 - _CUT) * boxes.lo + _CUT * boxes.hi, boxes.lo, boxes.hi)
    chosen = np.arange(boxes.lo.shape[1]) == axes[:, None]
    return (
        Interval(boxes.lo, np.where(chosen, cuts, boxes.hi)),
        Interval(np.where(chosen, cuts, boxes.lo), boxes.hi),
    )
