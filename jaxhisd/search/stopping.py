"""When a search stops. What it has found there is for the verdict to say."""

from typing import NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature.split import SIGMAS, Split, precision
from jaxhisd.linalg.backend import first_of
from jaxhisd.linalg.vectors import eps, norm, tiny
from jaxhisd.problem.local import Local
from jaxhisd.search.method import Goal
from jaxhisd.search.status import Status

RUNNING = -1
NEAR = 10  # within this factor, a step is Newton's own and an error is at its tolerance
_PROGRESS = 0.9  # the error must fall to this part of its best
_SLOW = 0.25  # Newton steps that shrink by less have not yet reached the linear part
_STRAY = 10  # of a system's longest steps: a climb that leads further is pulling it apart
_CHECKED = 0.1  # of the length: the longest Newton step with which a quasi-Newton search may stop


class History(NamedTuple):
    """What the rule remembers of the steps so far."""

    length: Array  # the start's, or that of the last Newton step that gained little
    best: Array  # the least error
    idle: Array  # steps since that last fell, while the force was noise
    wrong_index_steps: Array

    @classmethod
    def starting(cls, length: Array) -> "History":
        return cls(length, xp.full_like(length, xp.inf), xp.int32(0), xp.int32(0))


class Estimate(NamedTuple):
    """How far away the zero of the force is."""

    distance: Array
    error: Array  # the same, but large wherever the force is, as beside a singularity
    quiet: Array  # whether the force is mere noise


class Move(NamedTuple):
    """The lengths of the steps on either side of a point."""

    number: Array  # of steps before it
    last: Array
    next: Array


def newton_estimate(newton: Split) -> Estimate:
    return Estimate(newton.distance(), newton.distance(newton.ordinary), newton.quiet)


def secant_estimate(force: Array, last_force: Array, moved: Array, steps: Array) -> Estimate:
    """For a method that tracks no modes."""
    change = norm(force - last_force) + tiny(force)
    secant = xp.where(moved > 0, norm(force) * moved / change, xp.inf)
    distance = xp.where(norm(force) == 0, 0, secant)
    return Estimate(distance, distance, (moved == 0) & (steps > 0))


def decide(
    here: Local,
    newton: Split | None,
    goal: Goal,
    estimate: Estimate,
    move: Move,
    history: History,
    can_restart: bool,
) -> tuple[Array, History]:
    """The status, which is RUNNING if the search goes on, and the new history."""
    x, scales, quasi_newton = here.x, here.problem.scales, newton and newton.modes.quasi_newton
    length = _local_length(here, estimate, move, history.length)
    close = precision(x) * length

    error = xp.where(goal.tol > 0, here.problem.force_size(here.force), estimate.error)
    converged = error <= xp.where(goal.tol > 0, goal.tol, close)
    quiet = estimate.quiet | (estimate.error <= NEAR * close)
    gaining = (error < _PROGRESS * history.best) | ~quiet
    idle = xp.where(gaining, 0, history.idle + 1)
    stalled = idle > 1 + move.number // 8
    # A long step from a stationary point is the method leaving it on purpose.
    staying = move.next <= NEAR * xp.maximum(estimate.distance, close + eps(x) * norm(x))
    patience = goal.patience
    if newton and quasi_newton:
        # The way back onto a constraint rounds x, even where no step was taken.
        slow = (move.last > NEAR * eps(x) * norm(x)) & (error > history.best / 2)
        stalled = stalled | _is_lost_in_noise(newton, goal, slow)
        # A measurement of the Hessian can show only a zero that is close by.
        # A force that is too faint to teach the model would only send the steps to and fro.
        audible = xp.abs(newton.parts) - 2 * quasi_newton.doubt
        nearby = xp.max(audible / newton.sizes) <= _CHECKED * scales.length
        surplus = newton.jacobian.unstable(newton.modes, newton.modes.errors) > goal.index
        staying = staying & nearby & ~(quasi_newton.checked & surplus & goal.leave)
        patience = patience + len(newton.sizes)  # it takes a step to meet each mode

    huge_force = eps(x) * norm(here.force) > scales.stiffness * scales.length
    endings = [
        (_has_diverged(here, goal), Status.DIVERGED),
        (staying & converged, Status.SUCCESS),
        (staying & stalled, Status.STALLED),
        ((move.next <= close) & huge_force, Status.POLE),
        (~xp.isfinite(move.next), Status.NAN_GRADIENT),
        (move.number >= goal.max_steps, Status.MAX_STEPS),
        ((history.wrong_index_steps > patience) & can_restart, Status.MAX_STEPS),
    ]
    best = xp.where(gaining, error, history.best)
    return first_of(endings, RUNNING), history._replace(length=length, best=best, idle=idle)


def _local_length(here: Local, estimate: Estimate, move: Move, length: Array) -> Array:
    """A start far out has lengths much longer than those where the search ends."""
    newton_like = 2 * move.next > estimate.distance
    slow = newton_like & (_SLOW * move.last < move.next) & (move.next < move.last)
    shortest = eps(here.x) ** (1 / 3) * here.problem.scales.length
    return xp.where(slow, xp.clip(NEAR * move.last, shortest, length), length)


def _is_lost_in_noise(newton: Split, goal: Goal, slow: Array) -> Array:
    """Below the suspected noise only a measured Hessian leads on, and only while that pays."""
    state = newton.modes.quasi_newton
    below_noise = (goal.tol == 0) & xp.all(xp.abs(newton.parts) <= SIGMAS * state.doubt)
    return below_noise & (~state.checked | slow)


def _has_diverged(here: Local, goal: Goal) -> Array:
    problem, displacement = here.problem, here.x - goal.x0
    resolved = eps(here.x) * norm(displacement) <= xp.maximum(problem.scales.length, goal.radius)
    intact = (goal.index == 0) | (problem.within_reach(displacement / _STRAY) == 1)
    return ~(resolved & intact)
