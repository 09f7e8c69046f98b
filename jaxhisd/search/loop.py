"""The one loop that runs every method."""

from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from jaxhisd.arrays import Module, xp
from jaxhisd.curvature.protocol import Jacobian
from jaxhisd.curvature.split import SIGMAS, Split, precision
from jaxhisd.dynamics.equations import Dynamics
from jaxhisd.linalg.backend import first_of
from jaxhisd.linalg.vectors import eps, norm, tiny
from jaxhisd.parallel.deadline import is_past
from jaxhisd.problem.problem import Local, Problem
from jaxhisd.search.method import Goal, Here, Method, Start, Trial
from jaxhisd.search.status import Status
from jaxhisd.search.verdict import End

_RUNNING = -1
_BACKTRACKS, _RETREAT = 30, 0.4  # from where the system is undefined: together 12 decades
_PROGRESS = 0.9  # a measure of the error must fall to this part of its best
_NEAR = 10  # within this factor, a step is Newton's own and an error is at its tolerance
_SLOW = 0.25  # Newton steps that shrink by less have not yet reached the linear part
_ARRIVED = 1e-3  # of the first radius: nearer than this, a point has been reached
_STRAY = 10  # of a system's longest steps: a climb that leads further is pulling it apart
_CHECKED = 0.1  # of the length: the longest Newton step with which a model may stop
_MOST_CHECKS = 4  # of a model, each of which takes a call for every mode
_OPENING_STEPS = 6  # whose longest sets the size of a restart


class Counts(NamedTuple):
    steps: Array
    gradients: Array
    products: Array

    def plus(self, gradients: Any, products: Any) -> "Counts":
        return Counts(self.steps, self.gradients + gradients, self.products + products)


class Arrival(NamedTuple):
    """Where the loop ended. SUCCESS here means only that it converged; the verdict comes later."""

    end: End
    status: Array
    counts: Counts
    reach: Array  # the longest of the first few steps
    opening: tuple[Array, Array]  # the lowest modes at the start, and Newton's step along each
    path: Array | None


class _Carry(NamedTuple):
    base: Array  # the last accepted point
    force: Array
    dx: Array
    fraction: Array  # of dx, to be tried next
    backtracks: Array
    failures: Array  # trial points, in all, at which the force was undefined
    modes: Any
    state: Any
    status: Array
    counts: Counts
    length: Array  # the start's, or that of the last Newton step that gained little
    best: Array
    idle: Array  # steps since `best` last fell
    wrong_index_steps: Array  # steps taken where the index was wrong
    checks: Array
    reach: Array
    opening: tuple[Array, Array]
    path: Array | None


class Loop(Module):
    method: Method
    jacobian: Jacobian
    record: int = eqx.field(static=True, default=0)
    opening: int = eqx.field(static=True, default=0)  # modes at the start to keep, for restarts
    checks: bool = eqx.field(static=True, default=True)  # a model's modes, where it converges
    most_checks: int = eqx.field(static=True, default=_MOST_CHECKS, kw_only=True)
    deadline: Any = None  # on the clock of `parallel.deadline`
    version: Any = None  # of a user's method, so that a changed one is compiled again

    def row_bytes(self, x: Any) -> int:
        """Roughly the working memory of one search."""
        return x.nbytes * (16 * (self.jacobian.tracked or len(x)) + 4 * self.record)

    def init(self, problem: Problem, goal: Goal) -> _Carry:
        x, count, zero = goal.x0, xp.int32(0), xp.zeros_like(goal.radius)
        modes = self.jacobian.blank(problem, x, goal.frame)
        if goal.known is not None:
            modes = self.jacobian.recalling(modes, goal.known)
        start = Start(x, goal.frame, goal.radius, len(modes.values), Dynamics.of(problem, x))
        return _Carry(
            base=x,
            force=xp.zeros_like(x),
            dx=xp.zeros_like(x),
            fraction=zero + 1,
            backtracks=count,
            failures=count,
            modes=modes if self.method.uses_modes else None,
            state=self.method.init_from(start),
            status=xp.int32(_RUNNING),
            counts=Counts(count, count, count),
            length=problem.scales.length,
            best=zero + xp.inf,
            idle=count,
            wrong_index_steps=count,
            checks=count,
            reach=zero,
            opening=(xp.zeros((self.opening, len(x)), x.dtype), xp.zeros(self.opening, x.dtype)),
            path=xp.full((self.record, len(x)), xp.nan, x.dtype) if self.record else None,
        )

    def step(self, problem: Problem, goal: Goal, carry: _Carry) -> _Carry:
        dx = carry.fraction * carry.dx
        here = Local(problem, problem.retract(problem.levelled(carry.base + dx, goal.x0)))
        first = carry.counts.gradients == 0
        carry = carry._replace(counts=carry.counts.plus(1, 0))
        last = carry.modes and Split(here, self.jacobian, carry.modes)
        cut, state = self.method.review_step(Trial(here.force, carry.fraction, last), carry.state)
        unjudged = first | (norm(dx) == 0)
        cut = xp.where(here.finite & ~xp.isnan(cut) | unjudged, cut, _RETREAT)
        cut = xp.where(unjudged, here.finite, cut)

        def accept() -> _Carry:
            reviewed = carry._replace(state=xp.choose(unjudged, carry.state, state))
            return self._advance(here, goal, reviewed, first)

        def step_back() -> _Carry:
            # A step that could change neither x nor a smooth force has run into something.
            stiffest = problem.scales.stiffness if last is None else carry.modes.scale
            idle = stiffest * norm(dx) <= precision(dx) * norm(carry.force)
            lost = xp.all(xp.abs(dx) <= _NEAR * eps(dx) * xp.abs(carry.base))
            collapsed = (idle | lost) & (norm(dx) <= precision(dx) * problem.scales.length)
            over = first | collapsed | (carry.backtracks >= _BACKTRACKS)
            failures = carry.failures + ~here.finite
            if problem.system.most_failures is not None:
                over = over | (failures >= problem.system.most_failures + carry.counts.steps // 3)
            reason = xp.where(here.finite, Status.STALLED, Status.UNDEFINED)
            return carry._replace(
                fraction=xp.where(over, 0, cut * carry.fraction),
                backtracks=carry.backtracks + 1,
                failures=failures,
                status=xp.where(over, reason, _RUNNING).astype(xp.int32),
            )

        return xp.cond(cut == 1, accept, step_back)

    def _advance(self, here: Local, goal: Goal, carry: _Carry, first: Array) -> _Carry:
        problem, x, steps, force = here.problem, here.x, carry.counts.steps, norm(here.force)
        moved, scales = norm(x - carry.base), problem.scales
        modes, newton, products = None, None, xp.int32(0)
        wrong_index_steps, opening = carry.wrong_index_steps, carry.opening
        if carry.modes is None:
            change = norm(here.force - carry.force) + tiny(x)
            secant = xp.where(moved > 0, force * moved / change, xp.inf)
            distance = xp.where(force == 0, 0, secant)
            error, quiet = distance, (moved == 0) & (steps > 0)
        else:
            modes, products = self.jacobian.lowest_modes(here, carry.modes, goal.index, False)
            noise = modes.quasi_newton and problem.force_size(
                xp.full_like(x, modes.quasi_newton.noise)
            )
            newton = Split(here, self.jacobian, modes, modes.quasi_newton and goal.tol <= noise)
            unstable = self.jacobian.unstable(modes)
            # A short step shows nothing by itself, so the force must be small as well.
            distance, error = newton.distance(), newton.distance(newton.ordinary)
            quiet = newton.quiet
            goal = _within_reach(here, goal, unstable, distance)
            # A descent always gains, but a climb through the wrong curvature may go on for ever.
            wrong_index_steps = wrong_index_steps + (
                (unstable != goal.index) & ((goal.index > 0) | (not here.operator.symmetric))
            )
            shifts = (newton.parts / newton.sizes)[: self.opening]
            opening = xp.choose(first, (modes.basis[: self.opening], shifts), opening)
        dx, state = self.method.step(Here(here, newton, goal, Dynamics.of(problem, x)), carry.state)
        dx = problem.held(dx.astype(x.dtype))
        stride, length = norm(dx), carry.length
        # A start far out has lengths much longer than those where the search ends.
        slow = (2 * stride > distance) & (_SLOW * moved < stride) & (stride < moved)
        shortest = eps(x) ** (1 / 3) * scales.length
        length = xp.where(slow, xp.clip(_NEAR * moved, shortest, length), length)
        close = precision(x) * length

        measure = xp.where(goal.tol > 0, problem.force_size(here.force), error)
        improved = measure < _PROGRESS * carry.best
        quiet = quiet | (error <= _NEAR * close)
        idle = xp.where(improved | ~quiet, 0, carry.idle + 1)
        # A long step from a stationary point is the method leaving it on purpose.
        staying = stride <= _NEAR * xp.maximum(distance, close + eps(x) * norm(x))
        stalled = idle > 1 + steps // 8
        if newton and (quasi_newton := newton.modes.quasi_newton):
            # Below the suspected noise only a checked model leads on, and only while that pays.
            below_noise = (goal.tol == 0) & xp.all(
                xp.abs(newton.parts) <= SIGMAS * quasi_newton.doubt
            )
            stalled = stalled | below_noise & (
                ~quasi_newton.checked | (moved > 0) & (measure > carry.best / 2)
            )
            # A check can show only a zero that is close by.
            staying = staying & (
                xp.max(xp.abs(newton.parts) / newton.sizes) <= _CHECKED * scales.length
            )
        in_range = eps(x) * norm(x - goal.x0) <= xp.maximum(scales.length, goal.radius)
        in_range = in_range & (
            (goal.index == 0) | (problem.within_reach((x - goal.x0) / _STRAY) == 1)
        )
        # A model needs a step to meet each of its modes.
        patience = goal.patience + (len(modes.values) if modes and modes.quasi_newton else 0)
        endings = [
            (~in_range, Status.DIVERGED),
            (staying & (measure <= xp.where(goal.tol > 0, goal.tol, close)), Status.SUCCESS),
            (staying & stalled, Status.STALLED),
            # The ever shorter steps into a pole.
            ((stride <= close) & (eps(x) * force > scales.stiffness * scales.length), Status.POLE),
            (~xp.isfinite(stride), Status.NAN_GRADIENT),
            (steps >= goal.max_steps, Status.MAX_STEPS),
            ((wrong_index_steps > patience) & (self.method.max_restarts > 0), Status.MAX_STEPS),
        ]
        status, asking = first_of(endings, _RUNNING), xp.array(False)
        if modes and modes.quasi_newton:  # a model may be wrong, so the point is visited once more
            asking = (status == Status.STALLED) | (status == Status.SUCCESS) & self.checks
            asking = asking & ~modes.quasi_newton.checked & (carry.checks < self.most_checks)
            modes = modes._replace(quasi_newton=modes.quasi_newton._replace(asked=asking))
            status, idle = xp.where(asking, _RUNNING, status), xp.where(asking, steps // 8, idle)
        # The last Newton step is free accuracy, unless the user has named the force to stop at.
        polish = (status == Status.SUCCESS) & (goal.tol == 0) & (steps < goal.max_steps) & ~first
        moves = (status == _RUNNING) & ~asking | polish
        products = products + carry.counts.products + self.method.count_products(state)
        return _Carry(
            base=x,
            opening=opening,
            force=here.force,
            dx=xp.where(moves, dx, 0),
            fraction=problem.within_reach(dx),
            backtracks=xp.int32(0),
            failures=carry.failures,
            modes=modes,
            state=state,
            status=status,
            counts=Counts(steps + moves, carry.counts.gradients, products),
            length=length,
            best=xp.where(improved | ~quiet, measure, carry.best),
            idle=idle,
            wrong_index_steps=wrong_index_steps,
            checks=carry.checks + asking,
            reach=xp.where(steps < _OPENING_STEPS, xp.fmax(carry.reach, moved), carry.reach),
            path=_with_step(carry.path, steps, x),
        )

    def method_alone(self, problem: Problem, goal: Goal) -> Any:
        """One call of each of the method's functions, to show what they compute."""
        carry, here = self.init(problem, goal), Local(problem, goal.x0)
        newton = carry.modes and Split(here, self.jacobian, carry.modes)
        seen = Here(here, newton, goal, Dynamics.of(problem, goal.x0))
        review = self.method.review_step(Trial(here.force, carry.fraction, newton), carry.state)
        return review, self.method.step(seen, carry.state)

    def done(self, carry: _Carry) -> Array:
        return (carry.status != _RUNNING) | is_past(self.deadline, carry.counts.gradients)

    def result(self, problem: Problem, goal: Goal, carry: _Carry) -> Arrival:
        x = problem.retract(carry.base + xp.where(carry.fraction == 1, carry.dx, 0))
        guess = carry.modes.basis[: self.jacobian.tracked] if carry.modes else x[None][:0]
        path = _with_step(carry.path, carry.counts.steps, x)
        reach = xp.where(carry.reach > _ARRIVED * goal.radius, carry.reach, goal.radius)
        end, counts = End(problem.wrap(x), x - goal.x0, guess), carry.counts
        if carry.modes and (quasi_newton := carry.modes.quasi_newton):
            known = carry.modes._replace(
                quasi_newton=quasi_newton._replace(calls=0 * quasi_newton.calls)
            )
            end, counts = (
                end._replace(known=known),
                counts.plus(quasi_newton.calls - carry.checks, 0),
            )
        status = xp.where(carry.status == _RUNNING, xp.int32(Status.MAX_STEPS), carry.status)
        return Arrival(end, status, counts, reach, carry.opening, path)


def _with_step(path: Array | None, step: Array, x: Array) -> Array | None:
    """Steps beyond the end of the path are not kept."""
    if path is None:
        return None
    row = xp.minimum(step, len(path) - 1)
    return xp.with_row(path, row, xp.where(step == row, x, path[row]))


def _within_reach(here: Local, goal: Goal, unstable: Array, distance: Array) -> Goal:
    """The index to aim at in this step, where the point just ahead differs from x in its index."""
    # Beside a straight chain, one of its bends still passes for a rotation.
    hidden = (unstable > 0) & (unstable < goal.index)
    hidden = hidden & (goal.index <= unstable + here.vanishing_motions(distance))
    # A search that need not leave takes the point that it has all but reached.
    content = ~goal.leave & (distance < _ARRIVED * goal.radius)
    return goal._replace(index=xp.where(hidden | content, unstable, goal.index))
