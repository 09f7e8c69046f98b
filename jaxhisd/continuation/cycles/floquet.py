"""Floquet multipliers, from the matrices that carry a disturbance across each interval."""

import itertools

import numpy as np

_MODERATE = 1e4  # a product up to this size keeps the multipliers near the unit circle
_SWEEPS = 3
_SPLIT = 1e-10
_LARGEST_LOG = 700.0


def multipliers(transfers: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    """By falling modulus, and without the trivial one. The velocities are at the right ends.

    The trivial one is removed in each interval, since near a saddle the product would lose it.
    """
    across = np.linalg.qr(velocities[..., None], mode="complete")[0][..., 1:]
    factors = across.mT @ transfers @ np.roll(across, 1, axis=0)
    product, log_size = _product(factors)
    if log_size <= np.log(_MODERATE):
        values = np.linalg.eigvals(product) * np.exp(log_size)
    else:
        values = _by_periodic_qr(factors)
    return values[np.argsort(-np.abs(values))].astype(complex)


def _product(factors: np.ndarray) -> tuple[np.ndarray, float]:
    """With the last factor leftmost; scaled to size 1, and the logarithm of its size."""
    product, log_size = np.eye(factors.shape[1]), 0.0
    for factor in factors:
        product = factor @ product
        size = np.abs(product).max() + np.finfo(float).tiny
        product, log_size = product / size, log_size + np.log(size)
    return product, min(log_size, _LARGEST_LOG)


def _by_periodic_qr(factors: np.ndarray) -> np.ndarray:
    """Orthogonal iteration separates multipliers of unlike sizes into blocks of their own."""
    size, triangles = factors.shape[1], np.empty_like(factors)
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    for _ in range(_SWEEPS):
        first = basis
        for i, factor in enumerate(factors):
            basis, triangles[i] = np.linalg.qr(factor @ basis)
    turn = first.T @ basis
    cuts = [k for k in range(1, size) if np.abs(turn[k:, :k]).max() < _SPLIT]
    values = []
    for block in itertools.starmap(slice, itertools.pairwise([0, *cuts, size])):
        product, log_size = _product(triangles[:, block, block])
        values.append(np.linalg.eigvals(turn[block, block] @ product) * np.exp(log_size))
    return np.concatenate(values)
