"""The most unstable modes at a point, as eigenpairs of the curvature A = -J."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.linalg.vectors import dot, scatter, tiny
from jaxhisd.parallel.batch import on_cpu
from jaxhisd.systems.problem import Local, Problem


class Modes(NamedTuple):
    """m modes by ascending real part. Those from `count` on are padding or rough guesses."""

    values: Array  # (m,), complex for a field
    basis: Array  # (m, N) orthonormal rows: eigenvectors, or Schur vectors for a field
    matrix: Array  # (m, m): A in that basis
    count: Array  # type: ignore[assignment]
    scale: Array  # the largest |eigenvalue| of all, roughly
    # Only where the modes are found iteratively:
    images: Array | None = None  # (m, N): A times the basis
    residuals: Array | None = None
    stiffest: Array | None = None  # (N,): the power iterate behind `scale`
    converged: Array | None = None

    @property
    def valid(self) -> Array:
        return jnp.arange(len(self.values)) < self.count

    @property
    def errors(self) -> Array | float:
        return 0.0 if self.residuals is None else self.residuals


def prefers_dense(problem: Problem) -> bool:
    """Whether to form the matrix. A field's spectrum is the harder one to find iteratively."""
    if problem.is_black_box and problem.system.is_gradient:
        return problem.layout.size <= 16  # each column costs two calls
    return problem.layout.size <= (300 if problem.system.is_gradient else 500)


def no_modes(problem: Problem, x: Array, block: int | None, guess: Array | None = None) -> Modes:
    """Where an eigensolver starts: `block` modes, or with None the dense spectrum."""
    m = len(x) if block is None else block
    kind = x.dtype if problem.system.is_gradient else np.result_type(x.dtype, np.complex64)
    zero = jnp.zeros((), x.dtype)
    basis = jnp.zeros((m, len(x)), x.dtype)
    if block is not None and guess is not None:
        basis = basis.at[: len(guess)].set(guess[:m])
    modes = Modes(jnp.zeros(m, kind), basis, jnp.zeros((m, m), x.dtype), jnp.int32(0), zero)
    if block is None:
        return modes
    return modes._replace(
        images=basis,
        residuals=jnp.zeros(m, x.dtype),
        stiffest=scatter(x.shape, x.dtype, 1),
        converged=jnp.array(False),
    )


def decompose(matrix: Array, symmetric: bool, excluded: Array | None = None) -> tuple[Array, Array]:
    """Sorted eigenvalues and an orthonormal basis, in rows, whose leading spans are invariant.

    The directions that the projector `excluded` keeps are sorted last.
    """
    size = jnp.max(jnp.abs(matrix))
    broken = ~jnp.isfinite(size)
    size = jnp.maximum(size, tiny(matrix))
    matrix = jnp.where(broken, 0, matrix / size)  # LAPACK dislikes NaN and extreme magnitudes
    if excluded is not None:
        matrix += (1 + 2 * jnp.max(jnp.sum(jnp.abs(matrix), axis=1))) * excluded
    if symmetric:
        values, vectors = jnp.linalg.eigh(matrix)
    else:
        # schur would be the natural call, but it does not lower to CUDA.
        values, vectors = jnp.linalg.eig(matrix)
        order = jnp.lexsort((jnp.abs(values.imag), values.real))
        values, vectors = values[order], vectors[:, order]
        vectors = jnp.linalg.qr(jnp.where(values.imag < 0, vectors.imag, vectors.real))[0]
    return values * jnp.where(broken, jnp.nan, size), vectors.T


def dense_matrix(here: Local) -> tuple[Array, Array | None]:
    """A, and the projector onto the directions that do not count."""
    identity = jnp.eye(len(here.x), dtype=here.x.dtype)
    # Groups of columns keep the intermediate arrays of a mid-sized system in the cache.
    group = len(identity) if len(identity) <= 48 or not on_cpu() else _divisor(len(identity))
    products = jax.vmap(here.jvp)
    if group == len(identity):
        matrix = -products(identity).T
    else:
        rows = jax.lax.map(products, identity.reshape(-1, group, len(identity)))
        matrix = -rows.reshape(identity.shape).T
    if not here.restricted:
        return matrix, None
    projector = jax.vmap(here.project)(identity)
    return dot(dot(projector, matrix), projector), identity - projector


def _divisor(size: int) -> int:
    """A group size that leaves no remainder, which would compile the product twice."""
    return next((n for n in range(24, 3, -1) if size % n == 0), size)


def dense_modes(here: Local) -> Modes:
    symmetric = here.problem.system.is_gradient
    matrix, excluded = dense_matrix(here)
    values, basis = decompose(matrix, symmetric, excluded)
    count = jnp.asarray(here.freedom, jnp.int32)
    valid = jnp.arange(len(values)) < count
    scale = jnp.max(jnp.where(valid, jnp.abs(values), 0))
    reduced = jnp.diag(values) if symmetric else dot(dot(basis, matrix), basis.T)
    return Modes(values, basis, reduced, count, scale)
