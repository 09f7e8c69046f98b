"""Newton's method with a sparse factor, to a stationary point of whatever index.

It needs no modes, so a step costs a fraction of the trust region's. Its steps are cut to a fixed
length and never judged: that lets it cross a fold, where a careful method would stop.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhisd.jacobians.sparse import seeds, solve_and_count
from jaxhisd.jacobians.split import precision
from jaxhisd.linalg.vectors import eps, norm
from jaxhisd.parallel.deadline import is_past
from jaxhisd.search.verdict import End
from jaxhisd.systems.problem import Local, Problem
from jaxhisd.systems.stencil import Stencil

_MOST_STEPS = 30  # a leap that arrives takes about a dozen


class Landing(NamedTuple):
    end: End
    arrived: Array
    index: Array  # type: ignore[assignment]


class _Carry(NamedTuple):
    x: Array
    distance: Array
    before: Array
    index: Array  # type: ignore[assignment]
    steps: Array


def leap(problem: Problem, deadline: Any, x0: Array, longest: Array) -> Landing:
    """From x0, in steps of at most `longest`. The index is the factor's, and not yet a verdict."""
    pattern, length = problem.scales.pattern, problem.scales.length

    def step(last: _Carry) -> _Carry:
        here = Local(problem, last.x)
        stencil = Stencil(here)
        given = stencil.curvature(seeds(pattern, x0)), stencil.border(here.frozen), here.force
        dx, index = solve_and_count(pattern, *given)
        distance = norm(dx)
        x = problem.retract(last.x + dx * jnp.minimum(1, longest / distance))
        return _Carry(x, distance, last.distance, index, last.steps + 1)

    def arrived(last: _Carry) -> Array:
        # Convergence is quadratic, so the step just taken has left much less than its own length.
        left = last.distance * jnp.minimum(last.distance / last.before, 1) ** 2
        close = last.distance <= eps(x0) ** (1 / 3) * length
        return close & (jnp.nan_to_num(left) <= precision(x0) * length)

    def going(last: _Carry) -> Array:
        spent = (last.steps >= _MOST_STEPS) | is_past(deadline, last.steps)
        return ~(arrived(last) | spent | jnp.isnan(last.distance))

    far, none = jnp.full((), jnp.inf, x0.dtype), jnp.int32(0)
    last = jax.lax.while_loop(going, step, _Carry(problem.retract(x0), far, far, none, none))
    return Landing(End(problem.wrap(last.x), last.x - x0, x0[None][:0]), arrived(last), last.index)
