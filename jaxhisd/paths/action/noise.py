"""The diffusion matrix and the metric, as a change of variables that makes the noise white."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from jaxhisd.problem.layout import Layout, as_arrays
from jaxhisd.problem.problem import Problem

_ASYMMETRY = 1e-6  # of the diagonal: more than single precision leaves
_ROUNDINGS = 8  # for each row, within which an eigenvalue is zero
_FORMS = "a number, its diagonal shaped like x, or a matrix with a row for each entry of x"
_SINGULAR = (
    "diffusion must be positive definite, and it is singular or has a negative eigenvalue. Where "
    "some direction gets no noise, give it a little, and see how the action settles as that falls."
)


class Whitening(NamedTuple):
    """With D = s sᵀ, y = s⁻¹x has unit noise. A diagonal matrix is kept as a vector."""

    to_state: np.ndarray  # s
    from_state: np.ndarray  # s⁻¹
    from_force: np.ndarray  # s⁻¹ M⁻¹


def times(matrix: Any, rows: Any) -> Any:
    return rows * matrix if matrix.ndim == 1 else rows @ matrix.T


def whitening(problem: Problem, diffusion: Any) -> Whitening:
    """By default D = M⁻¹, for which the action of an energy's climb is twice its height."""
    mobility = _inverse(_mass(problem))
    matrix = mobility if diffusion is None else _checked(problem.layout, diffusion)
    root = np.sqrt(matrix) if matrix.ndim == 1 else np.linalg.cholesky(matrix)
    inverse = _inverse(root)
    if inverse.ndim == 1 and mobility.ndim == 2:
        return Whitening(root, inverse, inverse[:, None] * mobility)
    return Whitening(root, inverse, times(mobility, inverse))


def _mass(problem: Problem) -> np.ndarray:
    metric, size = problem.system.metric, problem.layout.size
    if metric is None:
        return np.ones(size)
    mass = np.asarray(metric.diagonal, float)
    if metric.is_diagonal:
        return mass
    mass = np.diag(mass)
    np.add.at(mass, (np.arange(size)[:, None], np.asarray(metric.columns)), metric.entries)
    return mass


def _inverse(matrix: np.ndarray) -> np.ndarray:
    return 1 / matrix if matrix.ndim == 1 else np.linalg.inv(matrix)


def _checked(layout: Layout, diffusion: Any) -> np.ndarray:
    if callable(diffusion):
        raise TypeError(
            f"diffusion must be constant: {_FORMS}. For noise that depends on x, change to "
            "variables in which it does not."
        )
    value = as_arrays(diffusion.toarray() if sparse.issparse(diffusion) else diffusion, "diffusion")
    if not all(np.isrealobj(leaf) and np.isfinite(leaf).all() for leaf in jax.tree.leaves(value)):
        raise ValueError(f"diffusion must be real and finite: {_FORMS}.")
    if getattr(value, "shape", None) == (layout.size, layout.size):
        return _definite(np.asarray(value))
    try:
        diagonal = np.asarray(layout.broadcast(value), float)
    except (TypeError, ValueError):
        raise ValueError(
            f"diffusion does not fit x, which has {layout.size} real entries. Give {_FORMS}."
        ) from None
    if not np.all(diagonal > 0):
        raise ValueError(_SINGULAR)
    return diagonal


def _definite(given: np.ndarray) -> np.ndarray:
    matrix = given.astype(float)
    diagonal = matrix.diagonal()
    if not np.all(diagonal > 0):
        raise ValueError(_SINGULAR)
    correlation = matrix / np.sqrt(diagonal) / np.sqrt(diagonal)[:, None]  # which has no units
    if np.abs(correlation - correlation.T).max() > _ASYMMETRY:
        raise ValueError("diffusion must be symmetric. For the noise s dW, give s @ s.T.")
    if np.count_nonzero(matrix) == len(matrix):
        return diagonal
    rounding = np.finfo(given.dtype if given.dtype == np.float32 else float).eps
    [least] = scipy.linalg.eigvalsh(correlation, subset_by_index=(0, 0))
    if least <= _ROUNDINGS * rounding * len(matrix):
        raise ValueError(_SINGULAR)
    return (matrix + matrix.T) / 2
