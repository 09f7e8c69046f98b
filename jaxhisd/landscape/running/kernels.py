"""The kernels of an exploration: search, verdict, flow, damped Newton and slide.

The index is traced in all of them, so a small system compiles each once. A large one compiles
again only when an index outgrows the block of modes, which then doubles.
"""

import dataclasses
import enum
import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhisd.arrays import xp
from jaxhisd.curvature.choice import with_fewest_calls
from jaxhisd.curvature.differences import is_noisy
from jaxhisd.curvature.protocol import Jacobian
from jaxhisd.curvature.quasi_newton import QuasiNewton
from jaxhisd.curvature.slowness import warn_if_slow
from jaxhisd.dynamics.equations import State
from jaxhisd.dynamics.motions import slide
from jaxhisd.dynamics.settle import Rest, settle
from jaxhisd.dynamics.stiff_descent import descend
from jaxhisd.landscape.running.descent import Descent
from jaxhisd.landscape.running.newton import NewtonEnd, damped_newton
from jaxhisd.linalg.backend import on_cpu
from jaxhisd.linalg.lanes import each
from jaxhisd.linalg.vectors import dot, norm
from jaxhisd.measure.lengths import reach_along
from jaxhisd.parallel import hosts
from jaxhisd.parallel.batch import Batch, EagerBatch, put_rows, rows
from jaxhisd.parallel.chunking import search_batch
from jaxhisd.parallel.deadline import OutOfTime, has_passed, is_past, now
from jaxhisd.parallel.devices import placed, used_devices
from jaxhisd.parallel.launch import Effort, Job, is_short
from jaxhisd.problem.black_box.budget import calls_until, over_budget
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.sweeps import Own
from jaxhisd.search.internal import loop_for
from jaxhisd.search.loop import Loop
from jaxhisd.search.method import Goal
from jaxhisd.search.solve import run_many
from jaxhisd.search.status import Status
from jaxhisd.search.trust import TrustRegion
from jaxhisd.search.verdict import End, Verdict, judge

_FIRST_BLOCK, _LARGEST_BLOCK = 8, 128
_SPARE_MODES = 3  # beyond the index: the first stable one, and two that speed it up
_FEW_UNKNOWNS, _EAGER_VERDICTS = 6, 300
# What a large energy does eagerly in the time that compiling takes: steps, and verdicts with
# their products.
_EAGER_STEPS, _LARGE_VERDICTS, _EAGER_PRODUCTS = 600, 120, 15_000
_SLOW_SIZE = 64  # unknowns, from which a dense step takes much longer than reading the clock
_VERDICT_GRACE = 1.0  # seconds past the searches' deadline, to judge those that ended before it
_WIDER = 4  # than the start's length, at most, a point's own is taken to be, unless it lies far off
_STEPS_TO_A_SAVE = 8  # a descent by steps cannot thin its path, so it needs more room
_TRAILS = 16  # times its memory: a chunk of paths takes time to clear, even where few are wanted
_STRIDE = 0.5  # of the length: the longest step of a descent that is not integrated
_CURVED = 1.5  # the same for a molecule, whose steps follow its internal coordinates
_FINE = 0.2  # the same for a path, where the length has been measured at one point only
_RADIUS = 2.5  # times the linear reach: where the slope has changed by about itself


class Expected(enum.Enum):
    """What a run on a large energy should need little of. That is eager until it proves wrong."""

    MANY = 0
    FEW_VERDICTS = 1
    FEW_SEARCHES = 2  # and verdicts, as when a coarse grid takes the searches


def _examine_many(shared: tuple, ends: End, active: Array) -> tuple[Verdict, Array]:
    problem, (jacobian, deadline), width = shared

    def one(end: End) -> tuple[Verdict, Array]:
        tol = 0 * problem.scales.length
        verdict = judge(problem, jacobian, end, xp.int32(0), tol, deadline=deadline)
        return verdict._replace(directions=None), _radius(problem, end, verdict)  # type: ignore

    if deadline is None or xp.eager:
        return each(one, ends, active, width)
    judged = jax.jit(one)  # one trace serves the shapes and the branch

    def unless_late(end: End) -> tuple[Verdict, Array]:
        """A dense decomposition cannot be cut short, so a late one is not begun."""
        blank = jax.tree.map(lambda s: xp.zeros(s.shape, s.dtype), jax.eval_shape(judged, end))
        return xp.cond(is_past(deadline, end.x[0]), lambda: blank, lambda: judged(end))

    return each(unless_late, ends, active, width)


def _radius(problem: Problem, end: End, verdict: Verdict) -> Array:
    """The size of a point's own surroundings, along the mode by which searches leave it first."""
    if problem.system.has_model:  # and so knows its scale everywhere
        return problem.scales.length
    mode = xp.where(verdict.index > 0, 0, verdict.nullity)
    row = xp.minimum(mode, len(verdict.values) - 1)
    known = (verdict.status == Status.SUCCESS) & (row == mode) & ~xp.isnan(verdict.values[row])
    heading = xp.where(known, verdict.basis[row], 0)

    def along(forces: Array) -> Array:
        return xp.abs(dot(forces, heading))

    at_rest = xp.zeros_like(end.x)
    longest = xp.maximum(_WIDER * problem.scales.length, norm(end.displacement) / _RADIUS)
    reach = reach_along(problem.probing(), end.x, at_rest, heading, longest, False, along)
    return _RADIUS * reach.length


def _settle_many(shared: tuple, rows: tuple, active: Array) -> Rest:
    problem, setting, width = shared
    if problem.system.metric is not None and problem.scales.pattern and not rows[0].v.shape[1]:
        return each(lambda row: descend(problem, *setting, *row), rows, active, width)
    return each(lambda row: settle(problem, *setting, *row), rows, active, width)


def _damped_newton_many(shared: tuple, rows: tuple, active: Array) -> NewtonEnd:
    problem, deadline, width = shared
    return each(lambda row: damped_newton(problem, deadline, *row), rows, active, width)


def _slide_many(shared: tuple, rows: tuple, active: Array) -> tuple:
    problem, _, width = shared
    return each(lambda row: slide(problem, *row), rows, active, width)


class Kernels:
    """Each result is a kernel's record, holding NumPy arrays with a row for each input.

    `saves` is the number of states that are kept of a descent.
    """

    def __init__(
        self,
        problem: Problem,
        dtype: np.dtype,
        deadline: float = np.inf,
        saves: int = 0,
        expected: Expected = Expected.MANY,
    ):
        self.saves, self.stride = saves, _STRIDE if problem.system.has_model or not saves else _FINE
        self.problem, self.dtype, self.size = problem, dtype, problem.layout.size
        self.jacobian = with_fewest_calls(problem, _FIRST_BLOCK)
        self.is_quasi_newton = isinstance(self.jacobian, QuasiNewton)
        if self.is_quasi_newton and saves and problem.system.has_model:
            self.jacobian = QuasiNewton(lowest_only=True)  # a route has no use for the other modes
        if loop_for(problem, self.jacobian) is not Loop:
            self.stride = _CURVED
        self._warned, self.verdicts, self._steps, self._products = False, 0, 0, 0
        large = problem.system.is_gradient and not (problem.is_small or problem.scales.cost)
        suits = large and (problem.scales.pattern is not None or is_short(problem))
        self._expected = expected if suits else Expected.MANY
        self.stop_at(deadline)

    def stop_at(self, deadline: float) -> None:
        # Reading the clock would slow a light step, and a round of those is soon over anyway.
        scales = self.problem.scales
        slow = scales.heavy or scales.cost or self.size >= _SLOW_SIZE
        self.deadline = deadline if slow and on_cpu() else np.inf

    def with_args(self, args: PyTree) -> "Kernels":
        """They keep the block of modes that has been grown, and count verdicts on."""
        problem = dataclasses.replace(self.problem, args=args)
        kernels = Kernels(problem, self.dtype, self.deadline, self.saves)
        kernels.jacobian, kernels.verdicts = self.jacobian, self.verdicts
        if "_placed" in vars(self):
            kernels._placed = dataclasses.replace(self._placed, args=args)
        return kernels

    def callers(self) -> int:
        """How many threads may each judge a point at once."""
        ends = self._padded(self.at(np.zeros((1, self.size))))
        return self._verdicts(self.jacobian).callers(ends)

    @property
    def _deadline(self) -> Any:
        return self._numbers(self.deadline) if np.isfinite(self.deadline) else None

    @property
    def _verdict_deadline(self) -> Any:
        return None if self._deadline is None else self._numbers(self.deadline + _VERDICT_GRACE)

    @property
    def is_late(self) -> bool:
        """Whether searches and flows may have been cut short."""
        system = self.problem.system
        limited = bool(np.isfinite(self.deadline)) or system.on_host
        return limited and hosts.anywhere(now() > self.deadline or over_budget(system))

    @property
    def descends_by_steps(self) -> bool:
        """Whether the force is too noisy for a flow to be integrated, or too dear for a route."""
        problem = self.problem
        plain = problem.system.is_gradient and problem.system.metric is None
        return self.is_quasi_newton and plain and (is_noisy(problem) or self.saves > 0)

    @property
    def _searches_eagerly(self) -> bool:
        """Only with a sparse factor, whose steps are computed on the host anyway."""
        few = self._expected is Expected.FEW_SEARCHES and self.problem.scales.pattern is not None
        return few and self._steps <= _EAGER_STEPS

    @property
    def _judges_eagerly(self) -> bool:
        """A small landscape has had all its verdicts before their kernel would be compiled."""
        small = self.size <= _FEW_UNKNOWNS and self.verdicts <= _EAGER_VERDICTS
        few = self.verdicts <= _LARGE_VERDICTS and self._products <= _EAGER_PRODUCTS
        return small or few and self._expected is not Expected.MANY

    @functools.cached_property
    def _placed(self) -> Problem:
        return placed(self.problem, used_devices())

    def _loop(self, descending: bool = False, checks: bool = False) -> Loop:
        longest = self._numbers(self.stride if descending else np.inf)
        method = Descent(longest) if self.is_quasi_newton else TrustRegion()
        by_steps = self.is_quasi_newton and self.problem.system.is_gradient
        steps = _STEPS_TO_A_SAVE * self.saves if by_steps else 0
        kind = loop_for(self.problem, self.jacobian)
        return kind(method, self.jacobian, steps, checks=checks, deadline=self._deadline)

    def _batch(self, kernel: Any, setting: Any, count: int = 1) -> Batch:
        eager = {_examine_many: self._judges_eagerly, run_many: self._searches_eagerly}
        if self.problem.system.on_host or eager.get(kernel):
            return EagerBatch(kernel, self.problem, setting)
        row_bytes = self._loop().row_bytes(np.empty(self.size, self.dtype))
        if kernel is _settle_many:
            row_bytes = row_bytes + _TRAILS * setting[0] * self.size * self.dtype.itemsize
        effort = Effort.of(self.problem, often=kernel is not _examine_many)
        # Rounds differ in size, and each size of a chunk takes a compilation.
        count = 1 if on_cpu() else 4 ** math.ceil(math.log2(count) / 2)
        return search_batch({kernel: effort}, self._placed, setting, row_bytes, count)

    def _verdicts(self, jacobian: Jacobian, count: int = 1) -> Batch:
        return self._batch(_examine_many, (jacobian, self._verdict_deadline), count)

    def _numbers(self, values: Any) -> Any:
        return np.asarray(values, self.dtype)

    def preparations(
        self, trials: bool = True, searches: bool = True, flows: bool = True
    ) -> list[Job]:
        """The kernels, for `compile_all`. The problem's scales need only be shapes."""
        if self.problem.system.on_host:
            return []
        x, none = np.zeros((1, self.size), self.dtype), np.empty((0, self.size))
        ends = self._padded(self.at(x))
        jobs: list[Job] = []
        if searches and not self._searches_eagerly:
            goals = self._goals([Goal(x[0], 0, none, 1)]), Own()
            jobs.extend(self._batch(run_many, self._loop()).prepare(goals))
        if searches and flows:
            starts = self._flows([(x[0], none, x[0], 1)])
            jobs.extend(self._batch(_settle_many, (self.saves, self._deadline)).prepare(starts))
        if not self._judges_eagerly:
            jobs.extend(self._verdicts(self.jacobian).prepare(ends))
        if trials and self.problem.scales.pattern is not None:
            jobs.extend(self._batch(_damped_newton_many, self._deadline).prepare((x, x[:, 0])))
        return jobs

    def _grow(self) -> bool:
        wider = self.jacobian.wider(self.size) if self.jacobian.tracked < _LARGEST_BLOCK else None
        self.jacobian = wider or self.jacobian
        return wider is not None

    def _goals(self, goals: list[Goal]) -> Goal:
        rows = self.jacobian.tracked or self.size
        frames = np.zeros((len(goals), rows, self.size), self.dtype)
        for frame, goal in zip(frames, goals, strict=True):
            frame[: len(goal.frame)] = goal.frame[:rows]
        x0, index, _, radius, leave, tol, max_steps, patience, known = zip(*goals, strict=True)
        indices, *limits = (np.asarray(n, np.int32) for n in (index, max_steps, patience))
        x0, radius, tol = map(self._numbers, (x0, radius, tol))
        batch = Goal(x0, indices, frames, radius, np.asarray(leave), tol, *limits)
        if not self.is_quasi_newton:
            return batch
        none = np.zeros((self.size, self.size))
        return batch._replace(known=self._numbers([none if m is None else m for m in known]))

    def search(self, goals: list[Goal], descending: bool = False, checks: bool = False) -> Any:
        highest = max(goal.index for goal in goals)
        while highest + _SPARE_MODES > self.jacobian.tracked and self._grow():
            pass
        loop = self._loop(descending, checks)
        arrivals = self._batch(run_many, loop, len(goals))((self._goals(goals), Own()))
        self._steps = self._steps + int(arrivals.counts.steps.sum())
        self._warned = self._warned or warn_if_slow(self.problem, self.jacobian, arrivals.counts)
        return arrivals

    def damped_newton(self, starts: Any, steps: Any) -> Any:
        """Newton's method from each start; for a problem with a pattern."""
        inputs = self._numbers(starts), self._numbers(steps)
        return self._batch(_damped_newton_many, self._deadline, len(starts))(inputs)

    def slide(self, xs: Any, steps: Any) -> Any:
        """Move each x along the declared zero modes."""
        return self._batch(_slide_many, None, len(xs))((self._numbers(xs), self._numbers(steps)))

    def at(self, xs: Any) -> End:
        """Points that no search has just reached."""
        xs = self._numbers(xs)
        return End(xs, 0 * xs, xs[:, None][:, :0])

    def _padded(self, ends: End) -> End:
        guess = ends.guess[:, : self.jacobian.tracked]
        room = (0, 0), (0, self.jacobian.tracked - guess.shape[1]), (0, 0)
        return ends._replace(guess=np.pad(guess, room))

    def examine(self, ends: End) -> tuple[Any, np.ndarray]:
        """Verdicts, with enough modes for every stationary point, and each point's radius.

        Raises `OutOfTime` in place of any that the deadline may have cut short.
        """
        self.verdicts = self.verdicts + len(ends.x)
        while True:
            verdicts, radii = self._judged(self.jacobian, self._padded(ends))
            self._products = self._products + int(verdicts.products.sum())
            unresolved = verdicts.status == Status.SPECTRUM
            if not (np.any(unresolved & verdicts.too_few) and self._grow()):
                break
            ends = ends._replace(guess=verdicts.basis)
        if unresolved.any() and (fallback := self.jacobian.fallback()):
            again = np.flatnonzero(unresolved)
            second = self._judged(fallback, rows(self._padded(ends), again))
            put_rows((verdicts, radii), again, second)
        return verdicts, radii

    def _judged(self, jacobian: Jacobian, ends: End) -> tuple[Any, np.ndarray]:
        batch, deadline = self._verdicts(jacobian, len(ends.x)), self._verdict_deadline
        if deadline is None:
            return batch(ends)
        is_late = functools.partial(has_passed, deadline)
        if not hosts.anywhere(is_late()):
            with calls_until(self.problem.system, is_late):
                results = batch(ends)
            if not hosts.anywhere(is_late()):
                return results
        raise OutOfTime

    def _flows(self, starts: list[tuple]) -> tuple:
        xs, frames, sources, lengths = map(self._numbers, zip(*starts, strict=True))
        return State(xs, frames), sources, lengths

    def flow(self, starts: list[tuple], saves: int) -> Any:
        """Follow the dynamics from each (x, frame, source, length) until it rests."""
        batch = self._batch(_settle_many, (saves, self._deadline), len(starts))
        return batch(self._flows(starts))
