"""Parts from which derivative rules are made. Each is linear, so reverse mode can transpose it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxhisd.linalg.vectors import dot


def perturbed(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree, Callable]:
    """The leaves that change, their tangents, and the way from such leaves back to the whole.

    Equinox gives None for a tangent that is zero.
    """

    def changes(primal: Any, tangent: Any) -> bool:
        return tangent is not None and eqx.is_inexact_array(primal)

    mask = jax.tree.map(changes, primals, tangents)
    moving, rest = eqx.partition(primals, mask)
    kept = jax.tree.map(lambda changing, tangent: tangent if changing else None, mask, tangents)
    return moving, kept, lambda moving: eqx.combine(moving, rest)


def contracted(rows: PyTree, tangents: PyTree) -> Array:
    """A Jacobian times the tangents. Each of its leaves has a leading axis of outputs."""
    pairs = zip(jax.tree.leaves(rows), jax.tree.leaves(tangents), strict=True)
    first, *others = (dot(a.reshape(len(a), t.size), t.ravel()).real for a, t in pairs)
    return sum(others, first)


def gated(wanted: Array, tangents: PyTree) -> PyTree:
    """Zero unless wanted. In reverse mode this stops a NaN that arises further on."""
    return jax.tree.map(lambda t: jnp.where(wanted, t, 0), tangents)


def undefined(where: Array | bool, tangents: PyTree, like: Array) -> Array:
    """The tangent of a result that has no derivative `where`: NaN there, and otherwise zero.

    In reverse mode it spoils the gradient only if the result is used, so one can be masked out.
    """
    total = sum((t.sum().real for t in jax.tree.leaves(tangents)), jnp.zeros(()))

    def forward(_: Any, t: Array) -> Array:
        return jnp.where(where, jnp.nan, jnp.zeros_like(t))

    def backward(_: Any, used: Array) -> Array:
        return jnp.where(where & (used != 0), jnp.nan, jnp.zeros_like(used))

    # JAX's one primitive that takes its transpose as a function, and has a rule for `vmap`.
    spread = jnp.broadcast_to(total.astype(like.dtype), like.shape)
    return jax.lax.custom_linear_solve(lambda t: t, spread, forward, backward)
