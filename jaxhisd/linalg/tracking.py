"""The lowest modes from products alone, in O(mN) memory.

For a symmetric matrix this is LOBPCG with soft locking. Otherwise each sweep adds several Krylov
blocks at once, so that eigenvalues far from the real axis are seen too.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.eigen import Modes, decompose
from jaxhisd.linalg.operator import ROUNDINGS, Operator, on_rows
from jaxhisd.linalg.vectors import dot, eps, norm, orthonormalising, scatter, tiny, unit, without

GUARDS = 2  # modes beyond the wanted ones, which speed up the last of them
_KRYLOV_BLOCKS = 5  # fewer overlook a fast oscillation
_COLD_SWEEPS = 3  # from a cold start, every mode is refined this often before any is trusted
_COLD_POWERS = 12  # bring the largest eigenvalue within the margin below
_MARGIN = 1.2  # a polynomial explodes beyond the interval that it was made for
_MOST_DEGREE = 32  # of that polynomial; beyond it, the block algebra is negligible anyway
_STEEP = 0.01  # an eigenvalue below -this × the largest is one that preconditioners damp


class Memory(NamedTuple):
    images: Array  # (m, N): A times the basis
    stiffest: Array  # (N,): the power iterate behind `scale`


class _Iterate(NamedTuple):
    values: Array
    basis: Array  # (2m, N): the modes, then the last change in them
    images: Array
    matrix: Array
    residuals: Array  # (m, N)
    sweeps: Array
    products: Array


def independent(rows: Array, known: Array | None, project: Callable) -> tuple[Array, Array]:
    """An orthonormal basis of what the rows add to `known`, and which of its rows are in use."""

    def clean(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = xp.vmap(project)(carry[0])
        rows = rows if known is None else without(known, rows)
        mix, used = orthonormalising(xp.nan_to_num(dot(rows, rows.T)), 100 * eps(rows))
        return dot(mix, rows), used

    return xp.fori_loop(0, 2, clean, (unit(rows), xp.zeros(len(rows), bool)))


def _may_be_bare(a: Operator) -> bool:
    return a.precondition is None or a.effective is not True


def _stiffness(a: Operator, modes: Modes) -> tuple[Array, Array, Array]:
    """The largest |eigenvalue| by power iteration, its vector, and the products spent."""
    smooths = _may_be_bare(a) and a.cheap
    count = xp.where(modes.scale == 0, *((_COLD_POWERS, 2) if smooths else (2, 1)))
    stiffest = modes.memory.stiffest
    image = xp.fori_loop(0, count, lambda _, v: a.apply(unit(v)), a.project(unit(stiffest)))
    size = norm(image)
    return size, xp.where(size > 0, image, stiffest), count


def _smoother(a: Operator, values: Array, scale: Array) -> tuple[Callable, Array | int]:
    """The preconditioner, and the products that one use of it costs.

    Without a given one, a stiff symmetric matrix gets a Chebyshev polynomial in A: products are
    much cheaper than the block algebra that they replace.
    """
    given = a.precondition or (lambda r: r)
    if not (_may_be_bare(a) and a.symmetric and a.cheap):
        return given, 0
    low, width = values[0], _MARGIN * scale - values[0]
    needed = xp.sqrt(width / xp.maximum(values[-1] - low, 0)) - 3  # LOBPCG gains the rest
    degree = xp.clip(xp.nan_to_num(needed), 0, _MOST_DEGREE).astype(xp.int32)
    degree = degree if a.precondition is None else xp.where(a.effective, 0, degree)
    edge = 1 / (degree + 1).astype(values.dtype) ** 2  # (A - low) / width is inverted on [edge, 1]
    centre, half = (1 + edge) / 2, (1 - edge) / 2

    def smooth(r: Array) -> Array:
        def term(_: Array, carry: tuple) -> tuple:
            total, r, d, rho = carry
            r = r - (a.apply(d) - low * d) / width
            new = 1 / (2 * centre / half - rho)
            d = new * rho * d + 2 * new / half * r
            return total + d, r, d, new

        r = given(r)
        return xp.fori_loop(0, degree, term, (r / centre, r, r / centre, half / centre))[0]

    return smooth, degree


def track(
    a: Operator,
    modes: Modes,
    wanted: Callable[[Array], Array],
    tol: Array | float,
    most: Array | int,
) -> tuple[Modes, Array]:
    """Refine `modes` for at most `most` sweeps; also return the products spent.

    `wanted(values)` says how many must reach the relative residual `tol`.
    """
    m, symmetric = len(modes.values), a.symmetric
    blocks, rank = 1 if symmetric else _KRYLOV_BLOCKS, xp.arange(m)
    scale, stiffest, products = _stiffness(a, modes)
    fresh = modes.scale == 0
    noise = scatter(modes.basis.shape, modes.basis.dtype)
    # A given start may be an exact but higher mode; noise lets the lower ones emerge.
    start = modes.basis + xp.where(fresh, 1e-2, 0) * unit(noise)

    def unsettled(it: _Iterate) -> Array:
        """Per mode; a mode near zero is measured against its neighbour."""
        size, errors, need = xp.abs(it.values), norm(it.residuals), wanted(it.values)
        # A neighbour that is itself far from converged may be any number of times too large.
        neighbour = (size - errors)[xp.minimum(need, xp.minimum(m, a.rank) - 1)]
        allowed = xp.maximum(
            tol * size, xp.minimum(tol, ROUNDINGS * eps(size) ** (1 / 3)) * neighbour
        )
        return (errors > allowed + ROUNDINGS * eps(size) * scale) & (rank < a.rank)

    def going(it: _Iterate) -> Array:
        late = xp.any(unsettled(it) & (rank < wanted(it.values))) & a.has_time(it.sweeps)
        return (it.sweeps <= xp.where(fresh, _COLD_SWEEPS, 0)) | late & (it.sweeps <= most)

    def sweep(it: _Iterate) -> _Iterate:
        first, need = it.sweeps == 0, wanted(it.values)
        loose = unsettled(it) | fresh & (it.sweeps <= _COLD_SWEEPS)
        active = loose & (rank < need + GUARDS)
        smooth, degree = _smoother(a, it.values, scale)
        # A good preconditioner damps the modes of large magnitude, the steeply unstable ones too.
        steep = (it.values.real < -_STEEP * scale) | fresh & (it.sweeps < _COLD_SWEEPS)
        raw = steep & (a.precondition is not None) & a.effective

        def extend(j: Array, carry: tuple) -> tuple:
            basis, images, rows, active, products = carry
            # The first sweep only takes the start as the basis.
            spent = xp.where(first, 0, degree * xp.sum(active))
            smoothed = on_rows(smooth, unit(rows), active & ~raw & ~first, a.cheap)
            rows = xp.where(first, start, xp.where((active & raw)[:, None], rows, smoothed))
            rows, used = independent(rows, it.basis if symmetric else basis, a.project)
            image = on_rows(a.apply, rows, used, a.cheap)
            basis, images = (
                xp.with_rows(whole, (2 + j) * m, part)
                for whole, part in ((basis, rows), (images, image))
            )
            return basis, images, image, used, (products + spent + xp.sum(used)).astype(xp.int32)

        room = ((0, blocks * m), (0, 0))
        carry = xp.pad(it.basis, room), xp.pad(it.images, room), it.residuals, active, it.products
        if symmetric:
            basis, images, _, _, products = extend(xp.int32(0), carry)
        else:
            count = xp.where(first, 1, blocks)
            basis, images, _, _, products = xp.fori_loop(0, count, extend, carry)
        return _rayleigh_ritz(basis, images, m, symmetric, it.sweeps + 1, products)

    empty = xp.zeros((2 * m, len(stiffest)), modes.basis.dtype)
    it = _Iterate(
        modes.values, empty, empty, modes.matrix, empty[:m], xp.int32(0), xp.int32(products)
    )
    it = xp.while_loop(going, sweep, it)
    count = xp.minimum(wanted(it.values), xp.minimum(m, a.rank)).astype(xp.int32)
    scale = xp.maximum(scale, xp.abs(it.values[0]))
    result = Modes(
        values=it.values,
        basis=it.basis[:m],
        matrix=it.matrix,
        count=count,
        scale=scale,
        term_size=xp.full(m, scale),
        errors=norm(it.residuals),
        converged=~xp.any(unsettled(it) & (rank < count)),
        memory=Memory(it.images[:m], stiffest),
    )
    return result, it.products


def _rayleigh_ritz(
    basis: Array, images: Array, m: int, symmetric: bool, sweeps: Array, products: Array
) -> _Iterate:
    unused = xp.max(xp.abs(basis), axis=1) <= tiny(basis)
    reduced = dot(basis, images.T)
    values, vectors = decompose(reduced, symmetric, xp.diag(unused.astype(basis.dtype)))
    # Rounding mixes in the empty rows, and a short basis vector would pose as a zero mode.
    real = xp.arange(len(basis)) < xp.sum(~unused)
    vectors = xp.where(real[:, None] & ~unused, vectors, 0)
    best, rest = vectors[:m], vectors[m:]
    # The change in the modes, kept orthonormal to them: the old modes' part outside the new.
    change = dot(independent(rest[:, :m].T, None, lambda v: v)[0], rest)
    mix = xp.vstack([best, change])
    basis, images = dot(mix, basis), dot(mix, images)
    matrix = dot(dot(best, reduced), best.T)
    residuals = images[:m] - dot(matrix.T, basis[:m])
    return _Iterate(values[:m], basis, images, matrix, residuals, sweeps, products)
