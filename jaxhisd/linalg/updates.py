"""Correcting a matrix so that it gives a measured product, and choosing which to measure."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.eigen import Modes, decompose
from jaxhisd.linalg.vectors import dot, eps, jitter, norm, tiny, unit, without

_SETTLED = 0.2  # of its eigenvalue: a mode whose eigenvalue may yet fall by less is good enough
_UNTRIED = 0.7  # of a mode, outside the probes
_MOST_PROBES = 64


def broyden(matrix: Array, step: Array, miss: Array) -> Array:
    """The least change that adds `miss` to the product with `step`."""
    return matrix + xp.outer(miss / xp.maximum(norm(step), tiny(step)), unit(step))


def ts_bfgs(matrix: Array, modes: Modes, v: Array, miss: Array, kept: Array) -> Array:
    """The same for a unit v and a symmetric matrix, which may be indefinite (Bofill, 2003).

    `modes` are roughly the matrix's. Products with the rows of `kept`, orthogonal to v, stay.
    """
    size = xp.maximum(modes.scale, tiny(v))
    image = (dot(matrix, v) + miss) / size
    stiff = dot(dot(modes.basis, v) * xp.abs(modes.values) * modes.valid / size, modes.basis)
    way = without(kept, dot(image, v) * image + dot(stiff, v) * stiff + eps(v) ** 2 * v)
    way = xp.nan_to_num(way / dot(way, v), posinf=0, neginf=0)
    half = xp.outer(miss - dot(miss, v) / 2 * way, way)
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
    rank, most = xp.arange(size), xp.minimum(xp.minimum(most, size), model.count)

    def correction(probes: Probes) -> tuple[Array, Array]:
        unused = xp.diag(rank >= probes.count).astype(basis.dtype)
        small = dot(probes.rows, probes.images.T)
        values, mix = decompose((small + small.T) / 2, True, unused)
        residuals = without(probes.rows, dot(mix, probes.images))
        gaps = xp.abs(model.values) + xp.abs(values[:, None]) + tiny(basis)
        ways = dot(dot(residuals, basis.T) / gaps, basis)
        falling = xp.sum(ways * residuals, axis=1) > _SETTLED * xp.abs(values)
        unsettled = falling & (rank < wanted) & (rank < probes.count)
        # Where too few are negative, the model's own lowest modes may be the ones to climb.
        outside = without(probes.rows, basis[:size])
        untried = (norm(outside) > _UNTRIED) & (rank < wanted) & (xp.sum(values < 0) < wanted)
        way = xp.where(unsettled.any(), ways[xp.argmax(unsettled)], outside[xp.argmax(untried)])
        return way, unsettled.any() | untried.any()

    def add(carry: tuple[Probes, Array, Array]) -> tuple[Probes, Array, Array]:
        probes, way, _ = carry
        n, given = probes.count, starts[probes.count]
        way = without(probes.rows, dot(dot(basis, unit(xp.where(given.any(), given, way))), basis))
        # A symmetry can confine the rows to a subspace, which is then soon used up.
        anywhere = dot(jitter(model.values.shape, basis.dtype, n), basis)
        way = xp.where(norm(way) > eps(way) ** 0.25, way, anywhere)
        v = unit(without(probes.rows, without(probes.rows, way)))
        image, calls = product(v)
        rows, images = xp.with_row(probes.rows, n, v), xp.with_row(probes.images, n, image)
        probes = Probes(rows, images, n + 1, probes.calls + calls)
        return probes, *correction(probes)

    def going(carry: tuple[Probes, Array, Array]) -> Array:
        count = carry[0].count
        return (carry[2] | (count < least)) & (count < most)

    none, zero = xp.zeros_like(starts[:size]), xp.int32(0)
    start = Probes(none, none, zero, zero), none[0], xp.array(True)
    return xp.while_loop(going, add, start)[0]


def fitted(matrix: Array, modes: Modes, probes: Probes) -> Array:
    """The matrix, corrected for each probe in turn."""

    def correct(i: Array, matrix: Array) -> Array:
        v, earlier = probes.rows[i], probes.rows * (xp.arange(len(probes.rows)) < i)[:, None]
        return ts_bfgs(matrix, modes, v, probes.images[i] - dot(matrix, v), earlier)

    return xp.fori_loop(0, probes.count, correct, matrix)


def rescaled(matrix: Array, old: Array, new: Array) -> Array:
    """S matrix Sᵀ, for the least change S that takes the positive definite `old` to `new`."""
    ratios, modes = scipy.linalg.eigh(new, old)
    change = old @ (modes * np.sqrt(ratios)) @ modes.T
    return change @ matrix @ change.T
