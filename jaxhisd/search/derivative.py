"""Derivatives of a stationary point, from F(x, args) = 0 and not from the steps that found it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxhisd.linalg.solve import solve_least_squares
from jaxhisd.linalg.vectors import dot, norm, orthonormalise, scatter, unit, without
from jaxhisd.measure.totals import held_change
from jaxhisd.search.verdict import Verdict
from jaxhisd.systems.closures import filled
from jaxhisd.systems.problem import Local, Problem


@eqx.filter_custom_jvp
def attach(problem: Problem, start: Array, x: Array, verdict: Verdict) -> tuple[Array, Array]:
    """x and the eigenvalues unchanged, but now functions of the problem's numbers and the start."""
    return x, verdict.eigenvalues


@attach.def_jvp
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    problem, start, _, verdict = primals
    x, values = attach(*primals)
    numbers, rest = eqx.partition(problem, eqx.is_inexact_array)
    changes, here = filled(numbers, tangents[0]), Local(problem, x)

    def bound(numbers: PyTree) -> Problem:
        return eqx.combine(numbers, rest)

    # The start matters only through the totals that it sets.
    dx = held_change(bound, numbers, changes, x, start, filled(start, tangents[1]))
    push = jax.jvp(lambda numbers, x: bound(numbers).force(x), (numbers, x), (changes, dx))[1]
    dx += _newton(here, verdict, here.project(push))
    dvalues = jnp.zeros_like(values)
    if problem.system.is_gradient:

        def quotients(numbers: PyTree, x: Array) -> Array:
            moved = Local(bound(numbers), x)
            modes = jax.vmap(moved.project)(problem.from_user(verdict.directions))
            return jax.vmap(lambda v: dot(v, moved.curvature(v)))(modes)

        rates = jax.jvp(quotients, (numbers, x), (changes, dx))[1]
        dvalues = dvalues.at[: len(rates)].set(rates)
    return (x, values), (dx, dvalues)


def _newton(here: Local, verdict: Verdict, push: Array) -> Array:
    """A⁻¹ push on the directions that count. An energy's zero modes are not among them."""
    a, rank = here.operator, jnp.arange(len(verdict.directions)) - verdict.index
    null = (rank >= 0) & (rank < verdict.nullity) & a.symmetric
    rows = orthonormalise(unit(here.problem.from_user(verdict.directions)) * null[:, None], 0)
    size = norm(jax.lax.stop_gradient(a.apply(unit(a.project(scatter(push.shape, push.dtype))))))

    def inside(v: Array) -> Array:
        return without(rows, a.project(v))

    def apply(v: Array) -> Array:
        return inside(a.apply(inside(v))) + jnp.where(size > 0, size, 1) * (v - inside(v))

    def precondition(r: Array) -> Array:
        return inside(here.precondition(inside(r))) + r - inside(r)

    singular = (verdict.nullity > 0) & (not a.symmetric)
    smooth = a.precondition and precondition
    return inside(solve_least_squares(apply, inside(push), singular, a.symmetric, smooth))
