"""A first guess at the Hessian of atoms: a spring on each internal coordinate."""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from jaxhisd.problem.atoms.internals import Coordinates, Internals, stacked

LOOSEST = 0.03  # eV/Å²: what holds an atom that no spring does


def spring_hessian(atoms: Any, strained: bool = False) -> np.ndarray:
    """Positive definite, of shape (3n, 3n), in eV/Å².

    With `strained`, nine rows follow for the ε that takes each position r to r (1 + ε).
    """
    size = atoms.positions.size
    kinds = Internals(atoms).at(atoms.positions)
    rows = stacked(kinds, [kind.stiffness for kind in kinds], size)
    if strained:
        rows = sparse.hstack([rows, np.vstack(list(map(_in_strain, kinds)))], format="csr")
    return (rows.T @ rows).toarray() + np.pad(LOOSEST * np.eye(size), (0, 9 * strained))


def _in_strain(kind: Coordinates) -> np.ndarray:
    slopes = np.einsum("aci,acj->cij", kind.arms, kind.slopes).reshape(-1, 9)
    return np.sqrt(kind.stiffness)[:, None] * slopes
