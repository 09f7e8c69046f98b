"""Solving the linearised collocation equations.

Each interval's values are first expressed by its left end, the period and the parameter. What is
left is a cyclic block system for the ends, with two bordering rows and columns.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from jaxhisd.continuation.cycles.mesh import DERIVATIVE, STAGES

_LAST_PIVOT = 2.0**-20  # scales the dense bordering rows, which would fill the factor as pivots


class Factor:
    """Raises RuntimeError if the equations are singular.

    Args:
        jacobians: (intervals, STAGES, N, N), each times its interval's duration.
        columns: (intervals, STAGES, N, 2), the same for the derivatives in log T and q.
        borders: Two rows, each over all the values and then log T and q.

    Attributes:
        transfers: For each interval, the change at its right end from one at its left.
    """

    def __init__(self, jacobians: np.ndarray, columns: np.ndarray, borders: np.ndarray):
        count, _, size, _ = jacobians.shape
        nodes = np.arange(count * STAGES + 1)
        forcing = sparse.bsr_array((jacobians.reshape(-1, size, size), nodes[:-1], nodes)).tocsc()
        forcing.eliminate_zeros()  # on a grid, most entries are
        derivative = sparse.kron(DERIVATIVE[:, 1:], sparse.eye_array(size), "coo")
        self._local = splu(sparse.kron(sparse.eye_array(count), derivative, "csc") - forcing)
        left = np.tile(-np.kron(DERIVATIVE[:, :1], np.eye(size)), (count, 1))
        responses = self._local.solve(np.hstack([left, columns.reshape(-1, 2)]))
        responses = np.ascontiguousarray(responses).reshape(count, STAGES * size, size + 2)
        from_left, from_scalars = responses[..., :size], responses[..., size:]
        self._responses, self.transfers = (from_left, from_scalars), from_left[:, -size:]

        self._borders = weights = _LAST_PIVOT * borders[:, :-2].reshape(2, count, -1)
        by_end = np.roll(np.einsum("bjk,jkn->bjn", weights, from_left), -1, axis=1)
        corner = _LAST_PIVOT * borders[:, -2:] + np.einsum("bjk,jkc->bc", weights, from_scalars)
        earlier = np.roll(np.arange(count), 1)
        carried = sparse.bsr_array((self.transfers, earlier, np.arange(count + 1)))
        cyclic = sparse.eye_array(count * size) - carried
        right = -from_scalars[:, -size:].reshape(-1, 2)
        rows = [[cyclic, right], [by_end.reshape(2, -1), corner]]
        matrix = sparse.block_array([list(map(sparse.coo_array, row)) for row in rows])
        self._lu = splu(matrix.tocsc(), permc_spec="NATURAL")

    def solve(self, residuals: np.ndarray, bordered: np.ndarray) -> np.ndarray:
        """The change that gives these residuals, and these values of the bordering rows."""
        count, _, size = residuals.shape
        local = self._local.solve(residuals.ravel()).reshape(count, -1)
        rest = _LAST_PIVOT * bordered - np.einsum("bjk,jk->b", self._borders, local)
        solution = self._lu.solve(np.r_[local[:, -size:].ravel(), rest])
        lefts, scalars = np.roll(solution[:-2].reshape(count, size, 1), 1, axis=0), solution[-2:]
        from_left, from_scalars = self._responses
        return np.r_[
            (local + (from_left @ lefts)[..., 0] + from_scalars @ scalars).ravel(), scalars
        ]

    def slogdet(self) -> tuple[float, float]:
        """Of the condensed system. Its sign changes at a branch point, and not at a fold."""
        pivots = self._lu.U.diagonal()
        parity = _parity(self._lu.perm_r) * _parity(self._lu.perm_c)
        return parity * np.prod(np.sign(pivots)), np.log(np.abs(pivots)).sum()


def _parity(order: np.ndarray) -> int:
    links = sparse.coo_array((np.ones(len(order)), (np.arange(len(order)), order)))
    return (-1) ** (len(order) - connected_components(links, directed=False)[0])
