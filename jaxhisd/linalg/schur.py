"""Ordered Schur vectors of many small matrices at once, for the steps of a field on a GPU.

cuSOLVER's `eig` takes no batch, and the host's takes far longer than the rest of a step. So the
shifted QR algorithm gives a complex Schur form, whose eigenvectors are then put in order.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.lanes import each
from jaxhisd.linalg.operator import ROUNDINGS
from jaxhisd.linalg.vectors import dot, eps, norm, tiny, unit

_MOST_SWEEPS = 12  # for each eigenvalue; three are usual
_EXCEPTIONAL = 6  # sweeps, after which an arbitrary shift breaks any cycle
_UNROLLED = 4  # rows, up to which the loops over them are unrolled, and so fused
_ACCURACY = 0.01  # of the least eigenvalue: what may be left below the diagonal blocks
_LANES = 64  # matrices that the host decomposes at a time, in about 5 µs each

Decomposition = Callable[[Array], tuple[Array, Array]]


def batching(exact: Decomposition) -> Decomposition:
    """`exact`, except that `vmap` over many matrices uses it only where the iteration fails."""
    decomposition = jax.custom_batching.custom_vmap(exact)

    @decomposition.def_vmap
    def many(lanes: int, _: list, matrices: Array) -> tuple:
        if lanes <= _LANES:
            return jax.vmap(exact)(matrices), (True, True)
        results, accurate = jax.vmap(by_iteration)(matrices)
        again = each(exact, matrices, ~accurate, _LANES)
        return xp.choose(accurate, results, again), (True, True)

    return decomposition


def by_iteration(matrix: Array) -> tuple[tuple[Array, Array], Array]:
    """Eigenvalues by ascending real part and Schur vectors in rows; and whether they are accurate.

    The entries must be of order one at most.
    """
    t, q = _complex_schur(matrix.astype(np.result_type(matrix.dtype, np.complex64)))
    order = _by_real_part(jnp.diagonal(t))
    values, vectors = jnp.diagonal(t)[order], dot(q, _eigenvectors(t)).T[order]
    basis = _real_basis(vectors)

    allowed = _ACCURACY * jnp.min(jnp.abs(values))
    real = jnp.abs(values.imag) <= eps(matrix) ** 0.5 * jnp.abs(values)
    values = jnp.where(real, values.real, values)
    pairs = (values.imag[1:] != 0) & (jnp.abs(values[1:] - values[:-1].conj()) <= allowed)
    triangle = dot(dot(basis, matrix), basis.T)
    below = jnp.where(jnp.diag(pairs, -1), 0, jnp.tril(triangle, -1))
    traces = jnp.cumsum(jnp.diagonal(triangle) - values.real)[:, None]  # of the leading blocks
    errors = jnp.abs(below) + jnp.where(jnp.append(pairs, False)[:, None], 0, jnp.abs(traces))
    skew = jnp.abs(dot(basis, basis.T) - jnp.eye(len(basis)))
    accurate = jnp.all(errors + eps(matrix) <= allowed) & jnp.all(skew < eps(matrix) ** 0.5)
    # An idle lane holds a zero matrix, for which any basis is right.
    return (values, basis), accurate | ~matrix.any()


def _by_real_part(values: Array) -> Array:
    """A conjugate pair stays together, though rounding may put a third value between them."""
    partners = values[jnp.argmin(_square(values[:, None] - values.conj()), axis=1)]
    return jnp.lexsort((jnp.abs(values.imag - partners.imag), values.real + partners.real))


def _complex_schur(matrix: Array) -> tuple[Array, Array]:
    """T and Q of A = Q T Qᴴ. Each matrix of a batch deflates at its own pace, in a single loop."""
    rank, negligible = np.arange(len(matrix)), eps(matrix.real) * jnp.linalg.norm(matrix)
    below = rank[:, None] > rank

    def deflated(a: Array) -> tuple[Array, Array]:
        """With zeros left of each diagonal entry that has converged; and the last that has not."""
        last = jnp.max(jnp.where(below & (_square(a) > negligible**2), rank[:, None], 0))
        return jnp.where(below & (rank > last)[:, None], 0, a), last

    def sweep(carry: tuple) -> tuple:
        a, last, q, count = carry
        shift = _wilkinson_shift(a, last, count % _EXCEPTIONAL == _EXCEPTIONAL - 1)
        a, q = _qr_step(a, q, shift)
        return *deflated(a), q, count + 1

    def going(carry: tuple) -> Array:
        return (carry[1] > 0) & (carry[3] < _MOST_SWEEPS * len(matrix))

    start = *deflated(matrix), jnp.eye(len(matrix), dtype=matrix.dtype), jnp.int32(0)
    t, _, q, _ = jax.lax.while_loop(going, sweep, start)
    return t, q


def _square(z: Array) -> Array:
    return z.real**2 + z.imag**2


def _wilkinson_shift(a: Array, last: Array, exceptional: Array) -> Array:
    """The nearer eigenvalue of the 2 x 2 corner in which the Hessenberg form would end."""
    row = jnp.where(jnp.arange(len(a)) < last, a[last], 0)
    coupling = jnp.sqrt(jnp.sum(_square(row)))
    u = row / jnp.where(coupling > 0, coupling, 1)
    image = dot(u, a)
    half_gap, product = (dot(image, u.conj()) - a[last, last]) / 2, coupling * image[last]
    root = jnp.sqrt(half_gap**2 + product)
    farther = half_gap + jnp.where((half_gap.conj() * root).real < 0, -root, root)
    shift = a[last, last] - product / jnp.where(farther == 0, 1, farther)
    return shift + exceptional * (0.75 + 0.5j) * coupling


def _qr_step(a: Array, q: Array, shift: Array) -> tuple[Array, Array]:
    """Uᴴ A U and Q U, where A - shift I = U R, by Householder reflections."""
    rank = np.arange(len(a))

    def reflect(k: Array, carry: tuple) -> tuple:
        a, q, r = carry
        column, pivot = jnp.where(rank >= k, r[:, k], 0), r[k, k]
        length = jnp.sqrt(jnp.sum(_square(column)))
        v = column + (rank == k) * length * jnp.where(pivot == 0, 1, jnp.sign(pivot))
        w = v.conj() / jnp.where(length > 0, length * (length + jnp.abs(pivot)), 1)
        a, r = (m - jnp.outer(v, dot(w, m)) for m in (a, r))
        a, q = (m - jnp.outer(dot(m, v), w) for m in (a, q))
        return a, q, r

    start = a, q, a - shift * np.eye(len(a), dtype=a.dtype)
    # Unrolled, XLA would compute a column twice, and one of pure rounding would not come out alike.
    return jax.lax.fori_loop(0, len(a) - 1, reflect, start)[:2]


def _eigenvectors(t: Array) -> Array:
    """In columns, for an upper triangular matrix, by back substitution."""
    n, values = len(t), jnp.diagonal(t)
    rank, least = np.arange(n), ROUNDINGS * eps(t.real) * jnp.linalg.norm(t) + tiny(t.real)

    def substitute(k: Array, x: Array) -> Array:
        i = n - 2 - k
        gaps = jnp.where(jnp.abs(values - values[i]) < least, least, values - values[i])
        row = dot(jnp.where(rank > i, t[i], 0), x) / gaps
        return jnp.where((rank == i)[:, None] & (rank > i), row, x)

    identity = jnp.eye(n, dtype=t.dtype)
    return jax.lax.fori_loop(0, n - 1, substitute, identity, unroll=n <= _UNROLLED)


def _real_basis(vectors: Array) -> Array:
    """Gram-Schmidt on the real or the imaginary part of each row, whichever adds more."""

    def add(projector: Array, vector: Array) -> tuple[Array, Array]:
        parts = dot(dot(jnp.stack([vector.real, vector.imag]), projector), projector)
        row = unit(parts[jnp.argmax(norm(parts))])
        return projector - jnp.outer(row, row), row

    identity = jnp.eye(len(vectors), dtype=vectors.real.dtype)
    return jax.lax.scan(add, identity, vectors, unroll=len(vectors) <= _UNROLLED)[1]
