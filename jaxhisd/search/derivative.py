"""Derivatives of a stationary point, from F(x, args) = 0 and not from the steps that found it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxhisd.dynamics.frame import filled, solve_linear
from jaxhisd.linalg.vectors import dot, norm, scatter, unit, without
from jaxhisd.search.krylov import truncated_cg
from jaxhisd.systems.problem import Local, Problem


@eqx.filter_custom_jvp
def attach(problem: Problem, x: Array, values: Array, basis: Array) -> tuple[Array, Array]:
    """x and the eigenvalues unchanged, but now functions of the problem's numbers."""
    return x, values


@attach.def_jvp
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    problem, _, _, basis = primals
    x, values = attach(*primals)
    numbers, rest = eqx.partition(problem, eqx.is_inexact_array)
    changes = filled(numbers, tangents[0])
    here = Local(problem, x)

    def force(numbers: PyTree) -> Array:
        return here.project(eqx.combine(numbers, rest).force(x))

    dx = _newton(here, values, basis, jax.jvp(force, (numbers,), (changes,))[1])
    dvalues = jnp.zeros_like(values)
    if problem.system.is_gradient:

        def quotients(numbers: PyTree, x: Array) -> Array:
            moved = Local(eqx.combine(numbers, rest), x)
            return jax.vmap(lambda v: dot(v, moved.curvature(moved.project(v))))(basis)

        rates = jax.jvp(quotients, (numbers, x), (changes, dx))[1]
        dvalues = dvalues.at[: len(basis)].set(rates)
    return (x, values), (dx, dvalues)


def _newton(here: Local, values: Array, basis: Array, push: Array) -> Array:
    """A⁻¹ push on the directions that count."""
    size = norm(
        jax.lax.stop_gradient(here.curvature(unit(here.project(scatter(push.shape, push.dtype)))))
    )

    def operator(v: Array) -> Array:
        inside = here.project(v)
        return here.curvature(inside) + size * (v - inside)

    if len(basis) == len(push) or not here.problem.system.is_gradient:
        return solve_linear(operator, push)
    # With the unstable modes taken out, what remains suits preconditioned conjugate gradients.
    known = jnp.isfinite(values[: len(basis)])
    values = jnp.where(known, values[: len(basis)], size)
    rows = basis * known[:, None]
    null = jnp.abs(values) <= here.problem.resolution(push) ** 0.5 * jnp.max(
        jnp.abs(values) * known
    )

    def solve(_: object, b: Array) -> Array:
        def refine(_: Array, d: Array) -> Array:
            r = here.project(b - operator(d))
            others, _ = truncated_cg(
                lambda v: without(rows, here.curvature(v)),
                lambda r: without(rows, here.precondition(r)),
                without(rows, r),
                1e12 * norm(r) / size,
                1e-4,
            )
            return d + others + dot(jnp.where(null, 0, dot(rows, r) / values), rows)

        return jax.lax.fori_loop(0, 4, refine, jnp.zeros_like(b))

    return jax.lax.custom_linear_solve(operator, push, solve, symmetric=True)
