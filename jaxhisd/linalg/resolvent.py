"""A sparse matrix that need not be symmetric, and its shifted inverses by SuperLU, on the host."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import SuperLU, splu

from jaxhisd.linalg.balancing import similar

Solve = Callable[[np.ndarray], np.ndarray]

_REGULAR = 1e-11  # of each row: keeps the factor from a zero mode that is then projected out
_PIVOT = 0.1  # a diagonal entry down to this part of its column keeps the order with least fill


class Restricted:
    """B = M⁻¹A on the v with fixed · v = 0. Vectors are rows, and those of `fixed` orthonormal.

    SciPy ties a factor's memory to the thread that made it, so none outlives a call from XLA.
    """

    def __init__(self, matrix: sparse.csr_array, mass: sparse.csr_array | None, fixed: np.ndarray):
        self.matrix, self.mass, self.size = matrix, mass, matrix.shape[0]
        self.fixed = fixed[fixed.any(axis=1)].astype(float)
        self._sums = abs(matrix).sum(axis=1)
        self._weights = 1.0 if mass is None else mass.diagonal()

    @property
    def reach(self) -> np.ndarray:
        """The sum of each row's magnitudes; roughly so with a mass."""
        return self._sums / self._weights

    def terms(self, rows: np.ndarray) -> np.ndarray:
        """The size of what is summed in `times`, which rounding acts on."""
        return (abs(self.matrix) @ np.abs(rows).T).T / self._weights

    @functools.cached_property
    def _mass_factor(self) -> SuperLU:
        return _factor(self.mass)

    def balanced(self, factors: np.ndarray) -> "Restricted":
        """The same for y = v / factors."""
        mass = None if self.mass is None else similar(self.mass, factors)
        # A conserved total is a left null vector, and a zero mode a right one.
        left, right = (self.fixed @ matrix for matrix in (self.matrix, self.matrix.T))
        if self.mass is not None and len(self.fixed):
            left = self._mass_factor.solve(self.fixed.T, "T").T @ self.matrix
            right = self._mass_factor.solve(right.T).T
        conserved = np.linalg.norm(left, axis=1) < np.linalg.norm(right, axis=1)
        rows = self.fixed * np.where(conserved[:, None], factors, 1 / factors)
        return Restricted(similar(self.matrix, factors), mass, np.linalg.qr(rows.T)[0].T)

    def project(self, rows: np.ndarray) -> np.ndarray:
        return rows - rows @ self.fixed.T @ self.fixed

    def times(self, rows: np.ndarray) -> np.ndarray:
        images = self.matrix @ rows.T
        return self.project((images if self.mass is None else self._mass_factor.solve(images)).T)

    def inverse(self, shift: complex, deflated: np.ndarray | None = None) -> Solve:
        """(B - shift)⁻¹, also restricted to the vectors that are orthogonal to `deflated`."""
        mass = sparse.eye_array(self.size) if self.mass is None else self.mass
        change = -shift * mass if shift else sparse.diags_array(_REGULAR * self._sums)
        shifted = self.matrix + change
        factor = _factor(shifted)
        border = self.fixed if deflated is None else np.vstack([self.fixed, deflated])

        def unrestricted(rows: np.ndarray) -> np.ndarray:
            return factor.solve((mass @ rows.T).astype(shifted.dtype)).T

        if not len(border):
            return unrestricted
        answers = unrestricted(border)
        corrections = np.linalg.solve(answers @ border.T, answers)

        def solve(rows: np.ndarray) -> np.ndarray:
            d = unrestricted(rows)
            return d - d @ border.T @ corrections

        return solve


def _factor(matrix: sparse.sparray) -> SuperLU:
    try:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", _PIVOT, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
