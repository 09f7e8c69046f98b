"""Ordered Schur vectors of many small matrices at once, for the steps of a field on a GPU.

Neither `eig` nor `qr` takes a batch there, but `solve` does. So Rayleigh quotient iteration with
deflation finds the eigenvalues, and inverse iteration then gives their vectors in order.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.linalg.operator import ROUNDINGS
from jaxhisd.linalg.vectors import dot, eps, jitter

_MOST_ITERATIONS = 40  # for one eigenvalue; about six are usual
_ACCURACY = 0.01  # of the least eigenvalue: what may be left below the diagonal blocks
_LANES = 4  # for each row, from which the host would take longer than these solves

Decomposition = Callable[[Array], tuple[Array, Array]]


def batching(exact: Decomposition) -> Decomposition:
    """`exact`, except that `vmap` over many matrices uses it only where the iteration fails."""
    decomposition = jax.custom_batching.custom_vmap(exact)

    @decomposition.def_vmap
    def many(lanes: int, _: list, matrices: Array) -> tuple:
        if lanes < _LANES * matrices.shape[-1]:
            return jax.vmap(exact)(matrices), (True, True)
        results, accurate = jax.vmap(by_iteration)(matrices)
        results = jax.lax.cond(accurate.all(), lambda: results, lambda: jax.vmap(exact)(matrices))
        return results, (True, True)

    return decomposition


def by_iteration(matrix: Array) -> tuple[tuple[Array, Array], Array]:
    """Eigenvalues by ascending real part and Schur vectors in rows; and whether they are accurate.

    The entries must be of order one at most.
    """
    values = _eigenvalues(matrix.astype(np.result_type(matrix.dtype, np.complex64)))
    values = values[jnp.argsort(values.real)]
    starts = jitter(matrix.shape, matrix.dtype).astype(values.dtype)
    vectors = jax.vmap(_inverse_step, (None, 0, 0))(matrix, values, starts)
    basis = _real_basis(jax.vmap(_inverse_step, (None, 0, 0))(matrix, values, vectors))

    allowed = _ACCURACY * jnp.min(jnp.abs(values))
    real = jnp.abs(values.imag) <= eps(matrix) ** 0.5 * jnp.abs(values)
    values = jnp.where(real, values.real, values)
    pairs = (values.imag[1:] != 0) & (jnp.abs(values[1:] - values[:-1].conj()) <= allowed)
    triangle = dot(dot(basis, matrix), basis.T)
    below = jnp.where(jnp.diag(pairs, -1), 0, jnp.tril(triangle, -1))
    accurate = jnp.all(jnp.abs(below) + eps(matrix) <= allowed) & jnp.isfinite(basis).all()
    # An idle lane holds a zero matrix, for which any basis is right.
    return (values, basis), accurate | ~matrix.any()


def _inverse_step(matrix: Array, shift: Array, v: Array) -> Array:
    nudge = ROUNDINGS * eps(v.real) * (jnp.abs(shift) + eps(v.real))  # so that no pivot is zero
    v = jnp.linalg.solve(matrix - (shift + 1j * nudge) * jnp.eye(len(v), dtype=v.dtype), v)
    return _unit(v / jnp.max(jnp.abs(v)))


def _unit(v: Array) -> Array:
    return v / jnp.linalg.norm(v)


def _eigenvalues(matrix: Array) -> Array:
    """Each is found in the complement of the Schur vectors before it."""
    n, real = len(matrix), matrix.real
    identity, far = jnp.eye(n, dtype=matrix.dtype), 2 * jnp.linalg.norm(matrix) + 1
    starts = jitter(real.shape, real.dtype, 1) + 1j * jitter(real.shape, real.dtype, 2)

    def next_value(projector: Array, start: Array) -> tuple[Array, Array]:
        deflated = dot(dot(projector, matrix), projector) + far * (identity - projector)

        def quotient(v: Array) -> Array:
            return dot(v.conj(), dot(deflated, v))

        def going(carry: tuple[Array, Array]) -> Array:
            v, count = carry
            residual = jnp.linalg.norm(dot(deflated, v) - quotient(v) * v)
            return (residual > ROUNDINGS * eps(real) * far) & (count < _MOST_ITERATIONS)

        def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            v, count = carry
            return _unit(dot(projector, _inverse_step(deflated, quotient(v), v))), count + 1

        v = jax.lax.while_loop(going, improve, (_unit(dot(projector, start)), jnp.int32(0)))[0]
        return projector - jnp.outer(v, v.conj()), quotient(v)

    return jax.lax.scan(next_value, identity, starts)[1]


def _real_basis(vectors: Array) -> Array:
    """Gram-Schmidt on the real or the imaginary part of each row, whichever adds more."""

    def add(projector: Array, vector: Array) -> tuple[Array, Array]:
        parts = dot(dot(jnp.stack([vector.real, vector.imag]), projector), projector)
        row = _unit(parts[jnp.argmax(jnp.linalg.norm(parts, axis=1))])
        return projector - jnp.outer(row, row), row

    return jax.lax.scan(add, jnp.eye(len(vectors), dtype=vectors.real.dtype), vectors)[1]
