"""The equations that make a zero of F a fold, a branch point or a Hopf point.

They are minimally augmented (Govaerts, 2000). J is bordered with guesses of its null vectors,

    [J  B] [V]   [0]
    [Cᵀ 0] [G] = [I],

and is singular where G vanishes. With W from the transposed system, dG = -Wᵀ dJ V.

A place is y = (x, own unknowns, q₁, q₂).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from jaxhisd.continuation.jacobian import Jacobian


class Linearised(NamedTuple):
    residual: np.ndarray
    matrix: np.ndarray  # its derivative in y
    right: np.ndarray  # the null vectors of J as columns, or their nearest real ones
    left: np.ndarray
    tests: dict[str, float]  # each changes its sign at the event that names it


class Derivatives(NamedTuple):
    """Of F in z = (x, q₁, q₂), divided by a typical rate."""

    jacobian: Jacobian
    rate: float
    step: float  # of a difference

    def first(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        [force], [matrix] = self.jacobian(z[None])
        return force / self.rate, matrix / self.rate

    def second(self, z: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The change in the matrix along a direction in x or in z. Only Newton's steps use it."""
        size = np.linalg.norm(direction) or 1
        way = self.step / size * np.pad(direction, (0, len(z) - len(direction)))
        return (self.first(z + way)[1] - self.first(z - way)[1]) * (size / (2 * self.step))


def _solver(matrix: np.ndarray) -> Callable[..., np.ndarray]:
    factor = lu_factor(matrix, check_finite=False)
    return lambda b, transposed=False: lu_solve(factor, b, int(transposed), check_finite=False)


def _unit_columns(columns: np.ndarray) -> np.ndarray:
    """The nearest orthonormal ones, so that they keep their signs."""
    u, _, vt = np.linalg.svd(columns, full_matrices=False)
    return u @ vt


class Fold:
    """F = 0 and G = 0."""

    unknowns = 0  # of its own

    def __init__(self, derivatives: Derivatives, right: np.ndarray, left: np.ndarray):
        self._derivatives, self._size = derivatives, len(right)
        self._right, self._left = right, left

    def recentre(self, here: Linearised, tangent: np.ndarray) -> None:
        """Take the borders from a point that has been accepted."""
        self._right, self._left = _unit_columns(here.right), _unit_columns(here.left)

    def _place(self, y: np.ndarray) -> np.ndarray:
        return np.r_[y[: self._size], y[-2:]]

    def _bordered(self, matrix: np.ndarray) -> np.ndarray:
        corner = np.zeros((self._right.shape[1],) * 2)
        return np.block([[matrix[:, : self._size], self._left], [self._right.T, corner]])

    def _singular(self, z: np.ndarray) -> tuple[Linearised, Callable]:
        """F and the trace of G, with their derivatives in z; and the bordered solve."""
        (size, count), (force, matrix) = self._right.shape, self._derivatives.first(z)
        solve, ends = _solver(self._bordered(matrix)), np.eye(size + count)[:, size:]
        (right, test), left = np.split(solve(ends), [size]), solve(ends, True)[:size]
        slope = -sum(
            w @ self._derivatives.second(z, v) for v, w in zip(right.T, left.T, strict=True)
        )
        tests = {"bogdanov-takens": float(left[:, 0] @ right[:, 0])} if count == 1 else {}
        residual, matrix = np.r_[force, np.trace(test)], np.vstack([matrix, slope])
        return Linearised(residual, matrix, right, left, tests), solve

    def __call__(self, y: np.ndarray) -> Linearised:
        here = self._singular(y)[0]
        quadratic = float(here.matrix[-1, : self._size] @ here.right[:, 0])
        return here._replace(tests=here.tests | {"cusp": quadratic})


class BranchPoint(Fold):
    """F + B μ = 0, G = 0, and ∂F/∂q across the curve lies in the range of J (Moore, 1980).

    μ is zero for as long as a symmetry or a trivial branch keeps the branch point in being. If
    several eigenvalues vanish, that symmetry makes G a multiple of the identity.
    """

    def __init__(self, derivatives: Derivatives, right: np.ndarray, left: np.ndarray):
        super().__init__(derivatives, right, left @ _unit_columns(left.T @ right + 1e-300))
        self.unknowns, self._across = right.shape[1], np.array([1.0, 0.0])

    def recentre(self, here: Linearised, tangent: np.ndarray) -> None:
        super().recentre(here, tangent)
        self._across = np.array([tangent[-1], -tangent[-2]]) / np.linalg.norm(tangent[-2:])

    def __call__(self, y: np.ndarray) -> Linearised:
        size, count, z = self._size, self.unknowns, self._place(y)
        here, solve = self._singular(z)
        push = np.pad(here.matrix[:size, size:] @ self._across, (0, count))
        response, misfit = np.split(solve(-push), [size])
        slopes = -here.left.T @ self._derivatives.second(z, np.r_[response, self._across])
        residual = np.r_[here.residual, misfit]
        residual[:size] += self._left @ y[size:-2]
        matrix, unfolding = (
            np.vstack([here.matrix, slopes]),
            np.pad(self._left, ((0, count + 1), (0, 0))),
        )
        matrix = np.hstack([matrix[:, :size], unfolding, matrix[:, size:]])
        return here._replace(residual=residual, matrix=matrix)


class Hopf(Fold):
    """The same for J - iω, with V = V₀ + iω V₁ and κ = ω² as its own unknown.

    In these terms the equations are real, and stay regular where ω vanishes.
    """

    unknowns = 1

    def __init__(self, derivatives: Derivatives, right: np.ndarray, left: np.ndarray, unit: float):
        super().__init__(derivatives, right, left)
        self._unit = unit  # of κ, in y

    def __call__(self, y: np.ndarray) -> Linearised:
        size, z, kappa = self._size, self._place(y), y[-3] / self._unit
        force, matrix = self._derivatives.first(z)
        bordered, inner = self._bordered(matrix), np.diag(np.r_[np.ones(size), 0])
        solve = _solver(np.block([[bordered, kappa * inner], [-inner, bordered]]))
        ends = np.eye(2 * size + 2)[:, [size, -1]]
        both = solve(ends[:, 0]).reshape(2, -1)
        right, tests = both[:, :size], both[:, size]
        left = solve(ends, True).T.reshape(2, 2, -1)[..., :size]  # by test, then by part
        slopes = -sum(left[:, i] @ self._derivatives.second(z, right[i]) for i in range(2))
        in_kappa = np.r_[np.zeros(size), -left[:, 0] @ right[1] / self._unit]
        matrix = np.insert(np.vstack([matrix, slopes]), size, in_kappa, axis=1)
        parts = np.array([[1], [max(kappa, 0) ** 0.5]])
        real = (dominant(parts * right), dominant(parts * left[1, ::-1]))
        return Linearised(np.r_[force, tests], matrix, *real, {})


def dominant(rows: np.ndarray) -> np.ndarray:
    """As a column, the real direction nearest to a complex vector with these two parts."""
    return np.linalg.svd(rows, full_matrices=False)[2][:1].T
