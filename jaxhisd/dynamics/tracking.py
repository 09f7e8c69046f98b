"""The lowest modes from products alone, in O(mN) memory.

For an energy this is LOBPCG with soft locking. A field's iteration adds several Krylov blocks at
once, so that eigenvalues far from the real axis are seen too.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhisd.dynamics.modes import Modes, decompose, dense_modes
from jaxhisd.linalg.vectors import dot, eps, norm, scatter, tiny, unit, without
from jaxhisd.systems.problem import Local

GUARDS = 2  # modes beyond the wanted ones, which speed up the last of them
_FIELD_BLOCKS = 5


class _Iterate(NamedTuple):
    values: Array
    basis: Array  # (2m, N): the modes, then the last change in them
    images: Array
    matrix: Array
    residuals: Array  # (m, N)
    sweeps: Array
    products: Array


def _on_rows(fn: Callable[[Array], Array], rows: Array, active: Array) -> Array:
    """fn on the active rows only, which saves real work; the others become zero."""
    order = jnp.argsort(~active)

    def one(i: Array, out: Array) -> Array:
        return out.at[order[i]].set(fn(rows[order[i]]))

    return jax.lax.fori_loop(0, jnp.sum(active), one, jnp.zeros_like(rows))


def _independent(rows: Array, known: Array | None, project: Callable) -> tuple[Array, Array]:
    """An orthonormal basis of what the rows add to `known`, and which of its rows are in use."""

    def clean(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = jax.vmap(project)(carry[0])
        rows = rows if known is None else without(known, rows)
        squares, mix = jnp.linalg.eigh(jnp.nan_to_num(dot(rows, rows.T)))
        used = squares > 100 * eps(rows)
        return dot((mix * jnp.where(used, jax.lax.rsqrt(squares), 0)).T, rows), used

    return jax.lax.fori_loop(0, 2, clean, (unit(rows), jnp.zeros(len(rows), bool)))


def _stiffness(here: Local, modes: Modes) -> tuple[Array, Array, Array]:
    """The largest |eigenvalue| by power iteration, its vector, and the products spent."""
    smooths = here.problem.system.preconditioner is None and not here.problem.is_black_box
    count = jnp.where(modes.scale == 0, 12, 2) if smooths else jnp.where(modes.scale == 0, 2, 1)
    assert modes.stiffest is not None
    image = jax.lax.fori_loop(
        0, count, lambda _, v: here.curvature(unit(v)), here.project(unit(modes.stiffest))
    )
    size = norm(image)
    return size, jnp.where(size > 0, image, modes.stiffest), count


def _smoother(here: Local, values: Array, scale: Array) -> tuple[Callable, Array | int]:
    """The preconditioner, and the products that one use of it costs.

    Without the user's own, a stiff energy gets a Chebyshev polynomial in A: products are much
    cheaper than the block algebra that they replace.
    """
    system = here.problem.system
    if system.preconditioner is not None or not system.is_gradient or here.problem.is_black_box:
        return here.precondition, 0
    low, width = values[0], 1.2 * scale - values[0]
    spread = jnp.maximum(values[-1] - low, 1e-4 * width)
    degree = jnp.clip(jnp.nan_to_num(jnp.sqrt(width / spread) - 3), 0, 32).astype(jnp.int32)
    edge = 1 / (degree + 1).astype(values.dtype) ** 2  # (A - low) / width is inverted on [edge, 1]
    centre, half = (1 + edge) / 2, (1 - edge) / 2

    def smooth(r: Array) -> Array:
        def term(_: Array, carry: tuple) -> tuple:
            total, r, d, rho = carry
            r = r - (here.curvature(d) - low * d) / width
            new = 1 / (2 * centre / half - rho)
            d = new * rho * d + 2 * new / half * r
            return total + d, r, d, new

        return jax.lax.fori_loop(0, degree, term, (r / centre, r, r / centre, half / centre))[0]

    return smooth, degree


def track(
    here: Local, modes: Modes, wanted: Callable[[Array], Array], tol: float, most: Array | int
) -> tuple[Modes, Array]:
    """Refine `modes` for at most `most` sweeps; also return the products spent.

    `wanted(values)` says how many must reach the relative residual `tol`.
    """
    m, symmetric = len(modes.values), here.problem.system.is_gradient
    blocks, rank = 1 if symmetric else _FIELD_BLOCKS, jnp.arange(m)
    scale, stiffest, products = _stiffness(here, modes)
    fresh = modes.scale == 0
    noise = scatter(modes.basis.shape, here.x.dtype)
    # A given start may be an exact but higher mode; noise lets the lower ones emerge.
    start = modes.basis + jnp.where(fresh, 1e-2, 0) * unit(noise)

    def unsettled(it: _Iterate) -> Array:
        """Per mode; a mode near zero is measured against its neighbour."""
        size, need = jnp.abs(it.values), wanted(it.values)
        neighbour = size[jnp.minimum(need, jnp.minimum(m, here.freedom) - 1)]
        allowed = jnp.maximum(tol * size, min(tol, 30 * eps(size) ** (1 / 3)) * neighbour)
        return (norm(it.residuals) > allowed + 30 * eps(size) * scale) & (rank < here.freedom)

    def going(it: _Iterate) -> Array:
        late = jnp.any(unsettled(it) & (rank < wanted(it.values)))
        return (it.sweeps <= jnp.where(fresh, 3, 0)) | late & (it.sweeps <= most)

    def sweep(it: _Iterate) -> _Iterate:
        first, need = it.sweeps == 0, wanted(it.values)
        loose = unsettled(it) | fresh & (it.sweeps <= 3)
        active = loose & (rank < need + GUARDS)
        smooth, degree = _smoother(here, it.values, scale)
        # A good preconditioner damps the modes of large magnitude, the steeply unstable ones too.
        steep = (it.values.real < -0.01 * scale) | fresh & (it.sweeps <= 2)
        raw = steep & (here.problem.system.preconditioner is not None)

        def extend(j: Array, carry: tuple) -> tuple:
            basis, images, rows, active, products = carry
            # The first sweep only takes the start as the basis.
            spent = jnp.where(first, 0, degree * jnp.sum(active))
            smoothed = _on_rows(smooth, unit(rows), active & ~raw & ~first)
            rows = jnp.where(first, start, jnp.where((active & raw)[:, None], rows, smoothed))
            rows, used = _independent(rows, it.basis if symmetric else basis, here.project)
            image = _on_rows(here.curvature, rows, used)
            basis, images = (
                jax.lax.dynamic_update_slice_in_dim(whole, part, (2 + j) * m, 0)
                for whole, part in ((basis, rows), (images, image))
            )
            return basis, images, image, used, (products + spent + jnp.sum(used)).astype(jnp.int32)

        room = ((0, blocks * m), (0, 0))
        carry = jnp.pad(it.basis, room), jnp.pad(it.images, room), it.residuals, active, it.products
        if symmetric:
            basis, images, _, _, products = extend(jnp.int32(0), carry)
        else:
            count = jnp.where(first, 1, blocks)
            basis, images, _, _, products = jax.lax.fori_loop(0, count, extend, carry)
        return _rayleigh_ritz(basis, images, m, symmetric, it.sweeps + 1, products)

    empty = jnp.zeros((2 * m, len(here.x)), here.x.dtype)
    it = _Iterate(
        modes.values, empty, empty, modes.matrix, empty[:m], jnp.int32(0), jnp.int32(products)
    )
    it = jax.lax.while_loop(going, sweep, it)
    count = jnp.minimum(wanted(it.values), jnp.minimum(m, here.freedom)).astype(jnp.int32)
    result = Modes(
        values=it.values,
        basis=it.basis[:m],
        matrix=it.matrix,
        count=count,
        scale=jnp.maximum(scale, jnp.abs(it.values[0])),
        images=it.images[:m],
        residuals=norm(it.residuals),
        stiffest=stiffest,
        converged=~jnp.any(unsettled(it) & (rank < count)),
    )
    return result, it.products


def _rayleigh_ritz(
    basis: Array, images: Array, m: int, symmetric: bool, sweeps: Array, products: Array
) -> _Iterate:
    unused = jnp.max(jnp.abs(basis), axis=1) <= tiny(basis)
    reduced = dot(basis, images.T)
    values, vectors = decompose(reduced, symmetric, jnp.diag(unused.astype(basis.dtype)))
    # Rounding mixes in the empty rows, and a short basis vector would pose as a zero mode.
    real = jnp.arange(len(basis)) < jnp.sum(~unused)
    vectors = jnp.where(real[:, None] & ~unused, vectors, 0)
    best, rest = vectors[:m], vectors[m:]
    # The change in the modes, kept orthonormal to them: the old modes' part outside the new.
    change = dot(_independent(rest[:, :m].T, None, lambda v: v)[0], rest)
    mix = jnp.vstack([best, change])
    basis, images = dot(mix, basis), dot(mix, images)
    matrix = dot(dot(best, reduced), best.T)
    residuals = images[:m] - dot(matrix.T, basis[:m])
    return _Iterate(values[:m], basis, images, matrix, residuals, sweeps, products)


def find_modes(
    here: Local, modes: Modes, wanted: Callable[[Array], Array], tol: float, most: Array | int
) -> tuple[Modes, Array]:
    """`track`, or the whole spectrum at once if `modes` is dense."""
    if modes.images is None:
        return dense_modes(here), jnp.int32(len(here.x))
    return track(here, modes, wanted, tol, most)
