"""A diagonal similarity that makes a matrix as nearly symmetric as one can.

Under strong advection the eigenvectors grow exponentially along the flow. A vector may then have a
residual of mere rounding for a value that is far from every eigenvalue (Trefethen and Embree,
2005). Dividing by that growth keeps the eigenvalues, and makes them well conditioned again.

Each pair of entries asks for (dᵢ / dⱼ)² = |aᵢⱼ / aⱼᵢ|, and they are weighted by their size. The
least-squares answer solves a graph's Laplace equation, which is sparse if the matrix is.
"""

import math

import numpy as np
import scipy.sparse as sparse
from jax import Array
from scipy.sparse.linalg import spsolve

from jaxhisd.arrays import xp
from jaxhisd.linalg.vectors import eps

FEW = 8  # unknowns, up to which a field is searched so often that its matrix is taken as it is
_WORTH = 1e3  # the least ratio of two factors
_WIDEST = 140  # the largest logarithm of a factor, so that squares stay in range
_GROUNDING = 1e-13  # of the Laplacian's diagonal, since a constant factor is free


def balancing(matrix: sparse.csr_array) -> np.ndarray:
    """The logarithm of the d for which D⁻¹ A D is balanced; zero where that is not needed."""
    sizes, none = abs(matrix), np.zeros(matrix.shape[0])
    weights = sparse.coo_array(sizes.multiply(sizes.T).sqrt())
    paired = (weights.row != weights.col) & (weights.data > 0)
    if not paired.any():
        return none
    rows, columns, strengths = weights.row[paired], weights.col[paired], weights.data[paired]
    wanted = np.log(sizes[rows, columns] / strengths)
    degrees = np.bincount(rows, strengths, len(none))
    diagonal = sparse.diags_array(np.where(degrees > 0, degrees * (1 + _GROUNDING), 1))
    laplacian = diagonal - sparse.csr_array((strengths, (rows, columns)), matrix.shape)
    pulls = np.bincount(rows, strengths * wanted, len(none))
    logarithms = spsolve(laplacian.tocsc(), pulls, "MMD_AT_PLUS_A")
    logarithms = logarithms - (logarithms.max() + logarithms.min()) / 2
    if not np.ptp(logarithms) > np.log(_WORTH):
        return none
    logarithms = logarithms * min(1, _WIDEST / logarithms.max())
    # An entry with no partner has had no say, and may have grown.
    gains = similar(sizes, np.exp(logarithms)).sum() <= 2 * sizes.sum()
    return logarithms if gains else none


def similar(matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    """D⁻¹ A D."""
    return sparse.csr_array(sparse.diags_array(1 / factors) @ matrix @ sparse.diags_array(factors))


def dense_balancing(matrix: Array) -> Array:
    """`balancing` for a full matrix, which may be traced."""
    sizes = xp.abs(matrix) * (1 - xp.eye(len(matrix), dtype=matrix.dtype))
    strengths = xp.sqrt(sizes) * xp.sqrt(sizes.T)
    pulls = xp.sum(xp.where(strengths > 0, strengths * xp.log(sizes / strengths), 0), axis=1)
    degrees, grounding = xp.sum(strengths, axis=1), max(_GROUNDING, 4 * eps(matrix))
    laplacian = xp.diag(xp.where(degrees > 0, degrees * (1 + grounding), 1)) - strengths
    logarithms = xp.linalg.solve(laplacian, pulls)
    gains = xp.sum(dense_similar(sizes, logarithms)) <= 2 * xp.sum(sizes)
    return xp.where(gains & (xp.ptp(logarithms) > math.log(_WORTH)), logarithms, 0)


def dense_similar(matrix: Array, logarithms: Array) -> Array:
    """D⁻¹ A D, also where D itself would overflow."""
    return xp.where(matrix == 0, 0, matrix * xp.exp(logarithms - logarithms[:, None]))
