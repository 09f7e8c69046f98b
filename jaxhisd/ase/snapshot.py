"""Noticing that the user has changed the atoms, their constraints, filter or calculator."""

from typing import Any

import numpy as np

from jaxhisd.problem.atoms.calculation import consistent_energy
from jaxhisd.problem.atoms.constraints import Constraints
from jaxhisd.problem.atoms.strain import Strain, atoms_of, is_cell_filter

_UNCHANGED = 1e-3  # of fmax


class Snapshot:
    """The atoms as the optimiser has left them, with the energy and the forces there."""

    def __init__(self, atoms: Any, results: dict, fmax: float):
        self._options, atoms = _options(atoms), atoms_of(atoms)
        self._atoms, self._calculator, self._results = atoms.copy(), atoms.calc, results
        self._slack = _UNCHANGED * fmax

    def holds(self, atoms: Any, ask: bool = True) -> bool:
        """A calculator's parameters show only in its answers, so with `ask` those are compared.

        That takes no call unless the calculator has dropped its results.
        """
        from ase.calculators.calculator import compare_atoms

        given, atoms = atoms, atoms_of(atoms)
        if atoms.calc is not self._calculator or compare_atoms(self._atoms, atoms):
            return False
        if not all_close(Constraints(self._atoms).terms(), Constraints(atoms).terms()):
            return False
        if not all_close(self._options, _options(given)):
            return False
        if not ask:
            return True
        now = [atoms.get_forces(apply_constraint=False), consistent_energy(atoms)]
        return all_close(now, [self._results["forces"], self._results["energy"]], self._slack)


def _options(given: Any) -> list:
    if not is_cell_filter(given):
        return []
    strain = Strain(given)
    return [strain.pressure, *strain.terms()]


def all_close(first: list, second: list, slack: float = 1e-8) -> bool:
    return len(first) == len(second) and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=0, atol=slack)
        for a, b in zip(first, second, strict=True)
    )
