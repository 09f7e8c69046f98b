"""The lowest modes of a large symmetric matrix in another, badly scaled, metric."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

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


def lowest_in_metric(
    a: Operator, modes: Modes, weights: Array, clean: Map, wanted: Array
) -> tuple[Array, Array]:
    """The eigenpairs of `a` where v has the length |clean(weights · v)|, from its own `modes`.

    All products and sums stay in the well-scaled coordinates; the metric enters only through
    `orthogonalised`. An eigenvalue that did not converge is NaN. Unless `wanted`, nothing changes.
    """
    m, tol = len(modes.values), eps(weights) ** (1 / 3)

    def stretched(v: Array) -> Array:
        return clean(weights * v)

    def sweep(it: _Iterate) -> _Iterate:
        # Noise lets lower modes emerge that the given ones do not overlap.
        noise = scatter(it.vectors.shape, weights.dtype) * weights**2
        fresh = jnp.where(it.sweeps == 0, noise, it.corrections)
        kept, used = independent(it.vectors, None, a.project)
        more, also = independent(jnp.vstack([fresh, it.earlier]), kept, a.project)
        basis, used = jnp.vstack([kept, more]), jnp.concatenate([used, also])
        images = on_rows(a.apply, basis, used, a.cheap)
        values, mix = decompose(dot(basis, images.T), True, jnp.diag(~used).astype(basis.dtype))
        real = jnp.arange(len(basis)) < jnp.sum(used)
        rows = jax.vmap(stretched)(dot(mix, basis))
        values, rows = (part[:m] for part in orthogonalised(values, rows, real, jnp.array(True)))
        vectors = unit(jax.vmap(a.project)(rows / weights))
        images = on_rows(a.apply, vectors, jnp.isfinite(values), a.cheap)
        pull = jax.vmap(lambda v: a.project(weights * stretched(v)))(vectors)
        # Davidson's correction: where the metric outweighs the matrix, it sets the size.
        sizes = modes.scale + jnp.abs(values[:, None]) * weights**2
        corrections = jnp.nan_to_num((images - values[:, None] * pull) / sizes)
        allowed = tol * norm(images) / modes.scale + eps(weights) ** 0.75
        loose = (norm(corrections) > allowed) & modes.valid
        return _Iterate(values, vectors, it.vectors, corrections, loose, it.sweeps + 1)

    def going(it: _Iterate) -> Array:
        return wanted & ((it.sweeps < 3) | it.open.any() & (it.sweeps < _MOST_SWEEPS))

    none = jnp.zeros_like(modes.basis)
    start = _Iterate(modes.values, modes.basis, none, none, jnp.zeros(m, bool), jnp.int32(0))
    it = jax.lax.while_loop(going, sweep, start)
    values = jnp.where(jnp.cumsum(it.open) > 0, jnp.nan, it.values)
    return values, unit(jax.vmap(stretched)(it.vectors))
