"""Deciding which searches come next, and when to stop."""

import dataclasses
import heapq
import itertools
from collections.abc import Iterator

import numpy as np

from jaxhisd.arrays import eagerly
from jaxhisd.landscape.running import departures
from jaxhisd.landscape.running.branches import descend
from jaxhisd.landscape.running.departures import Departure, Site
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.running.newton_trials import MANY, NewtonTrials
from jaxhisd.landscape.running.thrift import sane
from jaxhisd.landscape.running.two_grid import TwoGrid
from jaxhisd.landscape.storage.records import Record
from jaxhisd.measure.survey import first_radius
from jaxhisd.problem.advice import Traits, remedies
from jaxhisd.problem.problem import Problem
from jaxhisd.search.method import Goal
from jaxhisd.search.status import Status

# Fruitless searches to sit through at least: many where they are cheap, at a cost of N² each.
_CHEAP_WORK, _CHEAP_PATIENCE, _DEAR_PATIENCE = 2e6, (100, 3000), 60
_THRIFTY_PATIENCE = 16  # the same where a call may take minutes
_BATCHES = 4  # into which that many searches are cut, so that a budget is checked in between
_FILLED = 64  # searches for each point, below which its sweeps are repeated to fill a batch
_RARE, _DEAR_RARE, _RARE_WAIT = 8, 2, 3  # hits that make a point rare, and how much longer to wait
_MAPPED = 64  # points whose edge sweeps make a batch of the first size
_GROWTH, _MOST_GROWTH = 16, 10  # a batch grows to 1/16 of the searches so far, and tenfold at most
_WHOLE = 25  # unknowns, beyond which a run seldom finds all points, and should seek the low ones
_TWIN = 1e-3  # of a step along a mode: more than the error of the mode
_LOOKS, _LOOK_INDEX, _LOOK_RADII = 16, 4, 100  # around starts that lead to nothing
_BRIEF = 4  # times fewer looks and cheap searches, in one run of several
_BRIEF_TRIALS = 100  # fruitless ones, in such a run


class UnusableStart(ValueError):
    """The system is undefined at every start."""


def by_newton_alone(problem: Problem) -> bool:
    """Whether a brief run, which needs no edges, takes only Newton trials from its first points.

    They find points soonest where there is a sparse factor, or where a step needs a large `eig`.
    """
    dear = not problem.system.is_gradient and problem.is_small and problem.layout.size > _WHOLE
    return problem.scales.pattern is not None or dear and not problem.system.on_host


class Planner:
    """Every choice depends on the seed and on counts, never on a clock or the number of cores.

    A deadline only ends the run.
    """

    def __init__(
        self,
        ledger: Ledger,
        upward: bool,
        seed: int,
        brief: bool = False,
        two_grid: TwoGrid | None = None,
    ):
        self._searcher = two_grid or ledger
        self.ledger, self.upward, self.seed, self._brief = ledger, upward, seed, brief
        problem = ledger.problem
        self.top = int(min(ledger.limits.max_index, problem.dimension - problem.conserved))
        self._cheap = not (ledger.kernels.jacobian.tracked or problem.scales.cost)
        cheap = np.clip(_CHEAP_WORK / problem.layout.size**2, *_CHEAP_PATIENCE)
        cheap = max(cheap / _BRIEF, _CHEAP_PATIENCE[0]) if brief else cheap
        self._looks = _LOOKS // _BRIEF if brief else _LOOKS
        self.patience = int(cheap) if self._cheap else _DEAR_PATIENCE
        self._thrifty = problem.system.has_model
        self.patience = _THRIFTY_PATIENCE if self._thrifty else self.patience
        self._queue: list[tuple[float, float, int]] = []
        self._queued = 0
        self._extent = 0.0

    def rounds(self, starts: np.ndarray) -> Iterator[None]:
        """Explore, pausing after each batch, until nothing new appears."""
        ledger, unknown = self.ledger, starts
        if alone := self._brief and by_newton_alone(ledger.problem):
            unknown = starts[~self._reached_by_newton(starts)]
        if len(unknown):
            yield from self._begin(unknown)
        by_newton = alone or self.upward and ledger.problem.scales.pattern is not None
        trials = self._trials(starts) if by_newton else None
        if trials and alone:
            trials.patience = _BRIEF_TRIALS
            while ledger.contents.records and not trials.exhausted:
                yield from trials.rounds()
            return
        while self._queue:
            if trials is None and self._dense_trials_pay:
                trials = self._trials(starts)
            for _ in trials.rounds() if trials else ():
                self._welcome()
                yield
            exhausted = self._exhausted()
            if exhausted and self._cheap and self._mapped_more():
                yield
                continue
            records = self._owing() if exhausted else self._next()
            if not records and (trials is None or trials.exhausted):
                return
            searches = [one for site in self.ledger.sites(records) for one in self._sweep(site)]
            if searches:
                self._searcher.run(searches)
            self._welcome()
            if self.ledger.kernels.is_late:  # a later run repeats this round
                yield
                return
            for record in records:
                record.sweeps += 1
                self.ledger.changed.add(record.id)
                if self.upward or record.index > 0:
                    self._enqueue(record)
            yield

    def _trials(self, starts: np.ndarray) -> NewtonTrials:
        return NewtonTrials(self.ledger, self._searcher, starts, self.top, self.seed)

    def _reached_by_newton(self, starts: np.ndarray) -> np.ndarray:
        """Whether Newton's method leads from each start to a point, which is then entered."""
        ledger, count = self.ledger, len(starts)
        steps = np.full(count, ledger.problem.scales.length)
        points = ledger.try_newton(starts, steps, [-1] * count, ledger.problem.dimension)
        self._welcome()
        return np.array([point is not None for point in points])

    @property
    def _dense_trials_pay(self) -> bool:
        """They take a kernel of their own, and cannot aim at an index or keep to low energies."""
        limits, problem = self.ledger.limits, self.ledger.problem
        every_index = self.top == problem.dimension - problem.conserved
        unlimited = every_index and limits.max_energy == np.inf
        large = len(self.ledger.contents.records) >= MANY and problem.layout.size <= _WHOLE
        return self._cheap and self.upward and unlimited and large

    def _begin(self, starts: np.ndarray) -> Iterator[None]:
        ledger, rng = self.ledger, np.random.default_rng(self.seed)
        verdicts, _ = ledger.kernels.examine(ledger.kernels.at(starts))
        if np.all(verdicts.index < 0) and not (ledger.kernels.is_late or ledger.contents.records):
            status, traits = (
                Status(verdicts.status[0]),
                Traits.of(ledger.problem.system, starts.dtype),
            )
            advice = " ".join([str(status), *remedies(status.name, traits)])
            raise UnusableStart(f"x0 is no usable start. {advice}")
        searches = []
        for x, index, status in zip(starts, verdicts.index.tolist(), verdicts.status, strict=True):
            indices = {min(max(index, 0), self.top)}
            if status != Status.SUCCESS and self.upward:
                indices |= {0, min(1, self.top)}
            elif status != Status.SUCCESS and np.isfinite(ledger.limits.max_index):
                indices.add(self.top)
            searches += [self._from_start(x, k, 0 * x) for k in sorted(indices, reverse=True)]
        for _ in range(self._looks):
            ledger.run(searches)
            self._welcome()
            yield
            if ledger.contents.records:
                return
            # Nothing within the limits was reached from the starts, so look around them.
            size = starts.shape[1]
            searches = [
                self._from_start(
                    starts[rng.integers(len(starts))],
                    int(rng.integers(min(self.top, _LOOK_INDEX) + 1)),
                    rng.normal(size=size) * _LOOK_RADII ** rng.random() / size**0.5,
                )
                for _ in range(self.patience // _LOOKS)
            ]

    def _from_start(self, x: np.ndarray, index: int, step: np.ndarray) -> Departure:
        problem = self.ledger.problem
        radius = float(first_radius(problem, x))
        step = radius * problem.held(step)
        with eagerly(x.dtype):
            step = step * problem.within_reach(step)
        return Departure(Goal(x + step, index, x[None][:0], radius, True))

    def _enqueue(self, record: Record) -> None:
        # The neighbours of a rarely found point tend to be rare too, so its turn comes sooner.
        # Among equals low points go first, which is what a run with a budget should cover.
        turn = record.sweeps * (1 + record.hits) ** 0.5
        heapq.heappush(self._queue, (turn, np.nan_to_num(record.energy), record.id))

    def _welcome(self) -> None:
        """Queue the new points, and give each index-1 saddle its descents at once."""
        records = self.ledger.contents.records
        while new := records[self._queued :]:
            self._queued = len(records)
            for record in new:
                self._enqueue(record)
                way = self.ledger.problem.from_user(record.x - records[0].x)
                self._extent = max(self._extent, float(np.linalg.norm(way)))
            saddles = [record for record in new if record.index == 1 and record.sweeps == 0]
            wanted = not self._brief or self._cheap and not by_newton_alone(self.ledger.problem)
            if saddles and wanted and not self.ledger.kernels.is_late:
                descend(self.ledger, saddles, self._extent)

    @property
    def _growth(self) -> int:
        """Lanes are refilled within a batch, so a long run of cheap searches takes larger ones."""
        batches = self.ledger.contents.progress.searches // (self.patience // _BATCHES)
        return int(np.clip(batches // _GROWTH, 1, _MOST_GROWTH)) if self._cheap else 1

    def _next(self) -> list[Record]:
        records, searches, size = [], 0, self._growth * (self.patience // _BATCHES)
        while self._queue and searches < size:
            record = self.ledger.contents.records[heapq.heappop(self._queue)[2]]
            records.append(record)
            searches += departures.count(record, self._repeats(), self._cheap)
        return records

    def _mapped_more(self) -> bool:
        """Give some points their edge sweep. Where searches are cheap, discovery comes first."""
        ledger, progress = self.ledger, self.ledger.contents.progress
        done = progress.noted("mapped")
        records = ledger.contents.records[done : done + self._growth * _MAPPED]
        sites = ledger.sites([record for record in records if record.index > 1])
        if searches := [one for s in sites for one in departures.edge_sweep(s, self._scope)]:
            ledger.run(searches)
        self._welcome()
        if not ledger.kernels.is_late:
            progress.note("mapped", done + len(records))
        return bool(records)

    @property
    def _scope(self) -> departures.Scope:
        return departures.Scope(self.upward, self.top, self._extent, self._cheap)

    def _owing(self) -> list[Record]:
        """Some of the points whose edge sweep is still to come."""
        owing = (r for r in self.ledger.contents.records if departures.owes_edges(r, self._cheap))
        records = list(itertools.islice(owing, self.patience // _BATCHES))
        taken = {record.id for record in records}
        self._queue = [entry for entry in self._queue if entry[2] not in taken]
        heapq.heapify(self._queue)
        return records

    def _repeats(self) -> int:
        """A landscape of few points still fills its batches."""
        return max(1, self.patience // (_FILLED * len(self.ledger.contents.records)))

    def _sweep(self, site: Site) -> list[Departure]:
        record, scope = site.record, self._scope
        if record.sweeps == 0:
            return self._distinct(site, departures.first_sweep(site, scope)) + self._special(site)
        if departures.owes_edges(record, self._cheap):
            return self._distinct(site, departures.edge_sweep(site, scope))
        rng = np.random.default_rng([self.seed, record.id, record.sweeps])
        sweeps = [departures.later_sweep(site, scope, rng) for _ in range(self._repeats())]
        return [sane(self.ledger.kernels, site, one) for sweep in sweeps for one in sweep]

    def _distinct(self, site: Site, searches: list[Departure]) -> list[Departure]:
        """Leave a mode to one side only, where a symmetry maps that side to the other."""
        problem, are_copies = self.ledger.problem, self._searcher.are_copies
        kept: list[Departure] = []
        searches = [sane(self.ledger.kernels, site, one) for one in searches]
        if self._cheap or not problem.system.symmetry:
            return searches
        for search in searches:
            start, step = search.goal.x0, search.goal.x0 - site.x
            opposite = [one.goal.x0 for one in kept if one.goal.index == search.goal.index]
            opposite = [x for x in opposite if (x - site.x) @ step < -(step @ step) / 2]
            spread = site.record.spread + problem.to_user(_TWIN * np.abs(step).max())
            here = dataclasses.replace(site.record, x=problem.to_user(start), spread=spread)
            if not any(are_copies(here, problem.to_user(x)) for x in opposite):
                kept.append(search)
        return kept

    def _special(self, site: Site) -> list[Departure]:
        """Relax within a symmetric subspace, to a point of whatever index."""
        if site.record.index > 0 or not self.upward:
            return []
        problem, layout = self.ledger.problem, self.ledger.problem.layout
        starts = [
            problem.from_user(layout.flatten(start))
            for group in problem.system.symmetry
            for start in group.special_starts(layout.unflatten(site.record.x))
        ]
        aims, kernels = [(x, 0) for x in starts], self.ledger.kernels
        if starts and kernels.jacobian.tracked:
            # Inexact modes let a search slip out of the subspace, unless it keeps its index.
            indices = kernels.examine(kernels.at(starts))[0].index.tolist()
            aims += [(x, k) for x, k in zip(starts, indices, strict=True) if 0 < k <= self.top]
        return [Departure(Goal(x, k, site.basis[:0], site.radius), site.record.id) for x, k in aims]

    def _exhausted(self) -> bool:
        """Wait as long again as the last discovery took, and longer while some point is rare."""
        progress, records = self.ledger.contents.progress, self.ledger.contents.records
        since = progress.searches - progress.last_discovery
        if self._queue[0][0] == 0 or since < max(self.patience, progress.last_discovery):
            return False
        few = _RARE if self._cheap else _DEAR_RARE
        rare = any(record.hits <= few and record.parent >= 0 for record in records)
        wait = _RARE_WAIT if rare and not self._thrifty else 1
        return since >= wait * max(self.patience, progress.last_discovery)
