"""The flow in a metric, where a sparse factor is at hand.

On a graded mesh no explicit scheme would arrive. This is the Rosenbrock scheme ROS2 (Verwer, Spee,
Blom and Hundsdorfer, 1999), with H the Hessian, or -J for a field:

    (M + γhH) k₁ = F(x),    (M + γhH) k₂ = F(x + h k₁) - 2 M k₁,    x ← x + h (3 k₁ + k₂) / 2
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature.sparse import seeds, solve_and_count
from jaxhisd.curvature.sparse_field import field_solver
from jaxhisd.dynamics.equations import State
from jaxhisd.dynamics.hole import Hole
from jaxhisd.dynamics.settle import ESCAPED, Rest
from jaxhisd.dynamics.trail import Trail
from jaxhisd.linalg.vectors import dot, eps, norm, tiny
from jaxhisd.parallel.deadline import is_past
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.stencil import Stencil

_GAMMA = 1 + 0.5**0.5
_ERROR = 1e-3  # of the way so far, for the embedded first-order step; the true one is much less
_FIRST_STEP = 0.01  # of the time in which the source's unstable mode grows
_MOST_TRIES = 5000


class _Carry(NamedTuple):
    x: Array
    h: Array
    speed: Array
    peak: Array
    steps: Array
    tries: Array
    hole: Hole
    trail: Trail


def _implicit(here: Local, h: Array) -> tuple[Callable, Callable]:
    """From b to (M + hH)⁻¹b with that matrix's index, where it is known; and the product with M."""
    problem, x = here.problem, here.x
    if not problem.system.is_gradient:  # its force has been divided by the mass
        solve = field_solver(here, None, -1 / h)
        return lambda b: (solve(problem.tangent(x, b)) / h, 0), lambda v: v
    pattern, stencil = problem.scales.pattern, Stencil(here)
    rows, border = seeds(pattern, x), stencil.border(None)
    matrix = jax.vmap(stencil.mass)(rows) + h * stencil.curvature(rows)
    return lambda b: solve_and_count(pattern, matrix, border, problem.tangent(x, b)), stencil.mass


def descend(
    problem: Problem, saves: int, deadline: Any, start: State, source: Array, far: Array
) -> Rest:
    """As `settle` without a frame; `far` is the size of the landscape."""
    x0 = start.x

    def length(v: Array) -> Array:
        return jnp.sqrt(dot(v, problem.user_mass(v)))

    def tolerance(c: _Carry) -> Array:
        return _ERROR * norm(c.x - source)

    def step(c: _Carry) -> _Carry:
        here = Local(problem, c.x)
        solve, mass = _implicit(here, _GAMMA * c.h)
        k1, negatives = solve(here.whole_force)
        stage = problem.retract(c.x + c.h * k1)
        force, energy = problem.evaluate(stage)
        k2, _ = solve(force - 2 * mass(k1))
        x, speed = problem.retract(c.x + c.h * (3 * k1 + k2) / 2), length(k1)
        ratio = c.h * length(k1 + k2) / (2 * _ERROR * length(c.x - source) + tiny(x))
        ratio = jnp.maximum(ratio, c.hole.excess(c.x, x, tolerance(c)) ** 2)
        midway = jnp.isfinite(energy) & jnp.isfinite(force).all()
        landed = jnp.isfinite(problem.unconstrained(x)[1])
        hole = c.hole.after(x, landed).after(stage, midway)
        ratio = jnp.where(midway & landed, ratio, jnp.nan)
        # A step so long that the matrix is indefinite would climb back to a saddle.
        ratio = jnp.where(jnp.isfinite(ratio) & (negatives == 0), ratio, 1 / _ERROR)
        moved = c._replace(x=x, speed=speed, peak=jnp.maximum(c.peak, speed), steps=c.steps + 1)
        h = c.h * jnp.clip(0.8 / jnp.sqrt(ratio), 0.1, 4)
        new = xp.choose(ratio <= 1, moved, c)
        return new._replace(h=h, tries=c.tries + 1, hole=hole, trail=c.trail.visiting(new.x))

    def at_rest(c: _Carry) -> Array:
        coarse = jnp.maximum(eps(x0) ** 0.45, jnp.sqrt(problem.scales.relative_noise))
        return (c.steps > 0) & (c.speed <= coarse * c.peak)

    def going(c: _Carry) -> Array:
        spent = (c.tries >= _MOST_TRIES) | is_past(deadline, c.tries)
        near = norm(c.x - source) < ESCAPED * far
        return ~at_rest(c) & near & ~spent & ~c.hole.blocks(c.x, source)

    x, zero, count = problem.retract(x0), jnp.zeros((), x0.dtype), jnp.int32(0)
    h = _FIRST_STEP * length(x - source) ** 2 / jnp.abs(dot(x - source, problem.force(x)))
    first = _Carry(x, h, zero, zero, count, count, Hole.none(x), Trail.starting(x, saves))
    end = jax.lax.while_loop(going, step, first)
    blocked = ~at_rest(end) & end.hole.blocks(end.x, source, tolerance(end))
    return Rest(end.x, at_rest(end), blocked | jnp.isnan(h), end.trail)
