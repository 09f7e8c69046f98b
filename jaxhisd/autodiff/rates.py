"""How the point of a zero force, and the eigenvalues there, answer a change in the system.

`at` is a pair of the problem's changing numbers and x, and `changes` holds their tangents.
`bound(numbers)` is the whole problem.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxhisd.linalg.operator import products
from jaxhisd.linalg.solve import solve_linear
from jaxhisd.linalg.tangents import contracted, undefined
from jaxhisd.linalg.vectors import dot, full_precision, norm, orthonormalise, scatter, unit, without
from jaxhisd.problem.evaluation.products import DiffMode
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem

_MOST_FIELD = 500  # unknowns, up to which a field's left eigenvectors are computed
Bound = Callable[[PyTree], Problem]


def onto_space(bound: Bound, at: tuple, changes: tuple) -> Array:
    """The change in the point of the space beside x. The space itself may move."""

    def onto(numbers: PyTree, x: Array) -> Array:
        return bound(numbers).with_scales(invariants=None).retract(x)

    return jax.jvp(onto, at, changes)[1]


def shift(
    bound: Bound, at: tuple, changes: tuple, modes: Array, index: Array, nullity: Array
) -> Array:
    """How x must move to stay a zero, given how it moves across its invariants."""
    here, across = Local(bound(at[0]), at[1]), onto_space(bound, at, changes)
    a, rank = here.operator, jnp.arange(len(modes)) - index
    push = jax.jvp(lambda numbers, x: bound(numbers).force(x), at, (changes[0], across))[1]
    # An energy's zero modes are left out; a field's get the least-squares answer.
    null = orthonormalise(unit(modes) * ((rank >= 0) & (rank < nullity) & a.symmetric)[:, None], 0)
    return across + response(here, push, null, not a.symmetric and nullity > 0)


def response(here: Local, push: Array, null: Array, singular: Array | bool = False) -> Array:
    """The move that cancels a force, leaving out the orthonormal or zero rows of `null`."""
    a = here.aided_operator()
    size = norm(jax.lax.stop_gradient(a.apply(unit(a.project(scatter(push.shape, push.dtype))))))

    def inside(v: Array) -> Array:
        return without(null, a.project(v))

    def apply(v: Array) -> Array:
        return inside(a.apply(inside(v))) + jnp.where(size > 0, size, 1) * (v - inside(v))

    def precondition(r: Array) -> Array:
        return inside((a.precondition or here.precondition)(inside(r))) + r - inside(r)

    along = solve_linear(
        apply,
        inside(push),
        symmetric=a.symmetric,
        precondition=a.precondition and precondition,
        singular=singular,
    )
    return inside(along)


def energy_rate(bound: Bound, at: tuple, changes: tuple) -> Array:
    """Through the gradient, which every energy has."""
    system, dtype = bound(at[0]).system, at[1].dtype
    if system.on_host or not system.has_energy:
        return jnp.zeros((), dtype)
    slopes = jax.jacrev(lambda at: bound(at[0]).energy(at[1])[None])(at)
    return contracted(slopes, changes)[0].astype(dtype)


def eigenvalue_rates(bound: Bound, at: tuple, changes: tuple, values: Array, modes: Array) -> Array:
    """The change in the simple eigenvalues `values`, whose `modes` are rows."""
    system, x = bound(at[0]).system, at[1]

    def local(at: tuple) -> Local:
        return Local(bound(at[0]), at[1])

    def rates_of(fn: Callable) -> Array:
        if system.mode is DiffMode.FORWARD:
            return jax.jvp(fn, (at,), (changes,))[1]
        return contracted(jax.jacrev(fn)(at), changes)

    def quotients(at: tuple) -> Array:
        moved = local(at)
        bends = jax.vmap(lambda v: dot(v, moved.curvature(v)))(jax.vmap(moved.project)(modes))
        if moved.problem.mass is None:
            return bends
        rows = jax.vmap(lambda v: moved.problem.tangent(moved.x, v))(modes)
        squares = jnp.sum(rows * moved.problem.mass.times(rows), axis=1)
        return bends / jnp.where(squares > 0, squares, 1)

    def matrix(at: tuple) -> Array:
        moved, identity = local(at), jnp.eye(len(x), dtype=x.dtype)
        return products(lambda v: moved.curvature(moved.project(v)), identity).T

    if system.is_gradient and system.mode.exact:
        rates = rates_of(quotients).astype(values.dtype)
        return jnp.pad(rates, (0, len(values) - len(rates)))
    if system.is_gradient or system.mode is not DiffMode.FORWARD or len(x) > _MOST_FIELD:
        return undefined(True, changes, values)
    # Only the first derivative is given, so no eigenvector is ever differentiated.
    found, right = jnp.linalg.eig(jax.lax.stop_gradient(matrix(at)))
    with full_precision():
        left = jnp.linalg.inv(right)
    rates = jnp.sum(dot(left, rates_of(matrix).astype(left.dtype)) * right.T, axis=1)
    nearest = jnp.argmin(jnp.abs(jnp.nan_to_num(values)[:, None] - found), axis=1)
    return rates[nearest]
