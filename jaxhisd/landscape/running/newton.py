"""Damped Newton steps, to a stationary point of whatever index.

They need a factor but no modes, so each costs a fraction of the trust region's. They are cut to a
fixed length and never judged: that lets them cross a fold, where a careful method would stop.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

from jaxhisd.arrays import xp
from jaxhisd.curvature.sparse import seeds, solve_and_count
from jaxhisd.curvature.sparse_field import field_solver
from jaxhisd.curvature.split import precision
from jaxhisd.linalg.vectors import dot, eps, norm
from jaxhisd.parallel.deadline import is_past
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.stencil import Stencil
from jaxhisd.search.verdict import End

_SPARSE_STEPS, _DENSE_STEPS = 30, 40  # at most


class NewtonEnd(NamedTuple):
    end: End
    arrived: Array
    index: Array  # type: ignore[assignment]


class Iterate(NamedTuple):
    x: Array
    distance: Array  # the length of the last whole step
    before: Array
    found: Any  # what that step's solve gave beside it
    steps: Array


def converge(
    step: Callable, x0: Array, found: Any, length: Array, most_steps: Any, deadline: Any = None
) -> tuple[Iterate, Array]:
    """Repeat `x, distance, found = step(x)`. Returns the last of them, and whether it arrived."""

    def advance(last: Iterate) -> Iterate:
        x, distance, found = step(last.x)
        return Iterate(x, distance, last.distance, found, last.steps + 1)

    def arrived(last: Iterate) -> Array:
        # Convergence is quadratic, so the step just taken has left much less than its own length.
        left = last.distance * xp.minimum(last.distance / last.before, 1) ** 2
        close = last.distance <= eps(x0) ** (1 / 3) * length
        return close & (xp.nan_to_num(left) <= precision(x0) * length)

    def going(last: Iterate) -> Array:
        spent = (last.steps >= most_steps) | is_past(deadline, last.steps)
        return ~(arrived(last) | spent | xp.isnan(last.distance))

    far = xp.full((), xp.inf, x0.dtype)
    last = xp.while_loop(going, advance, Iterate(x0, far, far, found, xp.int32(0)))
    return last, arrived(last)


def factored_solver(here: Local) -> Callable[[Array], tuple[Array, Array]]:
    """From b to the d with A d = b, and an energy's index. The problem must have a pattern."""
    if not here.problem.system.is_gradient:
        solve = field_solver(here, here.frozen, xp.zeros((), here.x.dtype))
        return lambda b: (solve(b), xp.int32(0))
    pattern, stencil = here.problem.scales.pattern, Stencil(here)
    matrix = stencil.curvature(seeds(pattern, here.x)), stencil.border(here.frozen)
    return functools.partial(solve_and_count, pattern, *matrix)


def _levenberg_marquardt(here: Local, longest: Array) -> tuple[Array, Array]:
    """A step within `longest`, and the distance to a zero. The damping vanishes with the force."""
    matrix, identity = -here.jacobian(), xp.eye(len(here.x), dtype=here.x.dtype)
    unit = here.problem.scales.stiffness  # so that the squares stay in range
    matrix, force = matrix / unit, here.force / unit
    if here.restricted:
        projector = xp.vmap(here.project)(identity)
        matrix = dot(dot(projector, matrix), projector) + identity - projector
    damping = (norm(force) / (2 * longest)) ** 2
    factor = cho_factor(dot(matrix.T, matrix) + damping * identity)
    dx = cho_solve(factor, dot(force, matrix))
    # Where |F| is least but not zero, the step vanishes and leaves the force.
    return dx, xp.maximum(norm(dx), norm(force - dot(matrix, dx)))


def damped_newton(problem: Problem, deadline: Any, x0: Array, longest: Array) -> NewtonEnd:
    """From x0, in steps of at most `longest`. The index is a sparse Hessian's, and else 0."""
    dense = problem.scales.pattern is None

    def step(x: Array) -> tuple[Array, Array, Array]:
        here = Local(problem, x)
        if dense:
            (dx, distance), index = _levenberg_marquardt(here, longest), xp.int32(0)
        else:
            dx, index = factored_solver(here)(here.force)
            distance = norm(dx)
            dx = dx * xp.minimum(1, longest / distance)
        return problem.retract(problem.levelled(x + dx, x0)), distance, index

    start, length = problem.retract(x0), problem.scales.length
    most_steps = _DENSE_STEPS if dense else _SPARSE_STEPS
    last, arrived = converge(step, start, xp.int32(0), length, most_steps, deadline)
    return NewtonEnd(End(problem.wrap(last.x), last.x - x0, x0[None][:0]), arrived, last.found)
