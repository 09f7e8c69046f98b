"""How the point of a zero force, and the eigenvalues there, answer a change in the system."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxhisd.linalg.operator import products
from jaxhisd.linalg.solve import solve_linear
from jaxhisd.linalg.tangents import contracted, undefined
from jaxhisd.linalg.vectors import dot, full_precision, norm, scatter, unit, without
from jaxhisd.systems.problem import Local
from jaxhisd.systems.products import Way

_MOST_FIELD = 500  # unknowns, up to which a field's left eigenvectors are computed


def shift(here: Local, push: Array, null: Array, singular: Array | bool) -> Array:
    """A⁻¹ push on the directions that count. The orthonormal `null` rows are not among them."""
    a = here.operator
    size = norm(jax.lax.stop_gradient(a.apply(unit(a.project(scatter(push.shape, push.dtype))))))

    def inside(v: Array) -> Array:
        return without(null, a.project(v))

    def apply(v: Array) -> Array:
        return inside(a.apply(inside(v))) + jnp.where(size > 0, size, 1) * (v - inside(v))

    def precondition(r: Array) -> Array:
        return inside(here.precondition(inside(r))) + r - inside(r)

    smooth = a.precondition and precondition
    return inside(
        solve_linear(
            apply, inside(push), symmetric=a.symmetric, precondition=smooth, singular=singular
        )
    )


def eigenvalue_rates(
    local: Callable[[PyTree], Local], at: PyTree, changes: PyTree, values: Array, modes: Array
) -> Array:
    """The change in the simple eigenvalues `values` of `local(at)`, whose `modes` are rows."""
    here = local(at)
    system = here.problem.system

    def rates_of(fn: Callable) -> Array:
        if system.way is Way.FORWARD:
            return jax.jvp(fn, (at,), (changes,))[1]
        return contracted(jax.jacrev(fn)(at), changes)

    def quotients(at: PyTree) -> Array:
        moved = local(at)
        return jax.vmap(lambda v: dot(v, moved.curvature(v)))(jax.vmap(moved.project)(modes))

    def matrix(at: PyTree) -> Array:
        moved, identity = local(at), jnp.eye(len(here.x), dtype=here.x.dtype)
        return products(lambda v: moved.curvature(moved.project(v)), identity).T

    if system.is_gradient and system.way.exact:
        rates = rates_of(quotients).astype(values.dtype)
        return jnp.pad(rates, (0, len(values) - len(rates)))
    if system.is_gradient or system.way is not Way.FORWARD or len(here.x) > _MOST_FIELD:
        return undefined(True, changes, values)
    # Only the first derivative is given, so no eigenvector is ever differentiated.
    found, right = jnp.linalg.eig(jax.lax.stop_gradient(matrix(at)))
    with full_precision():
        left = jnp.linalg.inv(right)
    rates = jnp.sum(dot(left, rates_of(matrix).astype(left.dtype)) * right.T, axis=1)
    nearest = jnp.argmin(jnp.abs(jnp.nan_to_num(values)[:, None] - found), axis=1)
    return rates[nearest]
