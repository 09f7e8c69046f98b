"""A whole search: the loop, the verdict, and fresh attempts if the first one fails."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxhisd.dynamics.frame import first_state
from jaxhisd.linalg.vectors import eps, norm, orthonormalise, scatter, unit
from jaxhisd.parallel.lanes import choose, each, iterate, iterate_each
from jaxhisd.search.loop import Arrival, Counts, Loop
from jaxhisd.search.method import Goal
from jaxhisd.search.status import Status
from jaxhisd.search.verdict import Verdict, judge
from jaxhisd.systems.problem import Problem
from jaxhisd.systems.sweeps import with_args


class Request(eqx.Module):
    """What the searches of one call share."""

    loop: Loop
    tol: Any
    max_steps: Any
    index: int = eqx.field(static=True)
    block: int | None = eqx.field(static=True)  # of the verdict
    directions: int = eqx.field(static=True)  # how many to report


class Outcome(NamedTuple):
    x: Array
    status: Array
    verdict: Verdict
    counts: Counts
    reach: Array
    opening: tuple[Array, Array]
    path: Array | None


def first_radius(x: Any) -> Any:
    """x0 is the only length known at the start; a start within rounding of 0 gives none."""
    return jnp.where(norm(x) > 1e3 * eps(x), 0.05 * norm(x), 0.05)


def _goal(problem: Problem, request: Request, x0: Array, v0: Array | None) -> Goal:
    x, k = problem.retract(x0), request.index
    given = v0 is not None
    frame = first_state(problem, x, v0, k).v if given else jnp.zeros((k, len(x)), x.dtype)
    return Goal(
        x0=x,
        index=jnp.int32(k),
        frame=jnp.nan_to_num(frame),
        # A v0 that lies along constraints or zero modes leaves no direction to follow.
        ascend=jnp.full(k, given) & jnp.isfinite(frame).all(),
        length=norm(x),
        radius=first_radius(x),
        leave=jnp.array(True),
        tol=request.tol,
        max_steps=request.max_steps,
        patience=jnp.int32(80),
    )


def _retry(goal: Goal, attempt: Array, first: Outcome) -> Goal:
    """Climb each of the next few modes, to either side; after that, random directions."""
    x, k = goal.x0, len(goal.frame)
    pair, flipped = attempt // 2, attempt % 2 == 1
    frame = orthonormalise(scatter((max(k, 1), len(x)), x.dtype, 2 + pair), 0.0)
    reach = jnp.minimum(first.reach, 20 * goal.radius)
    step = jnp.where(flipped, -reach, reach) * (1 + pair).astype(x.dtype) / 2 * unit(frame.sum(0))
    modes, newton = first.opening
    if len(modes):
        mode = k - 1 + pair
        listed, mode = mode < len(modes), jnp.minimum(mode, len(modes) - 1)
        # A climb leads away from the mode's lowest point, so the other side is the mirror image.
        shift = jnp.clip(newton[mode], -20 * goal.radius, 20 * goal.radius)
        nudge = jnp.where(shift < 0, -0.02, 0.02) * goal.radius
        step = jnp.where(listed, jnp.where(flipped, 2 * shift + nudge, -nudge) * modes[mode], step)
        frame = jnp.where(listed, modes[:k].at[k - 1].set(modes[mode]), frame)
    again = goal._replace(
        x0=x + step,
        frame=frame[:k],
        ascend=jnp.full(k, True),
        length=jnp.maximum(goal.length, norm(step)),
        max_steps=goal.max_steps - first.counts.steps,
    )
    return choose(attempt > 0, again, goal)


def _conclude(problem: Problem, request: Request, goal: Goal, arrival: Arrival) -> Outcome:
    verdict = judge(
        problem, request.block, arrival.x, goal.x0, goal.length, goal.index, goal.tol, arrival.guess
    )
    verdict = verdict._replace(basis=verdict.basis[: request.directions])
    steps, gradients, products = arrival.counts
    counts = Counts(steps, gradients + verdict.gradients, products + verdict.products)
    status = final_status(verdict, arrival.status, goal.index)
    return Outcome(arrival.x, status, verdict, counts, arrival.reach, arrival.opening, arrival.path)


def final_status(verdict: Verdict, ending: Any, index: Any) -> Array:
    """The verdict decides; where it finds no stationary point, the loop knows why."""
    explained = (verdict.status == Status.STALLED) & (ending != Status.SUCCESS)
    status = jnp.where(explained | (ending == Status.DIVERGED), ending, verdict.status)
    wrong = (status == Status.SUCCESS) & (verdict.index != index)
    return jnp.where(wrong, Status.WRONG_INDEX, status).astype(jnp.int32)


def _attempts(
    request: Request, attempt: Callable, goals: Goal, active: Array, lift: Callable
) -> Outcome:
    """`attempt(goals, active)` until it succeeds. A failure is reported as it first happened."""
    restarts = request.loop.method._restarts
    if restarts == 0:
        return attempt(goals, active)
    attempt = jax.jit(attempt)  # one trace serves the shapes and the loop

    def again(carry: tuple[Array, Array, Outcome]) -> tuple[Array, Array, Outcome]:
        n, waiting, old = carry
        new = attempt(lift(lambda goal, last: _retry(goal, n, last))(goals, old), waiting)
        counts = choose(waiting, jax.tree.map(jnp.add, old.counts, new.counts), old.counts)
        won = new.status == Status.SUCCESS
        kept = choose(waiting & (won | (n == 0)), new, old)._replace(counts=counts)
        final = (
            (kept.status == Status.SUCCESS)
            | (kept.status == Status.STALLED)
            | (kept.status >= Status.UNDEFINED)
            & ((counts.steps == 0) | (kept.status > Status.UNDEFINED))
            | (counts.steps >= request.max_steps)
        )
        return n + 1, waiting & ~final, kept

    nothing = jax.tree.map(
        lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(attempt, goals, active)
    )
    start = jnp.int32(0), active, nothing
    return jax.lax.while_loop(lambda c: c[1].any() & (c[0] <= restarts), again, start)[2]


def solve_one(problem: Problem, request: Request, x0: Array, v0: Array | None) -> Outcome:
    def attempt(goal: Goal, _: Array) -> Outcome:
        arrival = iterate(*_stages(problem, request.loop), (goal, None))
        return _conclude(problem, request, goal, arrival)

    goal = _goal(problem, request, x0, v0)
    return _attempts(request, attempt, goal, jnp.array(True), lambda fn: fn)


def _stages(problem: Problem, loop: Loop) -> tuple[Callable, Callable, Callable, Callable]:
    """The loop over rows of (goal, that start's own args)."""
    return (
        lambda row: loop.init(with_args(problem, row[1]), row[0]),
        lambda row, carry: loop.step(with_args(problem, row[1]), row[0], carry),
        loop.done,
        lambda row, carry: loop.result(with_args(problem, row[1]), row[0], carry),
    )


def run_many(
    shared: tuple[Problem, Loop, int], rows: tuple[Goal, PyTree], active: Array
) -> Arrival:
    """The loop alone, for a chunk of goals."""
    problem, loop, width = shared
    return iterate_each(*_stages(problem, loop), rows, active, width)


def solve_many(shared: tuple[Problem, Request, int], inputs: tuple, active: Array) -> Outcome:
    problem, request, width = shared
    x0s, v0s, sweep = inputs

    def attempt(goals: Goal, active: Array) -> Outcome:
        def conclude(row: tuple) -> Outcome:
            return _conclude(with_args(problem, row[0]), request, *row[1:])

        arrivals = run_many((problem, request.loop, width), (goals, sweep), active)
        return each(conclude, (sweep, goals, arrivals), active, width)

    goals = jax.vmap(lambda x0, v0: _goal(problem, request, x0, v0))(x0s, v0s)
    return _attempts(request, attempt, goals, active, jax.vmap)
