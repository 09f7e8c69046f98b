"""Searching on a coarse grid, while every point is polished and judged on the full one.

The coarse grid has a landscape of its own. A search that leaves a known point starts from its
counterpart there. Each coarse point at which one ends is interpolated once, and the search that
goes on from there on the full grid says which point it stands for.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhisd.arrays import eagerly
from jaxhisd.landscape.identity.fingerprint import header_for
from jaxhisd.landscape.running.coarse_system import CoarseSystems
from jaxhisd.landscape.running.departures import Departure, Site
from jaxhisd.landscape.running.kernels import Expected, Kernels
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.running.limits import Limits
from jaxhisd.landscape.storage.records import Contents, Record
from jaxhisd.linalg.vectors import orthonormalise
from jaxhisd.measure.structure import with_structure
from jaxhisd.measure.survey import Measured, measure_before
from jaxhisd.problem.interpolation import Interpolation
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.warning import muted
from jaxhisd.search.method import Goal
from jaxhisd.search.status import UNRESOLVED, Status

# What interpolation may lose of a state's pattern, and of a mode.
_STATE_ERROR, _MODE_ERROR = 0.05, 0.2
_PINNING_ERROR = 0.01  # the same for a state, where a grid may break a continuous symmetry
_FAINT = 1e-3  # of a point's radius: an error that does not count, even in a uniform state
_NEAR, _SHIFT = 0.5, 0.15  # of a point's radius or its pattern: how far off its counterpart lies
_POLISH_STEPS = 60
# Verdicts on a coarse end that may be the grid's fault. The search then goes on from there.
_REFUSED = Status.NOT_SYMMETRIC, *UNRESOLVED


class _Counterpart(NamedTuple):
    record: Record  # in the coarse landscape
    y: np.ndarray  # the copy of it that resembles the point


class _Level:
    """A coarse landscape, and the maps between the measured units of the two grids."""

    def __init__(self, fine: Ledger, systems: CoarseSystems, between: Interpolation, site: Site):
        self._fine, self.between = fine.problem, between
        problem, y = systems.bound(between, site.record.x, site.record.radius)
        problem, limits = with_structure(problem, y), fine.limits
        expected = Expected.MANY if problem.scales.pattern is None else Expected.FEW_VERDICTS

        def kernels(measured: Measured) -> list:
            known = problem.using(measured.scales)
            return Kernels(known, y.dtype, limits.deadline, 0, expected).preparations(flows=False)

        measured = measure_before(problem, y, kernels)
        self.problem = problem.using(measured.scales)
        contents = Contents(header_for(self.problem, np.asarray(measured.x), None))
        own_limits = Limits(max_index=limits.max_index, deadline=limits.deadline)
        self.ledger = Ledger(self.problem, contents, own_limits, expected=expected)
        self.gain = float(np.linalg.norm(self.down(site.basis[0])))  # of a length
        self.counterparts: dict[int, _Counterpart | None] = {}  # by the id of a fine point
        self.polished: dict[int, Record | None] = {}  # by the id of a coarse one
        self.spurious: set[int] = set()  # coarse points from which no fine one was reached

    def down(self, x: np.ndarray) -> np.ndarray:
        return _carried(self.between.restrict, self._fine, self.problem, x)

    def up(self, y: np.ndarray) -> np.ndarray:
        return _carried(self.between.prolong, self.problem, self._fine, y)

    def is_unlike(self, end: Record) -> bool:
        """Whether it led to no point of its own index. Another of its copies may still do so."""
        point = self.polished[end.id]
        return end.id not in self.spurious and (point is None or point.index != end.index)

    def goal(self, goal: Goal, start: np.ndarray) -> Goal:
        rows: Any = np.reshape([self.down(row) for row in goal.frame], (-1, len(start)))
        with eagerly(start.dtype):
            frame = orthonormalise(rows.astype(start.dtype), 0)
        return goal._replace(x0=start, frame=frame, radius=self.gain * goal.radius)


def _carried(transfer: Callable, source: Problem, target: Problem, x: np.ndarray) -> np.ndarray:
    state = transfer(source.layout.unflatten(source.to_user(x)))
    return target.from_user(target.layout.flatten(state))


def _onward(x: np.ndarray, index: int, radius: float) -> Goal:
    """The search that goes on from a state of the other grid."""
    return Goal(x, index, x[None][:0], radius, max_steps=_POLISH_STEPS)


class TwoGrid:
    """It runs searches and trials for a ledger, on the coarsest grid that resolves all its points.

    Where there is none, the ledger runs them itself.
    """

    def __init__(self, ledger: Ledger, systems: CoarseSystems):
        self.ledger, self._systems = ledger, systems
        self._grids = systems.interpolations  # those that have resolved every point so far
        self._level: _Level | None = None
        self._seen = 0

    def run(self, searches: list[Departure]) -> None:
        level, rest = self._current(), searches
        if level is not None:
            suited = [search for search in searches if level.counterparts[search.parent]]
            rest = [search for search in searches if not level.counterparts[search.parent]]
            rest += self._run_coarse(level, suited) if suited else []
        if rest and not (level and self.ledger.kernels.is_late):
            self.ledger.run(rest)

    def _run_coarse(self, level: _Level, searches: list[Departure]) -> list[Departure]:
        """Returns the searches that are left for the full grid."""
        coarse = [self._from_counterpart(level, search) for search in searches]
        with muted():
            ends, arrivals = level.ledger.run(coarse)
        with self.ledger.counting(len(searches)):
            points = self._polished(level, ends, [search.parent for search in searches])
        if self._current() is not level:  # they have led to a point that it does not resolve
            self.run(searches)
            return []
        self.ledger.link(searches, points)
        left = []
        for search, end, status, y in zip(
            searches, ends, arrivals.status, arrivals.end.x, strict=True
        ):
            if status in _REFUSED if end is None else level.is_unlike(end):
                index = search.goal.index if end is None else end.index
                goal = _onward(level.up(y), index, search.goal.radius)
                left.append(search._replace(goal=goal))
            elif self._is_doubtful(level, search, end):
                left.append(search)
        return left

    def try_newton(
        self, starts: np.ndarray, steps: np.ndarray, parents: Sequence[int], top: int
    ) -> None:
        level = self._current()
        if level is None or level.problem.scales.pattern is None:
            self.ledger.try_newton(starts, steps, parents, top)
            return
        starts, orphans = np.array([level.down(x) for x in starts]), [-1] * len(starts)
        with muted():
            ends = level.ledger.try_newton(starts, level.gain * steps, orphans, top)
        self._polished(level, ends, parents)

    def are_copies(self, record: Record, x: np.ndarray) -> bool:
        """As `Catalogue.are_copies`, for smooth states. Their images are quicker to form there."""
        level, fine = self._current(), self.ledger.problem
        if level is None:
            return self.ledger.are_copies(record, x)
        rows = fine.from_user(np.stack([record.x, x, record.spread]))
        first, second, spread = (level.problem.to_user(level.down(row)) for row in rows)
        spread = np.abs(spread)
        return level.ledger.are_copies(dataclasses.replace(record, x=first, spread=spread), second)

    def _current(self) -> _Level | None:
        """The level for the points known by now, with the counterparts of the new ones."""
        ledger, records = self.ledger, self.ledger.contents.records
        if self._grids and not ledger.kernels.is_late:
            for record in records[self._seen :]:
                [site] = ledger.sites([record])
                self._grids = [grid for grid in self._grids if self._resolves(grid, site)]
            self._seen = len(records)
        if not (self._grids and records) or ledger.kernels.is_late:
            return None
        if self._level is None or self._level.between is not self._grids[0]:
            with muted():
                [site] = ledger.sites(records[:1])
                self._level = _Level(ledger, self._systems, self._grids[0], site)
            ledger.contents.progress.note("coarse", max(self._grids[0].coarse))
        self._find_counterparts(self._level)
        return self._level

    def _resolves(self, between: Interpolation, site: Site) -> bool:
        problem = self.ledger.problem

        def lost(x: np.ndarray) -> float:
            kept = _carried(lambda v: between.prolong(between.restrict(v)), problem, problem, x)
            return float(np.linalg.norm(x - kept))

        pins = any(group.approximate for group in problem.system.symmetry)
        part = _PINNING_ERROR if pins else _STATE_ERROR
        allowed = part * self._contrast(site.record) + _FAINT * site.radius
        leading = site.basis[: site.record.index + site.record.nullity + 1]
        return lost(site.x) <= allowed and all(lost(mode) <= _MODE_ERROR for mode in leading)

    def _contrast(self, record: Record) -> float:
        """How far a point lies from a uniform state."""
        grid = self._systems.grid
        with eagerly(record.x.dtype):
            fields = grid.fields(record.x)
            pattern = grid.flat(fields - fields.mean(grid.axes, keepdims=True))
        return float(np.linalg.norm(self.ledger.problem.from_user(pattern)))

    def _find_counterparts(self, level: _Level) -> None:
        ledger = self.ledger
        new = [one for one in ledger.contents.records if one.id not in level.counterparts]
        if not new:
            return
        goals = []
        for record in new:
            x, radius = ledger.place(record)
            goals.append(_onward(level.down(x), record.index, level.gain * radius))
        with muted():
            ends, arrivals = level.ledger.run([Departure(goal) for goal in goals])
        for record, goal, end, way in zip(new, goals, ends, arrivals.end.displacement, strict=True):
            level.counterparts[record.id] = None
            near = max(_NEAR * goal.radius, _SHIFT * level.gain * self._contrast(record))
            if end is not None and np.linalg.norm(way) <= near:
                level.counterparts[record.id] = _Counterpart(end, goal.x0 + way)
                if end.index == record.index:
                    level.polished.setdefault(end.id, record)

    def _from_counterpart(self, level: _Level, search: Departure) -> Departure:
        start = level.counterparts[search.parent]
        assert start is not None
        x, _ = self.ledger.place(self.ledger.contents.records[search.parent])
        return Departure(level.goal(search.goal, start.y + level.down(search.goal.x0 - x)))

    def _polished(
        self, level: _Level, ends: list[Record | None], parents: Sequence[int]
    ) -> list[Record | None]:
        """The fine point for each coarse end. Each counts as a hit."""
        ledger = self.ledger
        new = {end: i for i, end in enumerate(ends) if end and end.id not in level.polished}
        if new:
            goals = []
            for end in new:
                y, radius = level.ledger.place(end)
                goals.append(_onward(level.up(y), end.index, radius / level.gain))
            arrivals = ledger.kernels.search(goals)
            stopped = np.isin(arrivals.status, (Status.SUCCESS, Status.STALLED))
            found, _ = ledger.receive(arrivals.end, stopped, [parents[i] for i in new.values()])
            for end, point, arrived in zip(new, found, stopped, strict=True):
                level.polished[end.id] = point
                if not arrived:
                    level.spurious.add(end.id)
        points = [end and level.polished[end.id] for end in ends]
        uncounted = [None if i in new.values() else point for i, point in enumerate(points)]
        ledger.count_hits(uncounted, parents)
        return points

    def _is_doubtful(self, level: _Level, search: Departure, end: Record | None) -> bool:
        """Whether a search must be repeated on the full grid.

        Near a bifurcation the grids differ in a point's index, and so in its nearest neighbours.
        """
        if end is not None and end.id in level.spurious:
            return True
        start = level.counterparts[search.parent]
        assert start is not None
        differs = start.record.index != self.ledger.contents.records[search.parent].index
        return differs and (end is None or end is start.record)
