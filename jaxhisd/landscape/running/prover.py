"""Proving a landscape complete: the interval search, and matching its zeros with the points."""

import collections
import contextlib
from collections.abc import Iterator

import numpy as np

from jaxhisd.intervals import arithmetic as ia
from jaxhisd.intervals import newton
from jaxhisd.intervals.arithmetic import Interval
from jaxhisd.intervals.function import IntervalFunction
from jaxhisd.intervals.inertia import UNPROVED
from jaxhisd.intervals.search import BUDGET, SINGULAR, BranchAndPrune, indices_over
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.storage.records import Proof, Record, Region
from jaxhisd.parallel.deadline import OutOfTime
from jaxhisd.parallel.progress import progress_bar

_UNCONFIRMED = "a zero that the verdict cannot confirm"
_CENTRE = "an eigenvalue on the imaginary axis"
_CLOSE = 8  # times a point's spread: the catalogue merges only what is well within this
_BAR = "Proving: {percentage:3.0f}% of the box|{bar}| {elapsed}"


class Prover:
    """It goes on from the boxes that an earlier proof for this force and box left undecided."""

    def __init__(self, ledger: Ledger, force: IntervalFunction, box: np.ndarray):
        self._ledger, self._force, self._box = ledger, force, box
        self._is_gradient, earlier = ledger.problem.system.is_gradient, ledger.contents.proof
        boxes = box[None]
        if earlier and earlier.digest == force.digest and np.array_equal(earlier.box, box):
            boxes = np.concatenate([boxes[:0], *(region.boxes for region in earlier.undecided)])
        self._search = BranchAndPrune(force, Interval(*box), self._is_gradient, _interval(boxes))

    def rounds(self, progress: bool | None) -> Iterator[None]:
        with progress_bar(progress, total=1.0, bar_format=_BAR) as bar:
            self._search.cut_out(self._regular()[1])
            for _ in self._search.steps():
                bar.update(max(self._search.decided - bar.n, 0))
                yield

    def conclude(self) -> None:
        """Enter the zeros that are new, and put the proof into the landscape, finished or not."""
        ledger, (zeros, indices, left) = self._ledger, self._search.result()
        points = self._entered(zeros)
        enclosures = self._enclosures()
        doubtful = self._crowded(zeros, points, enclosures)
        regions = [(np.stack(region.boxes, axis=1), region.cause) for region in left]
        unlisted = BUDGET if ledger.full or ledger.kernels.is_late else _UNCONFIRMED
        for i, (point, index) in enumerate(zip(points, indices, strict=True)):
            if point is None or point.index != index or point.id not in enclosures or i in doubtful:
                cause = unlisted if point is None else SINGULAR
                if index == UNPROVED:  # though its Jacobian is regular
                    cause = SINGULAR if self._is_gradient else _CENTRE
                regions.append((np.array([zeros.at(i)]), cause))
        for record in ledger.contents.records:
            if record.id not in enclosures:
                regions += self._around(record, [boxes for boxes, _ in regions])
        layout = ledger.problem.layout
        undecided = tuple(Region.of(layout, boxes, cause) for boxes, cause in regions)
        ledger.contents.proof = Proof(self._force.digest, self._box, enclosures, undecided)
        ledger.contents.progress.note("beyond_proof", 0)

    def _entered(self, zeros: Interval) -> list[Record | None]:
        """The point that each zero is."""
        ledger = self._ledger
        space, layout = ledger.problem.system.space, ledger.problem.layout
        xs = zeros.middle.astype(ledger.kernels.dtype)
        points = [ledger.catalogue.find(x) for x in xs]
        if new := [i for i, point in enumerate(points) if point is None]:
            ends = ledger.kernels.at(np.asarray(space.wrap(layout, xs[new])) / ledger.units)
            with contextlib.suppress(OutOfTime):  # the zeros then stay undecided
                found, _ = ledger.receive(ends, np.ones(len(new), bool), [-1] * len(new))
                for i, point in zip(new, found, strict=True):
                    points[i] = point
        return points

    def _regular(self) -> tuple[list[Record], np.ndarray]:
        """The points without a zero mode, and their positions."""
        records = [record for record in self._ledger.contents.records if not record.nullity]
        xs = np.array([record.x for record in records], float)
        return records, xs.reshape(-1, self._force.size)

    def _enclosures(self) -> dict[int, np.ndarray]:
        """Of each point that stands for one zero, and has the index that is proved there."""
        records, xs = self._regular()
        proved, boxes = newton.certified(self._force, ia.exactly(xs))
        records = [record for record, ok in zip(records, proved, strict=True) if ok]
        indices = indices_over(self._force, boxes, self._is_gradient)
        return {
            record.id: corners
            for record, corners, index in zip(records, np.stack(boxes, 1), indices, strict=True)
            if index == record.index and self._are_close(record, corners.mean(axis=0), record.x)
        }

    def _are_close(self, record: Record, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Whether the searches could not tell these positions apart, were they at this point."""
        units = self._ledger.units
        reach = _CLOSE * np.linalg.norm(record.spread / units)
        return np.linalg.norm((a - b) / units, axis=-1) <= reach

    def _crowded(
        self, zeros: Interval, points: list[Record | None], enclosures: dict[int, np.ndarray]
    ) -> set[int]:
        """The zeros that share a point with another, and not as its copy or periodic image."""
        crowded, own, middles, rows_of = set(), {}, zeros.middle, collections.defaultdict(list)
        for i, point in enumerate(points):
            if point is not None:
                rows_of[point].append(i)
        problem = self._ledger.problem
        has_copies = problem.system.symmetry or problem.system.space.periods(problem.layout).any()
        for point, rows in rows_of.items():
            for i in rows:
                is_copy = has_copies and not self._are_close(point, middles[i], point.x)
                if np.sum(self._are_close(point, middles[rows], middles[i])) > 1:
                    crowded.add(i)
                elif point.id in enclosures and not is_copy:
                    own[i] = enclosures[point.id]
        if own:  # each must be the very zero that its point's enclosure holds
            hulls = ia.hull(zeros.at(list(own)), _interval(np.array(list(own.values()))))
            crowded.update(np.compress(~newton.certified(self._force, hulls)[0], list(own)))
        return crowded

    def _around(self, record: Record, undecided: list[np.ndarray]) -> list[tuple[np.ndarray, str]]:
        """A region for a listed point that has no enclosure, unless it lies in one or outside."""
        problem, spread = self._ledger.problem, record.spread
        x = problem.system.space.lifted(problem.layout, record.x, self._box[0] - spread)
        own = ia.intersection(Interval(x - spread, x + spread), Interval(*self._box))
        overlaps = (ia.intersection(_interval(boxes), own) for boxes in undecided)
        covered = any(not overlap.is_empty.any(axis=1).all() for overlap in overlaps)
        return [] if own.is_empty.any() or covered else [(np.array([own]), SINGULAR)]


def _interval(boxes: np.ndarray) -> Interval:
    return Interval(boxes[:, 0], boxes[:, 1])
