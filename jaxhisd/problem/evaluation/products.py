"""Jacobian products for any function that `jax.grad` accepts.

JAX's forward mode refuses a `custom_vjp`, and with it a default diffrax solve. An energy also
needs a second derivative, which a rule that calls out of JAX does not have.
"""

import enum
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxhisd.linalg.tangents import contracted, perturbed
from jaxhisd.linalg.vectors import central_difference, norm
from jaxhisd.problem.evaluation.settings import own_settings

MOST_ROWS = 1000  # of a Jacobian that is formed so that a derivative can be taken


class DiffMode(enum.Enum):
    """A system takes the first of these that works. The last serves only derivatives."""

    FORWARD = enum.auto()
    TRANSPOSED = enum.auto()  # reverse mode twice, which is as exact
    DIFFERENCES = enum.auto()
    ONE_BY_ONE = enum.auto()  # differences, of a function that `vmap` refuses
    MATRIX = enum.auto()  # unlike a difference, a product with it can be transposed

    @property
    def exact(self) -> bool:
        return self in (DiffMode.FORWARD, DiffMode.TRANSPOSED)

    def batched(self, fn: Callable) -> Callable:
        """fn of arrays, in a form that `vmap` takes."""
        return jax.custom_batching.sequential_vmap(fn) if self is DiffMode.ONE_BY_ONE else fn


def with_products(
    mode: DiffMode,
    evaluate: Callable,
    energy: Callable | None,
    x: Array,
    numbers: PyTree,
    spacing: Any,
) -> tuple[Array, Array]:
    """`evaluate(x, numbers)`, an energy and a force, of which forward mode accepts the force."""
    evaluate = mode.batched(evaluate)

    def force(inputs: tuple) -> Array:
        return evaluate(*inputs)[1]

    @eqx.filter_custom_jvp
    def ruled(inputs: tuple, spacing: Array) -> tuple[Array, Array]:
        return evaluate(*inputs)

    @ruled.def_jvp
    @own_settings()
    def rule(primals: tuple, tangents: tuple) -> tuple:
        inputs, spacing = primals
        moving, changes, restored = perturbed(inputs, tangents[0])
        value, result = ruled(inputs, spacing)
        if not jax.tree.leaves(changes):
            change = jnp.zeros_like(result)
        elif mode is DiffMode.TRANSPOSED:
            pull = jax.vjp(lambda moving: force(restored(moving)), moving)[1]
            [change] = jax.vjp(pull, jnp.zeros_like(result))[1]((changes,))
        elif mode is not DiffMode.MATRIX:
            change = _difference(force, inputs, changes, spacing)
        elif energy is None:
            pull = jax.vjp(lambda moving: force(restored(moving)), moving)[1]
            [rows] = jax.lax.map(pull, jnp.eye(len(result), dtype=result.dtype))
            change = contracted(rows, changes)
        else:
            change = -contracted(_mixed_hessian(energy, inputs, changes, spacing), changes)
        return (value, result), (jnp.zeros_like(value), change)

    return ruled((x, numbers), jnp.asarray(jnp.nan if spacing is None else spacing, x.dtype))


def _difference(force: Callable, inputs: tuple, changes: tuple, spacing: Array) -> Array:
    (x, numbers), (v, others) = inputs, changes
    if jax.tree.leaves(others):
        raise TypeError(
            f"This function has only reverse-mode derivatives, so beyond {MOST_ROWS} unknowns the "
            "result cannot be differentiated in args. Give it a forward rule, such as "
            "jax.custom_jvp or diffrax.DirectAdjoint()."
        )
    size = norm(v / spacing)
    step = v / jnp.where(size > 0, size, 1)
    return size * central_difference(lambda y: force((y, numbers)), x, step, 1)


def _mixed_hessian(energy: Callable, inputs: tuple, changes: tuple, spacing: Array) -> PyTree:
    """Row i is how the gradient in all that changes varies with x[i]."""
    x, numbers = inputs

    def gradient(y: Array) -> PyTree:
        moving, _, restored = perturbed((y, numbers), changes)
        return jax.grad(lambda moving: energy(*restored(moving)))(moving)

    def row(step: Array) -> PyTree:
        return central_difference(gradient, x, step / step.sum(), step.sum())

    return jax.lax.map(row, jnp.eye(len(x), dtype=x.dtype) * spacing)
