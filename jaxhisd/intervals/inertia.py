"""The index that all the matrices of an interval matrix share, if it can be proved."""

import numpy as np
import scipy.linalg

from jaxhisd.intervals import arithmetic as ia
from jaxhisd.intervals.arithmetic import Interval

UNPROVED = -1
_EQUILIBRATIONS = 8
_DEFECTIVE = 1e4  # the condition number of the eigenvectors


def _transposed(a: Interval) -> Interval:
    return Interval(a.lo.swapaxes(-1, -2), a.hi.swapaxes(-1, -2))


def negative_eigenvalues(matrices: Interval) -> np.ndarray:
    """Of the symmetric part of each matrix in a stack.

    A congruence keeps the signs (Sylvester), and so does a diagonal that dominates (Gershgorin).
    """
    matrices = ia.add(matrices, _transposed(matrices))
    middle = np.where(np.isfinite(matrices.middle), matrices.middle, 0)
    units = np.ones(middle.shape[:2])
    for _ in range(_EQUILIBRATIONS):  # so that small eigenvalues of a graded matrix are resolved
        rows = np.abs(units[:, :, None] * middle * units[:, None]).max(axis=2)
        units = units / np.sqrt(np.where(rows > 0, rows, 1))
    values, vectors = np.linalg.eigh(units[:, :, None] * middle * units[:, None])
    basis = ia.exactly(units[:, :, None] * vectors / np.sqrt(np.abs(values))[:, None])
    congruent = ia.matmul(_transposed(basis), ia.matmul(matrices, basis))

    n = np.arange(middle.shape[1])
    diagonal = congruent.at(np.s_[:, n, n])
    others = ia.exactly(np.where(n == n[:, None], 0, congruent.magnitude))
    radii = ia.matmul(others, ia.exactly(np.ones((len(n), 1)))).hi[..., 0]
    dominant = np.all(ia.absolute(diagonal).lo > radii, axis=1)
    return np.where(dominant, np.sum(diagonal.hi < 0, axis=1), UNPROVED)


def unstable_eigenvalues(jacobians: Interval) -> np.ndarray:
    """How many have a positive real part, for each matrix J in a stack.

    If P is symmetric and P J + Jᵀ P negative definite, they are as many as P has negative ones
    (Ostrowski and Schneider, 1962). P comes from the eigenvectors. Where that fails, as it does
    if J is defective, the slower Schur form gives a second candidate.
    """
    middles = np.where(np.isfinite(jacobians.middle), jacobians.middle, 0)
    values, vectors = np.linalg.eig(middles)
    sizes = np.linalg.svd(vectors, compute_uv=False)
    sound = sizes[:, 0] < _DEFECTIVE * sizes[:, -1]
    left, forms = np.linalg.inv(vectors[sound]), np.zeros_like(middles)
    forms[sound] = np.real(left.conj().mT @ (-np.sign(values[sound].real)[..., None] * left))
    counts = _proved_by(forms, jacobians)
    if len(again := np.flatnonzero(counts == UNPROVED)):
        forms = np.array(list(map(_lyapunov_form, middles[again])))
        counts[again] = _proved_by(forms, jacobians.at(again))
    return counts


def _proved_by(forms: np.ndarray, jacobians: Interval) -> np.ndarray:
    exact = ia.exactly((forms + forms.mT) / 2)
    decaying = negative_eigenvalues(ia.matmul(exact, jacobians)) == forms.shape[1]
    return np.where(decaying, negative_eigenvalues(exact), UNPROVED)


def _lyapunov_form(matrix: np.ndarray) -> np.ndarray:
    """Such a P, from the stable and the unstable subspace in turn; zero if none is found."""
    try:
        balanced, (units, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
        form = np.zeros_like(matrix)
        for side in "lhp", "rhp":
            # The leading Schur vectors of Jᵀ are coordinates that move by themselves.
            triangle, vectors, count = scipy.linalg.schur(balanced.T, sort=side)
            if count:
                block, rows = triangle[:count, :count], vectors[:, :count].T
                weights, scale, _ = scipy.linalg.lapack.dtrsyl(
                    block, block, -np.eye(count), tranb="T"
                )
                form = form + rows.T @ (weights / scale) @ rows
    except (ValueError, np.linalg.LinAlgError):
        return np.zeros_like(matrix)
    return form / units / units[:, None]
