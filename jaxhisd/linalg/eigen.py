"""Eigenvalues of small matrices, each to its own accuracy however the others differ in size."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.backend import on_cpu
from jaxhisd.linalg.operator import ROUNDINGS
from jaxhisd.linalg.schur import batching
from jaxhisd.linalg.vectors import dot, eps, norm, tiny, unit

_EQUILIBRATIONS = 8  # each halves the decades between the rows' sizes
_JACOBI_SWEEPS = 40  # several times what a matrix graded over 32 decades takes


class Modes(NamedTuple):
    """m modes of a matrix A by ascending real part. Those from `count` on are padding or rough."""

    values: Array  # (m,), complex unless A is symmetric
    basis: Array  # (m, N) orthonormal rows: eigenvectors, or Schur vectors
    matrix: Array  # (m, m): A in that basis
    count: Array  # type: ignore[assignment]
    scale: Array  # the largest |eigenvalue| of all, roughly
    term_size: (
        Array  # (m,): each eigenvalue before its terms cancel, which is what rounding acts on
    )
    errors: Array  # (m,): what an iteration has left undone
    converged: Array
    memory: Any  # whatever the way of finding them keeps for the next time
    quasi_newton: Any = None  # the state of a model of A, if that is what these are the modes of
    conditioning: Any = None  # of the eigenvalues, in the verdict on any but a very small field

    @property
    def valid(self) -> Array:
        return xp.arange(len(self.values)) < self.count

    @classmethod
    def blank(cls, basis: Array, symmetric: bool, memory: Any) -> "Modes":
        m, dtype = len(basis), basis.dtype
        zeros = xp.zeros(m, dtype)
        return cls(
            values=zeros if symmetric else zeros.astype(np.result_type(dtype, np.complex64)),
            basis=basis,
            matrix=xp.zeros((m, m), dtype),
            count=xp.int32(0),
            scale=xp.zeros((), dtype),
            term_size=zeros,
            errors=zeros,
            converged=xp.array(False),
            memory=memory,
        )


def decompose(
    matrix: Array, symmetric: bool, excluded: Array | None = None, exact: bool = True
) -> tuple[Array, Array]:
    """Sorted eigenvalues and an orthonormal basis, in rows, whose leading spans are invariant.

    The directions that the projector `excluded` keeps are sorted last. Unless `exact`, a GPU may
    find them by iteration.
    """
    broken = ~xp.isfinite(matrix).all()  # on a CPU, XLA's maximum of a large array skips NaN
    size = xp.maximum(xp.max(xp.abs(matrix)), tiny(matrix))
    matrix = xp.where(broken, 0, matrix / size)  # LAPACK dislikes NaN and extreme magnitudes
    if excluded is not None:
        matrix = matrix + (1 + 2 * xp.max(xp.sum(xp.abs(matrix), axis=1))) * excluded
    if symmetric:
        values, vectors = xp.linalg.eigh(matrix)
        basis = vectors.T
    else:
        values, basis = (_schur if exact or on_cpu() else batching(_schur))(matrix)
    return values * xp.where(broken, xp.nan, size), basis


def _schur(matrix: Array) -> tuple[Array, Array]:
    """From the eigenvectors, since JAX's `schur` does not lower to CUDA."""
    values, vectors = xp.eig(matrix)
    order = xp.lexsort((xp.abs(values.imag), values.real))
    values, vectors = values[order], vectors[:, order]
    return values, xp.linalg.qr(xp.where(values.imag < 0, vectors.imag, vectors.real))[0].T


def decompose_sorted(
    matrix: Array, symmetric: bool, excluded: Array | None = None, exact: bool = True
) -> tuple[Array, Array]:
    """`decompose` with the largest rows first, so that a QR iteration keeps small eigenvalues."""
    if len(matrix) <= 2:
        return decompose(matrix, symmetric, excluded, exact)
    order = xp.argsort(-xp.max(xp.abs(matrix), axis=1))
    excluded = None if excluded is None else excluded[order][:, order]
    values, vectors = decompose(matrix[order][:, order], symmetric, excluded, exact)
    return values, vectors[:, xp.argsort(order)]


def decompose_graded(
    matrix: Array, symmetric: bool, excluded: Array | None = None, exact: bool = True
) -> tuple[Array, Array]:
    """`decompose`, where one huge entry must not drown the small eigenvalues.

    An eigensolver may err by eps times the norm. Where that exceeds the rounding of a row's own
    entries and matters, a symmetric matrix is decomposed again. Unless `exact`, a lost sign does
    not matter as long as every row keeps half its digits.
    """
    if not symmetric:
        return decompose_sorted(matrix, False, excluded, exact)
    values, vectors = decompose(matrix, True, excluded)
    rows = xp.max(xp.abs(matrix), axis=1)
    # A row that is short because its coordinate is excluded says nothing of the stiffness.
    largest = xp.max(rows) * (1 if excluded is None else 1 - xp.diagonal(excluded))
    drowned = xp.any((rows > 0) & (rows < eps(rows) ** 0.5 * largest))
    if exact:
        in_doubt = xp.min(xp.abs(values)) < ROUNDINGS**2 * eps(rows) * xp.max(rows)
        drowned = drowned | in_doubt & xp.any((rows > 0) & (ROUNDINGS * rows < largest))

    def again() -> tuple[Array, Array]:
        graded = _by_congruence(matrix, excluded)
        if excluded is None:
            return graded
        # Rows that hold only a projection's rounding mix the excluded directions with the rest.
        outside = dot(graded[1], excluded)
        mixing = xp.max(xp.minimum(norm(outside), norm(graded[1] - outside)))
        return xp.choose(mixing < eps(rows) ** 0.5, graded, (values, vectors))

    return xp.only_if(drowned, again, (values, vectors))


def _by_congruence(matrix: Array, excluded: Array | None) -> tuple[Array, Array]:
    """Scaling rows and columns alike keeps the signs (Sylvester), and Jacobi's method undoes it."""
    if excluded is not None:
        # A shift of the size of the whole matrix would drown the rows that it touches. The
        # factor π keeps the shifted eigenvalues from falling on true ones.
        rows = xp.max(xp.abs(matrix), axis=1)
        matrix = matrix + np.pi * dot(excluded * xp.where(rows > 0, rows, xp.max(rows)), excluded)
    balance = _equilibration(xp.abs(matrix))
    values, vectors = decompose(balance[:, None] * matrix * balance, True)
    values, vectors = orthogonalised(values, vectors * balance, np.ones(len(matrix), bool), True)
    if excluded is None:
        return values, vectors
    order = xp.argsort(norm(dot(vectors, excluded)) ** 2 > 0.5, stable=True)
    return values[order], vectors[order]


def _equilibration(sizes: Array) -> Array:
    """The d for which each row of d_i sizes_ij d_j has a largest entry of about 1 (Ruiz, 2001)."""

    def improve(_: Array, d: Array) -> Array:
        rows = d * xp.max(sizes * d, axis=1)
        return xp.where(rows > 0, d * xp.rsqrt(rows), xp.max(d))

    return xp.fori_loop(0, _EQUILIBRATIONS, improve, xp.ones_like(sizes[0]))


def singular_axes(modes: Modes, symmetric: bool) -> tuple[Array, Array, Array]:
    """Unit rows l and r in the modes' basis, with l_i·A r_j = size_i δ_ij; the valid first."""
    identity = xp.eye(len(modes.values), dtype=modes.basis.dtype)
    if symmetric:
        return xp.where(modes.values < 0, -identity, identity), xp.abs(modes.values), identity
    matrix = xp.where(modes.valid[:, None] & modes.valid, xp.nan_to_num(modes.matrix), 0)
    # Halving the rows' exponents keeps their order of size, and doubles the range that is resolved.
    rows = xp.maximum(xp.max(xp.abs(matrix), axis=1), tiny(matrix))
    balance = xp.rsqrt(xp.maximum(rows / xp.max(rows), eps(rows) ** 2))
    matrix = balance[:, None] * (matrix / xp.max(rows))
    u, sizes, vt = xp.linalg.svd(matrix + 2 * len(rows) * identity * ~modes.valid)
    left = u.T[::-1] * balance
    return unit(left), sizes[::-1] * xp.max(rows) / norm(left), vt[::-1]


def orthogonalised(values: Array, rows: Array, valid: Any, wanted: Any) -> tuple[Array, Array]:
    """The eigenpairs of the quadratic form that is diag(values) on rows that are not orthogonal.

    This is the one-sided Jacobi method with hyperbolic rotations (Veselić, 1993). It keeps every
    sign, and each eigenvalue's relative accuracy. Unless `wanted`, the inputs are returned.
    """
    m, half = len(rows), (len(rows) + 1) // 2
    top, longest = xp.max(xp.abs(values) * valid), xp.max(xp.abs(rows))
    top = xp.maximum(top, tiny(rows))
    sizes = xp.maximum(xp.abs(values) / top, eps(rows) ** 2)
    scaled = xp.where(valid[:, None], rows / longest * xp.rsqrt(sizes)[:, None], 0)
    signs = xp.where(values < 0, -1, 1).astype(rows.dtype)
    padding = 2 * half - m
    # Each row meets every other within 2·half - 1 rounds, and is then back in its place.
    ring = np.r_[1:half, 2 * half - 1 : half - 1 : -1]
    seats = np.arange(2 * half)
    seats[ring] = np.roll(ring, 1)

    def meet(_: Array, carry: tuple) -> tuple:
        scaled, signs, turned = carry
        first, second, cosine = _rotated(scaled[:half], scaled[half:], signs[:half] * signs[half:])
        return xp.vstack([first, second])[seats], signs[seats], xp.maximum(turned, cosine)

    def sweep(carry: tuple) -> tuple:
        start = *carry[:2], xp.zeros_like(top)
        scaled, signs, turned = xp.fori_loop(0, len(ring), meet, start)
        return scaled, signs, turned > eps(rows) ** 0.75, carry[3] + 1

    start = xp.pad(scaled, ((0, padding), (0, 0))), xp.pad(signs, (0, padding)), wanted, 0
    scaled = xp.while_loop(lambda c: c[2] & (c[3] < _JACOBI_SWEEPS), sweep, start)[0][:m]
    new = xp.where(valid, signs * top / (longest * norm(scaled)) ** 2, xp.inf)
    new = xp.where(xp.isinf(values), values, new)
    order = xp.argsort(new)
    return xp.where(wanted, new[order], values), xp.where(wanted, unit(scaled)[order], rows)


def _rotated(p: Array, q: Array, alike: Array) -> tuple[Array, Array, Array]:
    """Pairs of rows made orthogonal, and the largest cosine between them before."""
    size = xp.maximum(xp.maximum(norm(p), norm(q)), tiny(p))[:, None]
    u, v = p / size, q / size
    a, b, c = xp.sum(u * u, axis=1), xp.sum(v * v, axis=1), xp.sum(u * v, axis=1)
    gap = b - alike * a
    root = xp.where(alike < 0, norm(u - v) * norm(u + v), xp.hypot(gap, 2 * c))
    tangent = xp.where(c == 0, 0, 2 * c / (gap + xp.where(gap < 0, -root, root)))
    factor = xp.rsqrt(xp.maximum(1 + alike * tangent**2, eps(p)))[:, None]
    cosine = xp.max(xp.abs(xp.sum(unit(p) * unit(q), axis=1)))
    first, second = p - tangent[:, None] * q, q + (alike * tangent)[:, None] * p
    return factor * first, factor * second, cosine
