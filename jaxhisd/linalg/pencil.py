"""The lowest modes of a large symmetric matrix in another, badly scaled, metric."""

from typing import NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.eigen import Modes, decompose, orthogonalised
from jaxhisd.linalg.operator import Map, Operator, on_rows
from jaxhisd.linalg.tracking import independent
from jaxhisd.linalg.vectors import dot, eps, norm, scatter, unit

_MOST_SWEEPS = 3000


class _Iterate(NamedTuple):
    values: Array
    vectors: Array  # in the matrix's own coordinates, of length 1
    earlier: Array
    corrections: Array
    open: Array  # which modes have not converged
    sweeps: Array


class InnerProduct(NamedTuple):
    """A metric in which v has the squared length y · couple(y), for y = clean(weights · v)."""

    weights: Array
    clean: Map
    couple: Map | None  # symmetric, with a unit diagonal; None for the identity
    differs: Array  # from the plain length

    def stretched(self, v: Array) -> Array:
        return self.clean(self.weights * v)

    def times(self, v: Array) -> Array:
        y = self.stretched(v)
        return self.weights * (y if self.couple is None else self.couple(y))

    def eigenpairs(self, values: Array, vectors: Array, valid: Array) -> tuple[Array, Array]:
        """Those within the span of orthonormal eigenvectors; the rows come back stretched."""
        rows = xp.vmap(self.stretched)(vectors)
        values, rows = orthogonalised(values, rows, valid, self.differs)
        if self.couple is None:
            return values, rows
        # The bad scaling is now gone, so the rows' overlaps can be formed without loss.
        gram = dot(rows, xp.vmap(self.couple)(rows).T)
        identity = xp.eye(len(rows), dtype=rows.dtype)
        factor = xp.linalg.cholesky(xp.where(valid[:, None] & valid, gram, identity))
        values, turned = orthogonalised(values, factor, valid, self.differs)
        return values, dot(turned, xp.solve_triangular(factor, rows, lower=True))


def lowest_in_metric(a: Operator, modes: Modes, metric: InnerProduct) -> tuple[Array, Array]:
    """The eigenpairs of `a` in another metric, from its own `modes`. The rows are stretched.

    All products and sums stay in the well-scaled coordinates; the metric enters only through
    `orthogonalised`. An eigenvalue that did not converge is NaN.
    """
    m, weights, tol = len(modes.values), metric.weights, eps(metric.weights) ** (1 / 3)

    def sweep(it: _Iterate) -> _Iterate:
        # Noise lets lower modes emerge that the given ones do not overlap.
        noise = scatter(it.vectors.shape, weights.dtype) * weights**2
        fresh = xp.where(it.sweeps == 0, noise, it.corrections)
        if a.precondition is not None:
            fresh = on_rows(a.precondition, unit(fresh), xp.ones(m, bool), a.cheap)
        kept, used = independent(it.vectors, None, a.project)
        more, also = independent(xp.vstack([fresh, it.earlier]), kept, a.project)
        basis, used = xp.vstack([kept, more]), xp.concatenate([used, also])
        images = on_rows(a.apply, basis, used, a.cheap)
        values, mix = decompose(dot(basis, images.T), True, xp.diag(~used).astype(basis.dtype))
        real = xp.arange(len(basis)) < xp.sum(used)
        values, rows = (part[:m] for part in metric.eigenpairs(values, dot(mix, basis), real))
        vectors = unit(xp.vmap(a.project)(rows / weights))
        images = on_rows(a.apply, vectors, xp.isfinite(values), a.cheap)
        pull = xp.vmap(lambda v: a.project(metric.times(v)))(vectors)
        # Davidson's correction: where the metric outweighs the matrix, it sets the size.
        sizes = modes.scale + xp.abs(values[:, None]) * weights**2
        corrections = xp.nan_to_num((images - values[:, None] * pull) / sizes)
        allowed = tol * norm(images) / modes.scale + eps(weights) ** 0.75
        loose = (norm(corrections) > allowed) & modes.valid
        return _Iterate(values, vectors, it.vectors, corrections, loose, it.sweeps + 1)

    def going(it: _Iterate) -> Array:
        affordable = (it.sweeps < _MOST_SWEEPS) & a.has_time(it.sweeps)
        return metric.differs & ((it.sweeps < 3) | it.open.any() & affordable)

    none = xp.zeros_like(modes.basis)
    start = _Iterate(modes.values, modes.basis, none, none, xp.zeros(m, bool), xp.int32(0))
    it = xp.while_loop(going, sweep, start)
    values = xp.where(xp.cumsum(it.open) > 0, xp.nan, it.values)
    rows = unit(xp.vmap(metric.stretched)(it.vectors))
    if metric.couple is not None:
        rows = rows / xp.sqrt(xp.sum(rows * xp.vmap(metric.couple)(rows), axis=1, keepdims=True))
    return values, rows
