"""Solves with the Gauss-Newton matrix of the action, which is that of ∫ |v' - J v|² dt.

For a small system it is factored. For a large one it is replaced by that of ∫ |v'|² + v · A v dt,
with A the mean of JᵀJ, which is a sum of Kronecker products and so can be diagonalised.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from jaxhisd.paths.action.drift import Drift
from jaxhisd.paths.action.functional import Trial
from jaxhisd.paths.action.spline import DEGREE, ORDER

Solve = Callable[[np.ndarray], np.ndarray]
Preconditioner = Callable[[Trial, float], Solve]  # given the damping, a factor on ∫ |v'|² dt

MOST_FACTORED = 48  # unknowns
_SAMPLES = 6  # of the Jacobian, for its mean
_ROUNDING = 1e-14  # of the diagonal, added to keep the matrix definite


def preconditioner_for(trial: Trial) -> Preconditioner:
    return _factored if trial.drift.size <= MOST_FACTORED else _Separable(trial.drift, trial.y)


def _no_solution(b: np.ndarray) -> np.ndarray:
    """Where the drift overflows. That ends one path, and not the search."""
    return np.full_like(b, np.nan)


def _factored(trial: Trial, damping: float) -> Solve:
    mesh, n = trial.mesh, trial.drift.size
    jacobians = trial.drift.jacobians(trial.y).reshape(-1, mesh.points, n, n)
    roots = np.sqrt(mesh.weights).reshape(-1, mesh.points, 1)
    values, slopes = roots * mesh.local_value, roots * mesh.local_slope
    # By element: from its coefficients to the weighted residuals at its Gauss points.
    rows = np.einsum("eqj,ab->eqajb", slopes, np.eye(n))
    rows -= np.einsum("eqj,eqab->eqajb", values, jacobians)
    rows = rows.reshape(mesh.count, mesh.points * n, ORDER * n)
    local = rows.mT @ rows + damping * np.kron(slopes.mT @ slopes, np.eye(n))

    # Each block column from its diagonal block down, and from that LAPACK's band.
    columns = np.zeros((mesh.count + DEGREE, (ORDER + 1) * n, n))
    for j in range(ORDER):
        columns[j : j + mesh.count, : (ORDER - j) * n] += local[:, j * n :, j * n : (j + 1) * n]
    within = np.arange(n)
    band = columns[1:-1, np.arange(ORDER * n)[:, None] + within, within]
    band = band.transpose(1, 0, 2).reshape(ORDER * n, -1)
    band[0] *= 1 + _ROUNDING * ORDER * n
    try:
        factor = scipy.linalg.cholesky_banded(band, lower=True, check_finite=False), True
    except np.linalg.LinAlgError:
        return _no_solution

    def solve(b: np.ndarray) -> np.ndarray:
        return scipy.linalg.cho_solve_banded(factor, b.ravel(), check_finite=False).reshape(b.shape)

    return solve


class _Separable:
    def __init__(self, drift: Drift, y: np.ndarray):
        mean = np.zeros((drift.size, drift.size))
        for place in y[len(y) // (2 * _SAMPLES) :: max(len(y) // _SAMPLES, 1)][:_SAMPLES]:
            [jacobian] = drift.jacobians(place[None])
            mean += jacobian.T @ jacobian / _SAMPLES
        squares, self._modes = np.linalg.eigh(mean)
        self._squares = np.maximum(squares, 0)

    def __call__(self, trial: Trial, damping: float) -> Solve:
        mesh = trial.mesh
        stiffness = (1 + damping) * mesh.stiffness
        mass = mesh.gram(mesh.value)
        try:  # in this order, rounding spares the slow modes
            periods, shapes = scipy.linalg.eigh(mass.toarray(), stiffness.toarray())
        except np.linalg.LinAlgError:
            return _no_solution
        diagonal = 1 + np.abs(periods)[:, None] * self._squares

        def solve(b: np.ndarray) -> np.ndarray:
            return shapes @ (shapes.T @ b @ self._modes / diagonal) @ self._modes.T

        return solve
