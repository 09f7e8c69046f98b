"""The shortest path between two structures of a molecule, in internal coordinates.

The coordinates are all pair distances, scaled so that a short one weighs much and a long one little
(Zhu, Thompson and Martínez, 2019). So bonds keep their lengths where they can, groups turn, and no
atom passes through another. It takes no call of the force.
"""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.optimize import minimize

from jaxhisd.problem.problem import Problem

_DECAY, _TAIL = 1.7, 0.01  # of a coordinate exp(decay (1 - r / rest)) + tail rest / r
_CARTESIAN = 1e-3  # 1/Å²: the weight of plain steps, which keeps the molecule from drifting
_ITERATIONS = 400
NODES = 11  # between the two ends


class PairDistances:
    """Of a molecule, as functions of the step from x."""

    def __init__(self, system: Any, x: np.ndarray):
        from ase.data import covalent_radii

        atoms, free = system.structure.whole(x), system.structure.free
        first, second = np.triu_indices(len(atoms), 1)
        radii, identity = covalent_radii[atoms.numbers], sparse.eye_array(len(atoms), format="csr")
        self._rest = (radii[first] + radii[second])[:, None]
        links = identity[second] - identity[first]
        self._offsets, self._links = links @ atoms.positions, links[:, free]

    def _at(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each pair and each row of steps, the coordinate and its slope in the pair's link."""
        by_atom = steps.reshape(len(steps), -1, 3).swapaxes(0, 1).reshape(-1, 3 * len(steps))
        links = (self._links @ by_atom).reshape(-1, len(steps), 3) + self._offsets[:, None]
        lengths = np.sqrt(np.einsum("ijk,ijk->ij", links, links))
        near, far = np.exp(_DECAY * (1 - lengths / self._rest)), _TAIL * self._rest / lengths
        slopes = -_DECAY * near / self._rest - far / lengths
        return near + far, links * (slopes / lengths)[..., None]

    def lengths(self, steps: np.ndarray) -> np.ndarray:
        """Between each row and the next."""
        return np.linalg.norm(np.diff(self._at(steps)[0], axis=1), axis=0)

    def energy(self, steps: np.ndarray) -> tuple[float, np.ndarray]:
        """The sum of the squared lengths, which is least for an even geodesic; and its gradient."""
        values, slopes = self._at(steps)
        changes, moves = np.diff(values, axis=1), np.diff(steps, axis=0)
        pulls = -np.diff(changes, axis=1, prepend=0, append=0)[..., None] * slopes
        by_atom = (self._links.T @ pulls.reshape(len(pulls), -1)).reshape(-1, len(steps), 3)
        gradient = by_atom.swapaxes(0, 1).reshape(steps.shape)
        gradient = gradient - _CARTESIAN * np.diff(moves, axis=0, prepend=0, append=0)
        return np.sum(changes**2) + _CARTESIAN * np.sum(moves**2), 2 * gradient


def shortened(problem: Problem, rows: np.ndarray) -> np.ndarray:
    """The geodesic that these rows relax to, with a further row between each two.

    Those midpoints count in the length, so that two atoms cannot swap places unseen.
    """
    distances, steps, count = PairDistances(problem.system, rows[0]), rows - rows[0], len(rows)
    halves = np.arange(2 * count - 1) / 2
    spread = np.array([np.interp(halves, range(count), one) for one in np.eye(count)])

    def path(inner: np.ndarray) -> np.ndarray:
        return spread.T @ np.vstack([steps[0], inner.reshape(count - 2, -1), steps[-1]])

    def energy(inner: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = distances.energy(path(inner))
        return count * value, count * (spread @ gradient)[1:-1].ravel()

    start, options = steps[1:-1].ravel(), {"maxiter": _ITERATIONS}
    least = minimize(energy, start, jac=True, method="L-BFGS-B", options=options)
    return rows[0] + path(least.x)
