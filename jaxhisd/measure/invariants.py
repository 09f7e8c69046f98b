"""The linear invariants w·x that a field conserves: those with w·F = 0 wherever F is sampled."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhisd.arrays import xp
from jaxhisd.linalg.backend import mapped
from jaxhisd.linalg.balancing import FEW, dense_balancing, dense_similar
from jaxhisd.linalg.vectors import dot, eps, full_precision, norm, orthonormalise, scatter, tiny
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem

_ANY_WEIGHTS = 500  # unknowns, beyond which only sums over whole components are tried
_MOST_COMPONENTS = 8  # a longer axis is taken for a grid
_SPARE_SAMPLES = 4  # beyond twice the candidates; fewer samples could be dependent by chance
_INWARD = 0.5, 0.1, 0.01, 0.001, 0.0  # times x: further samples, in case x lies on a plateau
_CLEAR = 1e-3  # of its size, at most, a force may be noise if it is to show a total
_SLACK = 8  # times its noise, a total may seem to change


def candidates(layout: Layout) -> np.ndarray:
    """Rows whose combinations are the weights that are tried."""
    if layout.size <= _ANY_WEIGHTS:
        return np.eye(layout.size)
    labels, first = [], 0
    for shape, paired in zip(layout.shapes, layout.complex_leaves, strict=True):
        parts = np.zeros(shape, int)
        for axis in (0, len(shape) - 1) if len(shape) > 1 else ():
            if shape[axis] <= _MOST_COMPONENTS:
                parts = np.indices(shape, sparse=True)[axis] + 0 * parts
        parts = np.stack([2 * parts, 2 * parts + 1], axis=-1) if paired else parts
        labels.append(first + parts.ravel())
        first = first + parts.max(initial=-1) + 1
    return np.concatenate(labels) == np.arange(first)[:, None]


def sample_count(layout: Layout) -> int:
    return 2 * len(candidates(layout)) + _SPARE_SAMPLES + len(_INWARD)


def sampled_forces(problem: Problem, x: Array) -> Array:
    """The force at scattered points, as rows; zero where it is not finite."""
    # Away from zero, where concentrations and populations stay in their domain.
    stride = xp.where(x < 0, -1, 1).astype(x.dtype) * problem.scales.length / len(x) ** 0.5

    def force(seed: Array) -> Array:
        inward = xp.array([*_INWARD, 1], x.dtype)[xp.minimum(seed, len(_INWARD))]
        place = inward * x + stride * (1 + scatter(x.shape, x.dtype, seed))
        value = problem.force(problem.retract(place))
        return xp.where(xp.isfinite(value).all(), value, 0)

    return mapped(force, xp.arange(sample_count(problem.layout)))


def find_invariants(problem: Problem, x: Array, noise: Array) -> Array:
    """Orthonormal rows of weights, padded with zero rows."""
    weights = problem.to_user(xp.asarray(candidates(problem.layout), x.dtype))
    forces = sampled_forces(problem, x)
    terms = dot(xp.abs(forces), weights.T)
    term_size = xp.max(terms[len(_INWARD) :], axis=0)
    term_size = xp.where(
        _CLEAR * term_size > norm(weights * noise), term_size, xp.max(terms, axis=0)
    )
    term_size = xp.where(term_size > tiny(x), term_size, xp.max(term_size) + tiny(x))
    weights = weights / term_size[:, None]
    rates = dot(forces, weights.T) / xp.maximum(xp.max(terms / term_size, axis=1, keepdims=True), 1)
    if (motions := problem.zero_modes(x)) is not None:
        # A total that the symmetry changes belongs to a zero mode that is removed already.
        sizes = xp.max(dot(xp.abs(motions), weights.T), axis=1, keepdims=True)
        rates = xp.vstack([rates, dot(motions, weights.T) / xp.maximum(sizes, tiny(x))])
    errors = norm(weights * noise) + eps(x) * len(weights) ** 0.5
    sampled = xp.sum(xp.any(forces[len(_INWARD) :] != 0, axis=1)) > len(weights) + 1
    rows = dot(steady_mixtures(rates, errors) * sampled, weights)
    return orthonormalise(rows / xp.maximum(norm(rows), tiny(x))[:, None], eps(x) ** 0.75)


def confirmed(problem: Problem, x: Array, weights: Array) -> tuple[Array, Array]:
    """The weights, or zeros if the Jacobian disproves them; and the products spent.

    Each total makes an eigenvalue zero. Under strong advection a total may change by less than
    rounding although none is, and the balanced Jacobian then shows that it is not singular.
    """
    none = xp.int32(0)
    if not FEW < len(x) <= _ANY_WEIGHTS or problem.scales.cost:
        return weights, none

    def checked() -> tuple[Array, Array]:
        matrix = Local(problem, x).jacobian()
        logarithms = dense_balancing(matrix)
        sizes = xp.linalg.svd(dense_similar(matrix, logarithms))[1]
        nullity = xp.sum(~(sizes > problem.scales.resolution**0.75 * sizes[0]))
        disproved = logarithms.any() & (nullity < xp.sum(weights.any(axis=1)))
        return xp.where(disproved, 0, weights), xp.int32(len(x))

    return xp.only_if(weights.any(), checked, (weights, none))


def steady_mixtures(rates: Array, errors: Array) -> Array:
    """Mixtures of the columns that vanish within the columns' errors, padded with zero rows."""
    samples, changes, mixtures = xp.linalg.svd(rates, full_matrices=False)
    allowed = _SLACK * len(rates) ** 0.5 * dot(xp.abs(mixtures), errors)
    steady = mixtures * ((changes <= allowed) & (allowed < 1))[:, None]
    # The SVD rounds several times more than the force does, which a small weight feels most.
    misfits = dot(dot(steady, rates.T), samples)
    return steady - dot(misfits / xp.where(changes > allowed, changes, xp.inf), mixtures)


def held_change(
    bound: Callable[[PyTree], Problem],
    numbers: PyTree,
    changes: PyTree,
    x: Array,
    start: Array,
    moved: Array,
) -> Array:
    """How far x must move across its invariants when the numbers change and the start is `moved`.

    x - start is a sum of sampled forces, and stays one when the weights depend on the numbers.
    """
    invariants = bound(numbers).scales.invariants
    if invariants is None:
        return xp.zeros_like(x)
    if len(x) <= _ANY_WEIGHTS:  # beyond, the weights are those of plain sums
        forces, rates = jax.jvp(lambda n: sampled_forces(bound(n), start), (numbers,), (changes,))
        sizes = xp.maximum(norm(forces), tiny(x))[len(_INWARD) :, None]
        forces, rates = forces[len(_INWARD) :] / sizes, rates[len(_INWARD) :] / sizes
        with full_precision():
            shares = dot(xp.linalg.pinv(xp.vstack([forces, invariants]).T), x - start)
        moved = moved + dot(shares[: len(rates)], rates)
    return dot(dot(invariants, moved), invariants)
