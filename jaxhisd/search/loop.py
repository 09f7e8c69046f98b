"""The one loop that runs every method."""

from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from jaxhisd.arrays import Module, xp
from jaxhisd.curvature.protocol import Jacobian, with_state
from jaxhisd.curvature.split import SIGMAS, Split, precision
from jaxhisd.dynamics.equations import Dynamics
from jaxhisd.linalg.vectors import dot, eps, norm
from jaxhisd.parallel.deadline import is_past
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem
from jaxhisd.search import stopping
from jaxhisd.search.method import Goal, Here, Method, Start, Trial
from jaxhisd.search.status import Status
from jaxhisd.search.stopping import NEAR, RUNNING, History, Move
from jaxhisd.search.verdict import End

_BACKTRACKS, _RETREAT = 30, 0.4  # from where the system is undefined: together 12 decades
_ARRIVED = 1e-3  # of the first radius: nearer than this, a point has been reached
_MOST_CHECKS = 4  # of a quasi-Newton Hessian, each of which takes a call for every mode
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


class Progress(NamedTuple):
    """Where a quasi-Newton search stands between two steps."""

    x: Any
    force: Array  # its size, as `tol` bounds it
    matrix: Any
    radius: Array
    moving: Array  # whether it has another step to take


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
    history: History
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
            status=xp.int32(RUNNING),
            counts=Counts(count, count, count),
            history=History.starting(problem.scales.length),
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
            lost = xp.all(xp.abs(dx) <= NEAR * eps(dx) * xp.abs(carry.base))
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
                status=xp.where(over, reason, RUNNING).astype(xp.int32),
            )

        return xp.cond(cut == 1, accept, step_back)

    def _advance(self, here: Local, goal: Goal, carry: _Carry, first: Array) -> _Carry:
        """Accept this point, and propose the next step."""
        problem, x, steps = here.problem, here.x, carry.counts.steps
        moved, newton = norm(x - carry.base), None
        if carry.modes is None:
            estimate = stopping.secant_estimate(here.force, carry.force, moved, steps)
        else:
            newton, carry = self._with_modes(here, goal, carry, first)
            estimate, unstable = (
                stopping.newton_estimate(newton),
                self.jacobian.unstable(carry.modes),
            )
            goal = _within_reach(here, goal, unstable, estimate.distance)
            # A descent always gains, but a climb through the wrong curvature may go on for ever.
            may_wander = (goal.index > 0) | (not problem.system.is_gradient)
            count = carry.history.wrong_index_steps + (may_wander & (unstable != goal.index))
            carry = carry._replace(history=carry.history._replace(wrong_index_steps=count))

        dx, state = self.method.step(Here(here, newton, goal, Dynamics.of(problem, x)), carry.state)
        dx = problem.held(dx.astype(x.dtype))
        move, can_restart = Move(steps, moved, norm(dx)), self.method.max_restarts > 0
        status, history = stopping.decide(
            here, newton, goal, estimate, move, carry.history, can_restart
        )
        carry = self._with_check(carry._replace(status=status, history=history), here.force)
        # The last Newton step is free accuracy, unless the user has named the force to stop at.
        polish = (carry.status == Status.SUCCESS) & (goal.tol == 0) & (steps < goal.max_steps)
        moves = (status == RUNNING) | polish & ~first
        counts = carry.counts.plus(0, self.method.count_products(state))
        return carry._replace(
            base=x,
            force=here.force,
            dx=xp.where(moves, dx, 0),
            fraction=problem.within_reach(dx),
            backtracks=xp.int32(0),
            state=state,
            counts=counts._replace(steps=steps + moves),
            reach=xp.where(steps < _OPENING_STEPS, xp.fmax(carry.reach, moved), carry.reach),
            path=with_step(carry.path, steps, x),
        )

    def _with_modes(
        self, here: Local, goal: Goal, carry: _Carry, first: Array
    ) -> tuple[Split, _Carry]:
        """The lowest modes at this point, and the force split along them."""
        modes, products = self.jacobian.lowest_modes(here, carry.modes, goal.index, False)
        ignore_noise = False
        if modes.quasi_newton:
            noise = xp.full_like(here.x, modes.quasi_newton.noise)
            ignore_noise = goal.tol <= here.problem.force_size(noise)
        newton = Split(here, self.jacobian, modes, ignore_noise)
        opening = modes.basis[: self.opening], (newton.parts / newton.sizes)[: self.opening]
        opening, counts = xp.choose(first, opening, carry.opening), carry.counts.plus(0, products)
        return newton, carry._replace(modes=modes, opening=opening, counts=counts)

    def _with_check(self, carry: _Carry, force: Array) -> _Carry:
        """A quasi-Newton Hessian may be wrong, so before a search ends it is measured there."""
        state = carry.modes and carry.modes.quasi_newton
        if not state:
            return carry
        ending = (carry.status == Status.STALLED) | (carry.status == Status.SUCCESS) & self.checks
        # One that was measured in part may stall above the noise, and must then learn again.
        unsettled = xp.any(xp.abs(dot(carry.modes.basis, force)) > 2 * SIGMAS * state.scatter)
        dropped = (carry.status == Status.STALLED) & state.partial & unsettled
        goes_on = (ending & ~state.checked | dropped) & (carry.checks < self.most_checks)
        asked, checked = goes_on & ~dropped, state.checked & ~goes_on
        idle = xp.where(goes_on, carry.counts.steps // 8, carry.history.idle)
        return carry._replace(
            modes=with_state(carry.modes, asked=asked, checked=checked),
            status=xp.where(goes_on, RUNNING, carry.status),
            history=carry.history._replace(idle=idle),
            checks=carry.checks + asked,
        )

    def method_alone(self, problem: Problem, goal: Goal) -> Any:
        """One call of each of the method's functions, to show what they compute."""
        carry, here = self.init(problem, goal), Local(problem, goal.x0)
        newton = carry.modes and Split(here, self.jacobian, carry.modes)
        seen = Here(here, newton, goal, Dynamics.of(problem, goal.x0))
        review = self.method.review_step(Trial(here.force, carry.fraction, newton), carry.state)
        return review, self.method.step(seen, carry.state)

    def done(self, carry: _Carry) -> Array:
        return (carry.status != RUNNING) | is_past(self.deadline, carry.counts.gradients)

    def progress(self, problem: Problem, carry: _Carry) -> Progress:
        matrix, force = carry.modes.quasi_newton.model.matrix, problem.force_size(carry.force)
        return Progress(carry.base, force, matrix, carry.state.radius, carry.dx.any())

    def result(self, problem: Problem, goal: Goal, carry: _Carry) -> Arrival:
        x = problem.retract(carry.base + xp.where(carry.fraction == 1, carry.dx, 0))
        guess = carry.modes.basis[: self.jacobian.tracked] if carry.modes else x[None][:0]
        path = with_step(carry.path, carry.counts.steps, x)
        reach = xp.where(carry.reach > _ARRIVED * goal.radius, carry.reach, goal.radius)
        end, counts = End(problem.wrap(x), x - goal.x0, guess), carry.counts
        if state := carry.modes and carry.modes.quasi_newton:
            known = with_state(carry.modes, calls=0 * state.calls)
            end, counts = end._replace(known=known), counts.plus(state.calls - carry.checks, 0)
        status = xp.where(carry.status == RUNNING, xp.int32(Status.MAX_STEPS), carry.status)
        return Arrival(end, status, counts, reach, carry.opening, path)


def with_step(path: Array | None, step: Array, x: Array) -> Array | None:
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
