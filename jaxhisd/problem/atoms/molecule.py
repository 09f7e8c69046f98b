"""The lengths of a molecule's steps, as its internal coordinates and its fragments measure them."""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from jaxhisd.problem.atoms.internals import Internals, stacked
from jaxhisd.problem.atoms.springs import bare_springs

_BONDED = 1.3  # times the sum of their covalent radii, within which two atoms are one fragment
_FORMED, _BROKEN = 1.15, 1.6  # the same during a search, since a change is a jump in the metric
_POINT = 0.1  # Å²: added to a fragment's moments, since an atom or a chain lacks some
_RIGID_WEIGHT, _CARTESIAN_WEIGHT = 0.5, 0.003  # beside 1 for the stretch of a bond


def fragments_of(atoms: Any, last: np.ndarray | None = None) -> np.ndarray:
    """A label for each atom. The `last` labels hold until a bond has clearly formed or broken."""
    from ase.data import covalent_radii

    radii = covalent_radii[atoms.numbers]
    reach = _BONDED if last is None else np.where(last[:, None] == last, _BROKEN, _FORMED)
    bonded = atoms.get_all_distances() < reach * (radii[:, None] + radii)
    return connected_components(bonded, directed=False)[1]


class Molecule:
    """Weighted coordinates q, in which a step's length is that of B dx. `atoms` must be whole.

    Each fragment adds its translation and its rotation, which no bond may hold (Wang and Song,
    2016). The Cartesian coordinates add a little, for whatever else is left free.
    """

    def __init__(self, atoms: Any, free: np.ndarray, fragments: np.ndarray):
        self._internals, self._free = Internals(atoms), free
        self._start = atoms.positions
        self._fragments = [np.flatnonzero(fragments == label) for label in np.unique(fragments)]

    def wilson(self, step: np.ndarray) -> sparse.csr_array:
        """B = dq/dx, after the free atoms have moved by this flat step."""
        positions = self._start.copy()
        positions[self._free] = positions[self._free] + step.reshape(-1, 3)
        kinds = self._internals.at(positions)
        rigid = np.vstack([_rigid_rows(positions, members) for members in self._fragments])
        blocks = [
            stacked(kinds, [kind.weight for kind in kinds], positions.size),
            sparse.csr_array(_RIGID_WEIGHT**0.5 * rigid),
            _CARTESIAN_WEIGHT**0.5 * sparse.eye_array(positions.size, format="csr"),
        ]
        rows = sparse.vstack(blocks, format="csr")
        return rows if self._free.all() else rows[:, self._free.repeat(3)]

    def hessian(self) -> np.ndarray:
        free = self._free.repeat(3)
        return bare_springs(self._internals, self._start)[np.ix_(free, free)]


def _rigid_rows(positions: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Six rows, which give the mean distance by which a rigid motion moves these atoms."""
    arms = positions[members] - positions[members].mean(axis=0)
    turns = np.cross(np.eye(3)[:, None], arms).reshape(3, -1)
    moments, axes = np.linalg.eigh(turns @ turns.T)
    turns = (axes / np.sqrt(moments + _POINT)) @ axes.T @ turns
    shifts = np.tile(np.eye(3), len(members)) / len(members) ** 0.5
    rows = np.zeros((6, *positions.shape))
    rows[:, members] = np.vstack([shifts, turns]).reshape(6, -1, 3) / len(members) ** 0.5
    return rows.reshape(6, -1)
