"""One call of `follow`: its stages in their order, and the diagram at any moment."""

import contextlib
import dataclasses
import itertools
from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxhisd.continuation import isolas, origin, revival
from jaxhisd.continuation.atlas import Atlas
from jaxhisd.continuation.cycles.orbit import Cycles
from jaxhisd.continuation.cycles.tracer import CycleTracer
from jaxhisd.continuation.parameter import Parameter
from jaxhisd.continuation.records import STEADY_KINDS, About, Sheet, sheet_of
from jaxhisd.continuation.sampler import Sampler
from jaxhisd.continuation.store import Store
from jaxhisd.continuation.tracer import Tracer
from jaxhisd.landscape.explore import Plan, explored, warn_if_endless
from jaxhisd.landscape.graph import Landscape
from jaxhisd.landscape.identity import fingerprint
from jaxhisd.landscape.run import Timer
from jaxhisd.landscape.running.limits import Limits
from jaxhisd.landscape.running.planner import UnusableStart
from jaxhisd.landscape.storage.records import Record
from jaxhisd.measure.sampling import sample
from jaxhisd.parallel import hosts
from jaxhisd.parallel.deadline import OutOfTime, now
from jaxhisd.problem.problem import Problem

if TYPE_CHECKING:
    from jaxhisd.continuation.proof import Proof

_SHARE = 1 / 3  # of the time that is left, for one exploration or for a proof's search
_LEAST_SHARE = 1e-3  # seconds, since a share of 0 would ask for one whole round
_FIRST = 3  # explorations, which are expected to show new branches
_FINEST = 1 / 32  # of the range: the gap between two explorations that is not halved again


class Request(NamedTuple):
    """A call that has been checked. `problem` is not yet measured, and x0 is flat."""

    problem: Problem
    x0: np.ndarray
    parameter: Parameter
    over: tuple[float, float]  # in the order given
    given: list[float]  # the value in args, if that lies in the range
    explore_at: list[float] | None
    limits: Limits
    seed: int
    cycles: bool
    prove: bool | None
    name: str | None


class Run:
    """Making one finds the scales and checks the store. Its rounds can end at any pause."""

    def __init__(self, request: Request, timer: Timer, store: Store | None):
        self._request, self.timer = request, timer
        self._over = min(request.over), max(request.over)
        self._explored: list[float] = []
        self._cut_short: set[str] = set()
        self._proof: Proof | None = None
        self._undecided: list[tuple[float, float]] | None = None
        self._searched, self._unchecked, self._endings = False, 0, set[str]()
        self._pattern: Any = None
        self._begin(store)

    def _begin(self, store: Store | None) -> None:
        problem, x0, parameter, over, given, explore_at, limits, seed, *_ = self._request
        preferred = [*given, *(explore_at or [])]
        if not (values := origin.values_for(problem, parameter, x0, over, preferred)):
            self._landscape(over[0], x0[None], limits)  # which says why x0 is of no use
            values = [over[0]]
        problem, x = origin.measured(problem, parameter, x0, values)
        self._pattern = problem.scales.pattern
        probed = values[-1]
        problem = parameter.at(problem, np.asarray(probed, x0.dtype))
        header = fingerprint.header_for(problem, x, self._request.name)
        span, length = self._over[1] - self._over[0], float(problem.scales.length)
        sampler = Sampler(problem, header, parameter, span, x.astype(float), length)
        self._settings = revival.settings_of(problem, header, probed, limits)
        stored = store and store.sheet
        if store and stored:
            revival.require_same_system(sampler, stored, self._over, str(store.path))
        with sampler.until(self.timer.deadline()):
            sampler.compile()
        own, p, size = None, values[0], length
        try:
            with sampler.until(self.timer.deadline()):
                own, p = self._own_point(sampler, p)
                size = origin.size_around(sampler, own, p, over) if own else size
        except OutOfTime:
            self._cut_short.add("max_seconds")
        if own:
            sampler = Sampler(problem, header, parameter, span, own.x / sampler.units, size)
        self._tracer = Tracer(Atlas(sampler, []), over, limits, seed)
        if store and stored:
            self._resume(stored, str(store.path))
        else:
            self._cycles = CycleTracer(self.atlas, self._tracer.course.bounds, limits)
        self._tracer.meet([own] if own else [], p)

    def _own_point(self, sampler: Sampler, first: float) -> tuple[Record | None, float]:
        """By Newton's method from x0, or else by searches."""
        request, limits = self._request, self._request.limits
        for own, p in origin.attempts(sampler, request.x0, first, self._over):
            if own and not own.is_singular and limits.admit(sampler.problem, own.record):
                return own.record, p
        one_point = dataclasses.replace(limits, max_points=1)
        for p in dict.fromkeys([first, *self._values]):
            with contextlib.suppress(UnusableStart):
                if records := self._landscape(p, request.x0[None], one_point)._contents.records:
                    return records[0], p
        return None, first

    def _resume(self, stored: Sheet, owner: str) -> None:
        began, about, sampler = now(), stored.about, self.atlas.sampler
        try:
            atlas, self._unchecked = revival.revived(sampler, stored)
        except revival.Changed as change:
            raise fingerprint.another_system(owner, stored.header, str(change)) from None
        self.timer = self.timer._replace(began=self.timer.began + now() - began)
        earlier = about.settings or {}
        same = earlier.get("limits") == self._settings["limits"]
        self._explored = [p for p in about.explored if same and p not in about.skipped]
        self._endings = {"unfinished", "range"} | (set() if same else {"limits"})
        self._tracer.take_over(atlas, earlier["forks"] if same else None)
        self._cycles = CycleTracer(self.atlas, self._tracer.course.bounds, self._request.limits)
        self._cycles.branches = [Cycles([*orbits], [*ends]) for orbits, ends in stored.cycles]
        self._cycles.marks = [mark for mark in stored.events if mark.kind not in STEADY_KINDS]

    @property
    def atlas(self) -> Atlas:
        return self._tracer.atlas

    def whole_atlas(self) -> Atlas:
        """With the points whose turn has not come."""
        return self.atlas.with_tracks(self._tracer.waiting())

    @property
    def _values(self) -> list[float]:
        request = self._request
        return (
            origin.spread_over(request.over) if request.explore_at is None else request.explore_at
        )

    @property
    def summary(self) -> str:
        branches = len(self.atlas.tracks) + len(self._cycles.branches)
        return f"{len(self._explored)} values explored, {branches} branches"

    def rounds(self) -> Generator[None, None, None]:
        request, tracer = self._request, self._tracer
        if self._cut_short:  # the first verdict has taken all the time
            yield
        yield from self._prepare_proof()
        yield from tracer.resume(self._endings)
        yield from self._trace(self._endings)
        yield from self._prove()
        if request.explore_at or self._undecided != []:
            yield from self._explore_all()
        if self._values and self._undecided != [] and self.atlas.sampler.is_small:
            yield from isolas.search(tracer, request.limits, np.random.default_rng(request.seed))
            yield from self._trace()
            self._searched = True
        tracer.acquit()
        if self._proof and self._undecided:
            self._undecided = self._proof.undecided(self.atlas)
        yield  # the last step may have met a budget

    def _trace(self, endings: set[str] | None = None) -> Iterator[None]:
        yield from self._tracer.rounds()
        if self._request.cycles:
            yield from self._cycles.rounds(endings)

    def _share_of_time(self) -> Timer:
        least = min(self.timer.seconds, _LEAST_SHARE)
        return Timer(now(), max(_SHARE * (self.timer.began + self.timer.seconds - now()), least))

    def _prepare_proof(self) -> Iterator[None]:
        """This comes first, so that no step passes over the events that it has seen."""
        request, sampler = self._request, self.atlas.sampler
        wanted = request.prove is None and self._values and request.limits.is_box(sampler.problem)
        if not (request.prove or wanted):
            return
        from jaxhisd.continuation.proof import Proof  # SciPy's parts are slow to import

        make = Proof if request.prove else Proof.if_cheap
        if proof := make(sampler, self._over, request.limits):
            self._proof, share = proof, self._share_of_time()
            for _ in proof.find_critical():
                yield
                if hosts.anywhere(share.is_over):
                    self._cut_short.add("max_seconds")
                    break
            critical = proof.critical_values * sampler.weight
            self._tracer.course = self._tracer.course._replace(critical=critical)

    def _prove(self) -> Iterator[None]:
        if self._proof is None:
            return
        for start in self._proof.find_zeros():
            if start and self._tracer.offer(start):
                yield from self._trace()
            yield
        self._undecided = self._proof.undecided(self.atlas)

    def _explore_all(self) -> Iterator[None]:
        waiting = [p for p in self._values if p not in self._explored]
        while waiting:
            p, known = waiting.pop(0), len(self.atlas.tracks)
            self._explore(p, brief=bool(waiting or known))
            yield
            yield from self._trace()
            late = self._request.explore_at is None and len(self._explored) > _FIRST
            if late and len(self.atlas.tracks) > known:
                waiting += self._beside(p, waiting)

    def _explore(self, p: float, brief: bool) -> None:
        """From x0 and from the known branches, since the domain may have left x0 behind."""
        request, sampler = self._request, self.atlas.sampler
        known = self.atlas.at(sampler.weighted(p))
        here = request.parameter.at(request.problem.probing(), np.asarray(p, sampler.dtype))
        defined = np.isfinite(sample(here, request.x0[None])[2]).all()
        starts = [request.x0] * bool(defined) + [record.x for record in known.records]
        stopped = "exhausted"
        with contextlib.suppress(UnusableStart):  # at an end of the range, it may be singular
            if starts:
                land = self._landscape(p, np.array(starts, sampler.dtype), request.limits, brief)
                warn_if_endless(land, "bounds")
                self._tracer.meet([r for r in land._contents.records if r not in known], p)
                stopped = land.evidence.stopped
        if stopped in ("max_calls", "max_seconds"):
            self._cut_short.add(stopped)
        elif starts:
            self._explored.append(p)

    def _landscape(self, p: float, xs: np.ndarray, limits: Limits, brief: bool = True) -> Landscape:
        request = self._request
        problem = request.problem.with_scales(pattern=self._pattern)
        here = request.parameter.at(problem, np.asarray(p, xs.dtype))
        plan = Plan(limits, request.seed, brief=brief)
        land = explored(here, xs, plan, self._share_of_time(), request.name)
        if land.evidence.stopped == "interrupted":
            raise KeyboardInterrupt
        return land

    def _beside(self, p: float, waiting: list[float]) -> list[float]:
        """Where one detached branch has shown up, there may be others."""
        values = sorted({p, *self._explored, *waiting})
        gaps = [pair for pair in itertools.pairwise(values) if p in pair]
        span = self._over[1] - self._over[0]
        return [(low + high) / 2 for low, high in gaps if high - low > _FINEST * span]

    def sheet(self, stopped: str = "running") -> Sheet:
        """`stopped` is empty for rounds that have come to their end."""
        request, tracer, cycles = self._request, self._tracer, self._cycles
        sampler, proved = self.atlas.sampler, self._undecided == []
        undecided = [self._over] if self._proof and self._undecided is None else self._undecided
        gaps = np.diff(sorted([*self._over, *self._explored]))
        multiple = [e for e, _ in self.atlas.events if e.kind == "hopf" and len(e.modes) > 2]
        barren = dict.fromkeys(cycles.barren + multiple * request.cycles)
        forks: Any = [sampler.parameter(fork.sample.y) for fork in tracer.forks]
        about = About(
            parameter=request.parameter.name,
            key=request.parameter.key,
            over=self._over,
            explored=sorted(self._explored),
            skipped=[p for _, p in tracer.skipped],
            stopped=stopped or min(self._cut_short, default="exhausted"),
            proved=proved,
            undecided=undecided or [],
            unsearched=0.0 if proved or self._searched else float(gaps.max()),
            barren=[sampler.parameter(hopf.sample.y) for hopf in barren],
            unchecked=self._unchecked,
            settings=self._settings | {"forks": forks},
        )
        return sheet_of(self.whole_atlas(), about, cycles.branches, cycles.marks)
