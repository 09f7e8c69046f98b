"""The way from one minimum to another, as users see it, and how it is put together."""

import math
import os
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import PyTree

from jaxhisd.landscape.graph import Landscape, Point, Route
from jaxhisd.landscape.running.connections import arclength_of
from jaxhisd.landscape.running.flows import Leg
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.storage.records import Record
from jaxhisd.parallel import hosts
from jaxhisd.paths.export import export
from jaxhisd.paths.images import CheckedAligner
from jaxhisd.problem.black_box.budget import over_budget
from jaxhisd.problem.symmetries.group import Freedom

_NO_CALLS = "The calls ran out; raise max_calls."
_FALSE_COPY = (
    "A copy of a point on the path has another energy than the point, so the system lacks its "
    "symmetry there. Pass symmetric=False."
)


@dataclass(frozen=True, eq=False, repr=False)
class Transition(Route):
    """A chain of minima and index-1 saddles, with the path of steepest descent through them.

    Attributes:
        points: Minimum, saddle, minimum and so on, each in its pose on the path. Across a gap two
            minima follow one another.
        barrier: The highest saddle's energy less that of the first point; NaN with a gap.
        x, energy, arclength: The states along the path, and the profile.
        rows: Where each of `points` is along the path.
        success: Whether the chain is unbroken. `message` says more.
        gaps: The pairs of minima between which no saddle was found.
        landscape: All that was found on the way. It holds the points under their `id`.

    >>> route = hs.connect(hs.models.muller_brown(), [-0.5, 1.5], [0.0, 0.5])
    >>> [point.index for point in route.points], route.gaps
    ([0, 1, 0], [])
    """

    x: PyTree
    energy: np.ndarray
    arclength: np.ndarray
    rows: list[int]
    success: bool
    message: str
    gaps: list[tuple[Point, Point]]
    landscape: Landscape = field(repr=False)

    @property
    def pieces(self) -> list[slice]:
        """The unbroken stretches of the path."""
        after = [id(second) for _, second in self.gaps]
        cuts = [
            row for point, row in zip(self.points, self.rows, strict=True) if id(point) in after
        ]
        return list(map(slice, [0, *cuts], [*cuts, len(self.energy)]))

    def export(self, file: str | os.PathLike, format: str | None = None) -> None:
        """Write the path as CSV, JSON, NPZ or frames of extended XYZ, as the suffix says."""
        if hosts.is_leader():
            export(self, self.landscape._contents, file, format)

    def __repr__(self) -> str:
        barrier = "" if math.isnan(self.barrier) else f", barrier {self.barrier:.8g}"
        title = f"Transition of {self.landscape.name}: {len(self.points)} points{barrier}"
        return f"{title}\n{self.message}"


class Chain:
    """A path under construction. Each stretch is moved so that it begins where the last ended.

    Attributes:
        exact: Whether each point has kept its energy when it was moved.
    """

    def __init__(self, ledger: Ledger, aligner: CheckedAligner, freedom: Freedom):
        self._ledger, self._aligner, self._freedom = ledger, aligner, freedom
        self._states: list[np.ndarray] = []
        self._energies: list[float] = []
        self._stops: list[tuple[Record, int]] = []
        self._gaps: list[int] = []  # the stops that follow one
        self.exact = True

    def start(self, record: Record, x: np.ndarray) -> None:
        """At a point, from the copy that passed the verdict."""
        self._stop(record, self._verified(record, x))

    def cross(self, saddle: Record, up: Leg, down: Leg) -> None:
        """From the minimum at the end of one leg to that of the other."""
        assert up.end is not None and down.end is not None
        aligner = self._aligner
        pose = aligner.pose(up.path[-1], self._states[-1], self._freedom)
        for leg, way, stop, place in (up, -1, saddle, 0), (down, 1, down.end, -1):
            assert leg.energy is not None
            inner, heights = aligner.unwrapped(leg.path)[1:-1], leg.energy
            # A step that a model has sent up the side of the valley is no part of the descent.
            falling = ~(heights > np.fmin.accumulate(np.r_[saddle.energy, heights])[:-1])
            self._states += [aligner.moved(pose, x) for x in inner[falling][::way]]
            self._energies += heights[falling][::way].tolist()
            self._stop(stop, self._verified(stop, aligner.moved(pose, leg.path[place])))

    def jump(self, record: Record, x: np.ndarray) -> None:
        """Across a gap."""
        self._gaps.append(len(self._stops))
        self.start(record, self._aligner.nearest_copy(record, x, self._states[-1], self._freedom))

    def _stop(self, record: Record, x: np.ndarray) -> None:
        energy, same = self._aligner.energy_at(record, x)
        self.exact &= same
        self._stops.append((record, len(self._states)))
        self._states.append(x)
        self._energies.append(energy)

    def _verified(self, record: Record, x: np.ndarray) -> np.ndarray:
        """A search that reaches a known point may have stopped a little short of it."""
        aligner, own = self._aligner, self._ledger.place(record)[0]
        copy = aligner.moved(aligner.pose(own, x, Freedom.ANY), own)
        reached = aligner.distance(copy, x) <= self._ledger.vicinity(record)
        return x + aligner.gap(copy, x) if reached else x

    def finished(self, success: bool, message: str) -> Transition:
        problem, contents = self._ledger.problem, self._ledger.contents
        states = np.array(self._states, contents.header.dtype).reshape(-1, problem.layout.size)
        path, state = problem.to_user(self._aligner.unwrapped(states)), problem.layout.state
        if success and not self.exact:
            success, message = False, _NO_CALLS if over_budget(problem.system) else _FALSE_COPY
        wrap = problem.system.space.wrap
        xs = [np.asarray(wrap(problem.layout, path[row])) for _, row in self._stops]
        points = []
        for i, (record, row) in enumerate(self._stops):
            below = (xs[i - 1], xs[i + 1]) if record.index and len(xs) > 1 else ()
            point = Point.of(record, state(xs[i]), below)
            points.append(replace(point, energy=self._energies[row]))
        heights = [point.energy for point in points]
        return Transition(
            points=points,
            barrier=max(heights) - heights[0] if success else math.nan,
            x=state(path),
            energy=np.array(self._energies, path.dtype),
            arclength=arclength_of(problem, path)[: len(path)],
            rows=[row for _, row in self._stops],
            success=success,
            message=message,
            gaps=[(points[i - 1], points[i]) for i in self._gaps],
            landscape=Landscape(contents, problem),
        )
