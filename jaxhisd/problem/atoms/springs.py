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
    springs = bare_springs(Internals(atoms), atoms.positions, strained)
    return springs + np.pad(LOOSEST * np.eye(atoms.positions.size), (0, 9 * strained))


def bare_springs(internals: Internals, positions: np.ndarray, strained: bool = False) -> np.ndarray:
    """The same with nothing to hold a loose atom, so only semidefinite."""
    kinds = internals.at(positions)
    rows = stacked(kinds, [kind.stiffness for kind in kinds], positions.size)
    if strained:
        rows = sparse.hstack([rows, np.vstack(list(map(_in_strain, kinds)))], format="csr")
    return (rows.T @ rows).toarray()


def _in_strain(kind: Coordinates) -> np.ndarray:
    slopes = np.einsum("aci,acj->cij", kind.arms, kind.slopes).reshape(-1, 9)
    return np.sqrt(kind.stiffness)[:, None] * slopes
