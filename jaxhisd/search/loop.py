"""The one loop that runs every method."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxhisd.dynamics.modes import Modes, no_modes
from jaxhisd.dynamics.tracking import find_modes
from jaxhisd.linalg.vectors import dot, eps, norm, tiny
from jaxhisd.parallel.lanes import choose
from jaxhisd.search.method import Goal, Here, Method
from jaxhisd.search.newton import Split, precision
from jaxhisd.search.status import Status
from jaxhisd.systems.problem import Local, Problem

_RUNNING = -1
_BACKTRACKS = 30


class Counts(NamedTuple):
    steps: Array
    gradients: Array
    products: Array


class Arrival(NamedTuple):
    """Where the loop ended. SUCCESS here means only that it converged; the verdict comes later."""

    x: Array
    status: Array
    counts: Counts
    distance: Array  # to the stationary point, estimated
    radius: Array
    reach: Array  # the longest of the first few steps
    opening: tuple[Array, Array]  # the lowest modes at the start, and Newton's step along each
    guess: Array | None  # the tracked modes, to warm-start the verdict
    path: Array | None


class _Carry(NamedTuple):
    base: Array  # the last accepted point
    force: Array
    dx: Array
    fraction: Array  # of dx, to be tried next
    backtracks: Array
    modes: Any
    state: Any
    status: Array
    counts: Counts
    distance: Array
    best: Array
    idle: Array  # steps since `best` last fell
    astray: Array  # steps taken where the index was wrong
    reach: Array
    opening: tuple[Array, Array]
    path: Array | None


class Loop(eqx.Module):
    """`block` is the number of modes tracked, or None for the dense spectrum."""

    method: Method
    block: int | None = eqx.field(static=True)
    record: int = eqx.field(static=True, default=0)
    opening: int = eqx.field(static=True, default=0)  # modes at the start to keep, for restarts

    def init(self, problem: Problem, goal: Goal) -> _Carry:
        x, count = goal.x0, jnp.int32(0)
        zero, far = jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype)
        modes = no_modes(problem, x, self.block, goal.frame) if self.method._needs_modes else None
        return _Carry(
            base=x,
            force=jnp.zeros_like(x),
            dx=jnp.zeros_like(x),
            fraction=zero + 1,
            backtracks=count,
            modes=modes,
            state=self.method._start(problem, goal, modes),
            status=jnp.int32(_RUNNING),
            counts=Counts(count, count, count),
            distance=far,
            best=far,
            idle=count,
            astray=count,
            reach=zero,
            opening=(jnp.zeros((self.opening, len(x)), x.dtype), jnp.zeros(self.opening, x.dtype)),
            path=jnp.full((self.record, len(x)), jnp.nan, x.dtype) if self.record else None,
        )

    def step(self, problem: Problem, goal: Goal, carry: _Carry) -> _Carry:
        here = Local(problem, problem.retract(carry.base + carry.fraction * carry.dx), goal.length)
        first = carry.counts.gradients == 0
        carry = carry._replace(counts=carry.counts._replace(gradients=carry.counts.gradients + 1))
        cut, state = self.method._review(here.force, carry.fraction, carry.modes, carry.state)
        # A step near rounding cannot be judged by the force that it leads to.
        unjudged = first | (norm(carry.dx) <= 100 * precision(here.x) * here.length)
        cut = jnp.where(here.finite, jnp.where(unjudged, 1, jnp.nan_to_num(cut, nan=0.25)), 0.4)

        def accept() -> _Carry:
            reviewed = carry._replace(state=choose(unjudged, carry.state, state))
            return self._advance(here, goal, reviewed, first)

        def step_back() -> _Carry:
            collapsed = carry.fraction * norm(carry.dx) <= 100 * eps(here.x) * here.length
            over = first | collapsed | (carry.backtracks >= _BACKTRACKS)
            reason = jnp.where(here.finite, Status.STALLED, Status.UNDEFINED)
            return carry._replace(
                fraction=jnp.where(over, 0, cut * carry.fraction),
                backtracks=carry.backtracks + 1,
                status=jnp.where(over, reason, _RUNNING).astype(jnp.int32),
            )

        return jax.lax.cond(cut == 1, accept, step_back)

    def _look(self, here: Local, goal: Goal, carry: _Carry) -> tuple[Any, Array, Array, Array]:
        """The modes, the products spent, the distance to go, and whether that is rounding."""
        if carry.modes is None:
            moved, change = norm(here.x - carry.base), norm(here.force - carry.force)
            secant = jnp.where(
                moved > 0, norm(here.force) * moved / (change + tiny(moved)), jnp.inf
            )
            stuck = (moved == 0) & (carry.counts.steps > 0)
            return None, jnp.int32(0), jnp.where(norm(here.force) == 0, 0, secant), stuck

        def wanted(values: Array) -> Array:
            unstable = jnp.maximum(jnp.sum(values.real < 0), goal.index)
            return jnp.minimum(unstable + 1, len(values) - 1)

        # A black box's products are dear, so its modes may lag behind by a few steps.
        tol, sweeps = (0.3, 3) if here.problem.is_black_box else (0.1, 30)
        most = jnp.where(carry.counts.steps == 0, 10 * sweeps, sweeps)
        modes, products = find_modes(here, carry.modes, wanted, tol, most)
        split = Split(here, modes)
        return modes, products, split.distance(), norm(here.force) <= split.noise

    def _advance(self, here: Local, goal: Goal, carry: _Carry, first: Array) -> _Carry:
        x, steps = here.x, carry.counts.steps
        modes, products, distance, rounding = self._look(here, goal, carry)
        goal = _within_reach(here, goal, modes, distance)
        dx, state = self.method.step(Here(here, modes, goal), carry.state)
        dx = dx.astype(x.dtype)
        stride, close = norm(dx), precision(x) * here.length

        measure = jnp.where(goal.tol > 0, norm(here.force), distance)
        improved = measure < 0.9 * carry.best
        quiet = rounding | (distance <= 10 * close)
        idle = jnp.where(improved | ~quiet, 0, carry.idle + 1)
        # A long step from a stationary point is the method leaving it on purpose.
        staying = stride <= 10 * jnp.maximum(distance, close)
        met = staying & (measure <= jnp.where(goal.tol > 0, goal.tol, close))
        astray = carry.astray + _is_astray(modes, goal)
        # So far out, any force would pass for rounding.
        horizon = jnp.maximum(jnp.maximum(goal.length, carry.reach), 1) * eps(x) ** -0.45
        endings = [
            (~(norm(x) <= horizon), Status.DIVERGED),
            (met, Status.SUCCESS),
            (staying & (idle > 1 + steps // 8), Status.STALLED),
            (~jnp.isfinite(stride), Status.NAN_GRADIENT),
            (steps >= goal.max_steps, Status.MAX_STEPS),
            ((astray > goal.patience) & (self.method._restarts > 0), Status.MAX_STEPS),
        ]
        status = jnp.int32(_RUNNING)
        for condition, code in reversed(endings):
            status = jnp.where(condition, jnp.int32(code), status)
        # The last Newton step is free accuracy, unless the user has named the force to stop at.
        moves = (status == _RUNNING) | (status == Status.SUCCESS) & (goal.tol == 0) & (
            steps < goal.max_steps
        ) & ~first
        opening = carry.opening
        if self.opening:
            lowest, sizes = modes.basis[: self.opening], jnp.abs(modes.values[: self.opening])
            opening = choose(first, (lowest, dot(lowest, here.force) / (sizes + tiny(x))), opening)
        return _Carry(
            base=x,
            opening=opening,
            force=here.force,
            dx=jnp.where(moves, dx, 0),
            fraction=jnp.ones_like(carry.fraction),
            backtracks=jnp.int32(0),
            modes=modes,
            state=state,
            status=status,
            counts=Counts(
                steps + moves,
                carry.counts.gradients,
                carry.counts.products + products + self.method._products(state),
            ),
            distance=distance,
            best=jnp.where(improved | ~quiet, measure, carry.best),
            idle=idle,
            astray=astray,
            reach=jnp.where(steps < 6, jnp.fmax(carry.reach, norm(x - carry.base)), carry.reach),
            path=None if carry.path is None else carry.path.at[steps].set(x, mode="drop"),
        )

    def done(self, carry: _Carry) -> Array:
        return carry.status != _RUNNING

    def result(self, problem: Problem, goal: Goal, carry: _Carry) -> Arrival:
        x = problem.retract(carry.base + jnp.where(carry.fraction > 0, carry.dx, 0))
        radius = self.method._radius(goal, carry.state)
        tracked = carry.modes is not None and self.block is not None
        return Arrival(
            x=problem.wrap(x),
            status=carry.status,
            counts=carry.counts,
            distance=carry.distance,
            radius=radius,
            reach=jnp.where(carry.reach > 1e-3 * radius, carry.reach, radius),
            opening=carry.opening,
            guess=carry.modes.basis if tracked else None,
            path=None
            if carry.path is None
            else carry.path.at[carry.counts.steps].set(x, mode="drop"),
        )


def _within_reach(here: Local, goal: Goal, modes: Modes | None, distance: Array) -> Goal:
    """The index to aim at in this step, where the point just ahead differs from x in its index."""
    if modes is None:
        return goal
    unstable = _unstable(modes)
    # Beside a straight chain, one of its bends still passes for a rotation.
    hidden = (unstable > 0) & (unstable < goal.index)
    hidden &= goal.index <= unstable + here.vanishing_motions(distance)
    # A search that need not leave takes the point that it has all but reached.
    content = ~goal.leave & (distance < 1e-3 * goal.radius)
    return goal._replace(index=jnp.where(hidden | content, unstable, goal.index))


def _unstable(modes: Modes) -> Array:
    return jnp.sum(modes.valid & (modes.values.real < 0), dtype=jnp.int32)


def _is_astray(modes: Modes | None, goal: Goal) -> Array | bool:
    """A descent always gains, but a climb through the wrong curvature may go on for ever."""
    if modes is None:
        return False
    return (_unstable(modes) != goal.index) & ((goal.index > 0) | jnp.iscomplexobj(modes.values))
