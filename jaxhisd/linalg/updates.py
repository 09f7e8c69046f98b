"""Correcting a matrix so that it gives a measured product, and choosing which to measure."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhisd.linalg.eigen import Modes, decompose
from jaxhisd.linalg.vectors import dot, eps, jitter, norm, tiny, unit, with_row, without

_SETTLED = 0.2  # of its eigenvalue: a mode whose eigenvalue may yet fall by less is good enough
_UNTRIED = 0.7  # of a mode, outside the probes
_MOST_PROBES = 64


def broyden(matrix: Array, step: Array, miss: Array) -> Array:
    """The least change that adds `miss` to the product with `step`."""
    return matrix + jnp.outer(miss / jnp.maximum(norm(step), tiny(step)), unit(step))


def ts_bfgs(matrix: Array, modes: Modes, v: Array, miss: Array, kept: Array) -> Array:
    """The same for a unit v and a symmetric matrix, which may be indefinite (Bofill, 2003).

    `modes` are roughly the matrix's. Products with the rows of `kept`, orthogonal to v, stay.
    """
    size = jnp.maximum(modes.scale, tiny(v))
    image = (dot(matrix, v) + miss) / size
    stiff = dot(dot(modes.basis, v) * jnp.abs(modes.values) * modes.valid / size, modes.basis)
    way = without(kept, dot(image, v) * image + dot(stiff, v) * stiff + eps(v) ** 2 * v)
    way = jnp.nan_to_num(way / dot(way, v), posinf=0, neginf=0)
    half = jnp.outer(miss - dot(miss, v) / 2 * way, way)
    return matrix + half + half.T


class Probes(NamedTuple):
    """Orthonormal rows and their products. Those from `count` on are zero."""

    rows: Array
    images: Array
    count: Array  # type: ignore[assignment]
    calls: Array


def probe_lowest(
    product: Callable[[Array], tuple[Array, Array]],
    model: Modes,
    starts: Array,
    wanted: Array,
    least: Array,
    most: Array,
) -> Probes:
    """Davidson's method for the `wanted` lowest modes, with the model as its preconditioner.

    The nonzero rows of `starts` come first. `product` also returns the calls that it spent.
    """
    size, basis = min(len(starts), _MOST_PROBES), model.basis * model.valid[:, None]
    rank, most = jnp.arange(size), jnp.minimum(jnp.minimum(most, size), model.count)

    def correction(probes: Probes) -> tuple[Array, Array]:
        unused = jnp.diag(rank >= probes.count).astype(basis.dtype)
        small = dot(probes.rows, probes.images.T)
        values, mix = decompose((small + small.T) / 2, True, unused)
        residuals = without(probes.rows, dot(mix, probes.images))
        gaps = jnp.abs(model.values) + jnp.abs(values[:, None]) + tiny(basis)
        ways = dot(dot(residuals, basis.T) / gaps, basis)
        falling = jnp.sum(ways * residuals, axis=1) > _SETTLED * jnp.abs(values)
        unsettled = falling & (rank < wanted) & (rank < probes.count)
        # Where too few are negative, the model's own lowest modes may be the ones to climb.
        outside = without(probes.rows, basis[:size])
        untried = (norm(outside) > _UNTRIED) & (rank < wanted) & (jnp.sum(values < 0) < wanted)
        way = jnp.where(unsettled.any(), ways[jnp.argmax(unsettled)], outside[jnp.argmax(untried)])
        return way, unsettled.any() | untried.any()

    def add(carry: tuple[Probes, Array, Array]) -> tuple[Probes, Array, Array]:
        probes, way, _ = carry
        n, given = probes.count, starts[probes.count]
        way = without(probes.rows, dot(dot(basis, unit(jnp.where(given.any(), given, way))), basis))
        # A symmetry can confine the rows to a subspace, which is then soon used up.
        anywhere = dot(jitter(model.values.shape, basis.dtype, n), basis)
        way = jnp.where(norm(way) > eps(way) ** 0.25, way, anywhere)
        v = unit(without(probes.rows, without(probes.rows, way)))
        image, calls = product(v)
        rows, images = with_row(probes.rows, n, v), with_row(probes.images, n, image)
        probes = Probes(rows, images, n + 1, probes.calls + calls)
        return probes, *correction(probes)

    def going(carry: tuple[Probes, Array, Array]) -> Array:
        count = carry[0].count
        return (carry[2] | (count < least)) & (count < most)

    none, zero = jnp.zeros_like(starts[:size]), jnp.int32(0)
    start = Probes(none, none, zero, zero), none[0], jnp.array(True)
    return jax.lax.while_loop(going, add, start)[0]


def fitted(matrix: Array, modes: Modes, probes: Probes) -> Array:
    """The matrix, corrected for each probe in turn."""

    def correct(i: Array, matrix: Array) -> Array:
        v, earlier = probes.rows[i], probes.rows * (jnp.arange(len(probes.rows)) < i)[:, None]
        return ts_bfgs(matrix, modes, v, probes.images[i] - dot(matrix, v), earlier)

    return jax.lax.fori_loop(0, probes.count, correct, matrix)
