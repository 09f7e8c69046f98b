"""The determinant of a sparse symmetric matrix on a subspace."""

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import qr

from jaxhisd.linalg.factor import factored
from jaxhisd.linalg.sparsity import Pattern


def log_determinant(
    pattern: Pattern, matrix: sparse.csr_array, normals: np.ndarray, null: np.ndarray
) -> tuple[float, int]:
    """log |det| and the number of negative eigenvalues, on the v with normals · v = null · v = 0.

    Together those rows are orthonormal. The matrix may be singular along those of `null`.
    """
    # The factor does not pivot, so a spring on one coordinate holds each null vector. The springs
    # then join the border, whose Schur complement takes them out again.
    held = qr(null, mode="r", pivoting=True)[1][: len(null)] if len(null) else []
    stiffness = abs(matrix).sum(axis=1)[held]
    stiffness = np.where(stiffness > 0, stiffness, abs(matrix).max())
    springs = np.zeros((len(null), pattern.size))
    springs[np.arange(len(null)), held] = np.sqrt(stiffness)
    regular = matrix.copy()
    regular.setdiag(matrix.diagonal() + np.sum(springs**2, axis=0))

    border = np.vstack([normals, null, springs])
    with factored(pattern, regular.data) as factor:
        negatives = factor.negatives(regular, border[:0])
        if negatives is None:
            raise np.linalg.LinAlgError("The factor has met a tiny pivot.")
        logarithm = np.log(np.abs(factor.pivots)).sum()
        complement = border @ factor.solve(border).T
    constraints = len(border) - len(springs)
    complement[constraints:, constraints:] -= np.eye(len(springs))
    balance = np.sqrt(np.abs(complement).max(axis=1, initial=0))
    values = np.linalg.eigvalsh(complement / balance / balance[:, None])
    logarithm += np.log(np.abs(values) * balance**2).sum()
    return float(logarithm), negatives + int(np.sum(values > 0)) - constraints
