"""A whole search: the loop, the verdict, and fresh attempts if the first one fails."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhisd.arrays import Module, xp
from jaxhisd.curvature.protocol import Jacobian
from jaxhisd.dynamics.frame import first_state
from jaxhisd.linalg.lanes import each, iterate, iterate_each
from jaxhisd.linalg.vectors import orthonormalise, scatter, unit
from jaxhisd.measure.survey import Measured, first_radius, measure
from jaxhisd.parallel.launch import launch_within
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.sweeps import Own, with_own
from jaxhisd.search.bounds import Bounds
from jaxhisd.search.loop import Arrival, Counts, Loop
from jaxhisd.search.method import Goal
from jaxhisd.search.status import UNRESOLVED, Status
from jaxhisd.search.trust import TrustRegion
from jaxhisd.search.verdict import End, Verdict, judge
from jaxhisd.search.warm_start import WarmStart, warm_start_of, with_spare_steps

_PATIENCE = 80  # more than `explore` has, since one search cannot count on others
MORE_MODES = 3  # beyond the index, that restarts climb in turn
_FARTHEST, _NUDGE = 20, 0.02  # first radii between the start and that of another attempt
# After these, another direction would end the same way.
_FINAL = (
    Status.SUCCESS,
    Status.NOISY,
    Status.STALLED,
    Status.NAN_GRADIENT,
    *UNRESOLVED,
    Status.NOT_SYMMETRIC,
)


class Request(Module):
    """What the searches of one call share."""

    loop: Loop
    jacobian: Jacobian  # of the verdict
    tol: Any
    max_steps: Any
    index: Any
    room: int = eqx.field(static=True)  # rows of a frame; those beyond the index are zero
    directions: int = eqx.field(static=True)  # how many to report
    approach: Loop | None = None  # runs once before `loop`, to give it a warm start
    bounds: Bounds | None = None


class Outcome(NamedTuple):
    end: End
    status: Array
    verdict: Verdict
    counts: Counts
    reach: Array
    opening: tuple[Array, Array]
    path: Array | None


class Search(NamedTuple):
    """One start's own numbers: for the verdict, for the steps, and where those begin."""

    own: Own
    stepping: Own
    goal: Goal
    warm_start: WarmStart | None = None


def search_from(
    problem: Problem, request: Request, measured: Measured, v0: Array | None, args: PyTree
) -> Search:
    own, x = Own(args, measured.scales), measured.x
    problem = with_own(problem, own)
    if not request.loop.method.uses_measured_units:
        problem, x = problem.in_user_units(), problem.to_user(x)
    frame = xp.zeros((0, len(x)), x.dtype)
    if v0 is not None:
        frame = first_state(problem, x, problem.from_user(v0), len(v0)).v
        if problem.mass is not None and request.loop.method.uses_modes:
            frame = orthonormalise(unit(frame), 0)
        # A v0 that lies along constraints or zero modes leaves no direction to follow.
        frame = xp.where(xp.isfinite(frame).all(), frame, 0)
    frame = xp.pad(frame, ((0, request.room - len(frame)), (0, 0)))
    limits = request.tol, request.max_steps, xp.int32(_PATIENCE)
    goal = Goal(x, request.index, frame, first_radius(problem, x), xp.array(True), *limits)
    return Search(own, Own(args, problem.scales), goal)


def restarted(
    problem: Problem, search: Search, attempt: Array, reach: Array, opening: tuple, steps: Array
) -> Search:
    """Climb each of the next few modes, to either side; after that, random directions.

    Attempt 0 is from the start itself, and attempt -1 from the warm start. `reach` and `opening`
    are those of the first arrival, and `steps` those of all attempts so far.
    """
    goal, pair, flipped = search.goal, attempt // 2, attempt % 2 == 1
    x, k, farthest = goal.x0, goal.index, _FARTHEST * goal.radius
    rank = np.arange(max(len(goal.frame), 1))
    frame = orthonormalise(scatter((len(rank), len(x)), x.dtype, 2 + pair), 0.0)
    heading = unit(xp.sum(frame, axis=0, where=(rank < xp.maximum(k, 1))[:, None]))
    reach = xp.minimum(reach, farthest)
    step = xp.where(flipped, -reach, reach) * (1 + pair).astype(x.dtype) / 2 * heading
    modes, newton = opening
    if len(modes):
        mode = k - 1 + pair
        listed = (k > 0) & (pair <= MORE_MODES) & (mode < len(modes))
        mode = xp.clip(mode, 0, len(modes) - 1)
        # A climb leads away from the mode's lowest point, so the other side is the mirror image.
        shift = xp.clip(newton[mode], -farthest, farthest)
        nudge = xp.where(shift < 0, -_NUDGE, _NUDGE) * goal.radius
        step = xp.where(listed, xp.where(flipped, 2 * shift + nudge, -nudge) * modes[mode], step)
        frame = xp.where(listed, xp.with_row(modes[: len(rank)], k - 1, modes[mode]), frame)
    frame = xp.where((rank < k)[:, None], frame, 0)[: len(goal.frame)]
    x0 = x + with_own(problem, search.stepping).held(step)
    goal = goal._replace(max_steps=goal.max_steps - steps)
    goal = xp.choose(attempt > 0, goal._replace(x0=x0, frame=frame), goal)
    if search.warm_start is None:
        return search._replace(goal=goal)
    warm_start = search.warm_start._replace(taken=attempt < 0)
    goal = xp.choose(warm_start.taken, warm_start.goal(goal), goal)
    return search._replace(goal=goal, warm_start=warm_start)


def conclude(problem: Problem, request: Request, search: Search, arrival: Arrival) -> Outcome:
    stepping, problem = with_own(problem, search.stepping), with_own(problem, search.own)
    if search.warm_start is not None:
        arrival = search.warm_start.before(arrival)
    end, path = arrival.end, arrival.path
    if not request.loop.method.uses_measured_units:
        end = End(*map(problem.from_user, end[:3]))
    verdict = judge(problem, request.jacobian, end, search.goal.index, search.goal.tol)
    arrival = arrival._replace(end=end, path=None if path is None else stepping.to_user(path))
    outcome = concluded(arrival, verdict, search.goal.index, request.directions)
    return within_bounds(problem, request.bounds, outcome)


def within_bounds(problem: Problem, bounds: Bounds | None, outcome: Outcome) -> Outcome:
    if bounds is None:
        return outcome
    x, inside = bounds.admit(problem, outcome.end.x, outcome.verdict.spread)
    outside = (outcome.status == Status.SUCCESS) & ~inside
    status = xp.where(outside, Status.OUT_OF_BOUNDS, outcome.status).astype(xp.int32)
    return outcome._replace(end=outcome.end._replace(x=x), status=status)


def concluded(arrival: Arrival, verdict: Verdict, index: Array, directions: int) -> Outcome:
    return Outcome(
        end=arrival.end._replace(guess=arrival.end.guess[:0], known=None, chart=None),
        status=final_status(verdict, arrival.status, index),
        verdict=trimmed(verdict, directions),
        counts=arrival.counts.plus(verdict.gradients, verdict.products),
        reach=arrival.reach,
        opening=arrival.opening,
        path=arrival.path,
    )


def trimmed(verdict: Verdict, directions: int) -> Verdict:
    """Without what only a landscape needs."""
    return verdict._replace(basis=verdict.basis[:0], directions=verdict.directions[:directions])


def final_status(verdict: Verdict, ending: Any, index: Any) -> Array:
    """The verdict decides; where it only finds the search unfinished, the loop may know why."""
    explained = (verdict.status == Status.MAX_STEPS) & (ending >= Status.DIVERGED)
    status = xp.where(explained | (ending == Status.DIVERGED), ending, verdict.status)
    wrong = (status == Status.SUCCESS) & (verdict.index != index)
    return xp.where(wrong, Status.WRONG_INDEX, status).astype(xp.int32)


def after_attempt(
    request: Request, n: Array, first: Any, old: Outcome, new: Outcome
) -> tuple[Outcome, Array]:
    """The outcome to report after attempt n, and whether to try again; for one search or for rows.

    A failure is reported as it first happened.
    """
    counts = jax.tree.map(xp.add, old.counts, new.counts)
    # A failure from the start replaces one from a warm start, if it had calls for a step.
    reported = (new.status == Status.SUCCESS) | (n == first) | (n == 0) & (new.counts.steps > 0)
    kept = xp.choose(reported, new, old)._replace(counts=counts)
    return kept, has_another(request, n, kept)


def has_another(request: Request, n: Any, kept: Outcome) -> Array:
    """Whether another attempt follows attempt n, after which this outcome is the one to report."""
    misled = (n < 0) & (kept.status == Status.NAN_GRADIENT)  # the start may still be sound
    final = xp.isin(kept.status, xp.array(_FINAL)) & ~misled
    final = final | (kept.counts.steps >= request.max_steps)
    final = final | (kept.status == Status.UNDEFINED) & (kept.counts.steps == 0)
    return ~final & (n < request.loop.method.max_restarts)


def _attempts(problem: Problem, request: Request, search: Search) -> Outcome:
    def attempt(search: Search) -> Outcome:
        arrival = _run(with_own(problem, search.stepping), request.loop, search.goal)
        return conclude(problem, request, search, arrival)

    if request.loop.method.max_restarts == 0:
        return attempt(search)
    attempt = xp.jit(attempt)  # one trace serves the shapes and the loop

    def again(carry: tuple[Array, Outcome, Array]) -> tuple[Array, Outcome, Array]:
        n, old, _ = carry
        new = attempt(restarted(problem, search, n, old.reach, old.opening, old.counts.steps))
        return n + 1, *after_attempt(request, n, first, old, new)

    blank, first = _blank(attempt, search), xp.int32(0)
    if search.warm_start is not None:
        first = first - search.warm_start.taken
        blank = blank._replace(counts=jax.tree.map(xp.add, blank.counts, search.warm_start.counts))
    return xp.while_loop(lambda carry: carry[2], again, (first, blank, xp.array(True)))[1]


def _blank(attempt: Callable, search: Search) -> Outcome:
    """The outcome before the first attempt. An eager loop needs only what a restart reads."""
    if not xp.eager:
        return jax.tree.map(lambda s: xp.zeros(s.shape, s.dtype), jax.eval_shape(attempt, search))
    x, count = search.goal.x0, xp.int32(0)
    unknown: Any = None
    counts, opening = Counts(count, count, count), (x[None][:0], x[:0])
    return Outcome(unknown, unknown, unknown, counts, 0 * x[0], opening, None)


def _with_warm_start(problem: Problem, loop: Loop, search: Search) -> Search:
    problem = with_own(problem, search.stepping)
    arrival = _run(problem, loop, with_spare_steps(search.goal))
    return search._replace(warm_start=warm_start_of(problem, loop, search.goal, arrival))


def solve_one(problem: Problem, request: Request, measured: Measured, v0: Array | None) -> Outcome:
    search = search_from(problem, request, measured, v0, None)
    if request.approach is not None:
        search = _with_warm_start(problem, request.approach, search)
    outcome = _attempts(problem, request, search)
    return outcome._replace(counts=outcome.counts.plus(measured.gradients, measured.products))


def _run(problem: Problem, loop: Loop, goal: Goal) -> Arrival:
    if xp.eager and type(loop.method) is not TrustRegion:
        return launch_within(_run, problem, loop, goal)
    return iterate(*_stages(problem, loop), (goal, Own()))


def _stages(problem: Problem, loop: Loop) -> tuple[Callable, Callable, Callable, Callable]:
    """The loop over rows of (goal, that start's own numbers)."""
    return (
        lambda row: loop.init(with_own(problem, row[1]), row[0]),
        lambda row, carry: loop.step(with_own(problem, row[1]), row[0], carry),
        loop.done,
        lambda row, carry: loop.result(with_own(problem, row[1]), row[0], carry),
    )


def run_many(shared: tuple[Problem, Loop, int], rows: tuple[Goal, Own], active: Array) -> Arrival:
    """The loop alone, for a chunk of goals."""
    problem, loop, width = shared
    return iterate_each(*_stages(problem, loop), rows, active, width)


def solve_in_turn(shared: tuple[Problem, Request, int], starts: tuple, active: Array) -> tuple:
    """The outcomes for a chunk of starts, and the units that each was found in."""
    problem, request, _ = shared

    def alone(start: tuple) -> tuple:
        x0, v0, args = start
        own = with_own(problem, Own(args))
        measured = measure(own, x0)
        outcome = solve_one(own, request, measured, v0)
        return outcome._replace(opening=None), measured.scales.units  # type: ignore[arg-type]

    return each(alone, starts, active, 1)
