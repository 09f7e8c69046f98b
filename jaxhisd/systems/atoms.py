"""ASE `Atoms`, with any calculator, as a system."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.systems.blackbox import BlackBox
from jaxhisd.systems.particles import Particles
from jaxhisd.systems.symmetry import Symmetry

_BOND_SCALE = 0.2  # Å over which the force of a bond is roughly linear


class _Structure:
    """A private copy of the atoms, driven by the user's calculator."""

    def __init__(self, atoms: Any):
        try:
            from ase import Atoms
            from ase.constraints import FixAtoms
        except ImportError:
            raise ImportError(
                'Atomistic needs ASE: install jaxhisd with the extra "ase".'
            ) from None
        if not isinstance(atoms, Atoms):
            raise TypeError(f"atoms must be an ase.Atoms, not {type(atoms).__name__}.")
        if atoms.calc is None:
            raise ValueError("atoms has no calculator; set atoms.calc first.")
        self.free = np.ones(len(atoms), bool)
        for constraint in atoms.constraints:
            if not isinstance(constraint, FixAtoms):
                raise ValueError(
                    f"atoms has the constraint {type(constraint).__name__}, but only FixAtoms is "
                    "supported; remove it, or write it as hs.LevelSet on a BlackBox."
                )
            self.free[constraint.index] = False
        if not self.free.any():
            raise ValueError("Every atom is fixed; free at least one.")
        self.template, self.calculator = atoms.copy(), atoms.calc

    def at(self, x: Any) -> Any:
        x, atoms = np.asarray(x, float), self.template.copy()
        if x.shape != (self.free.sum(), 3):
            raise ValueError(
                f"x must hold the free atoms' positions, of shape ({self.free.sum()}, 3), not "
                f"{x.shape}; start from the system's .x0."
            )
        atoms.positions[self.free] = x
        atoms.calc = self.calculator
        return atoms

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return -self.at(x).get_forces()[self.free]

    def energy(self, x: np.ndarray) -> float:
        return self.at(x).get_potential_energy()


def _translations(x: Array) -> list[Array]:
    return [jnp.broadcast_to(axis, x.shape) for axis in jnp.eye(3, dtype=x.dtype)]


class Atomistic(BlackBox):
    """ASE `Atoms` and their calculator as a `BlackBox`. Needs the extra "ase".

    x holds the positions of the atoms that `FixAtoms` leaves free, in Å. The given atoms are never
    changed. A free molecule gets the symmetry `Particles`, and a periodic cell with no fixed atom
    gets its translations.

    Args:
        atoms: With a calculator attached.
        dimer_length: As for `BlackBox`. Use about 0.01 for forces as noisy as DFT's.
        symmetric: False where an external field breaks the symmetries above.

    >>> from ase import Atoms
    >>> from ase.calculators.emt import EMT
    >>> system = hs.Atomistic(Atoms("Cu2", [[0, 0, 0], [2.4, 0, 0]], calculator=EMT()))
    >>> minimum = hs.find_saddle(system, system.x0, 0, tol=1e-4)
    >>> round(float(system.to_atoms(minimum.x).get_distance(0, 1)), 1)
    2.2
    """

    _structure: _Structure = eqx.field(static=True)

    def __init__(self, atoms: Any, *, dimer_length: float = 1e-4, symmetric: bool = True):
        self._structure = structure = _Structure(atoms)
        symmetry: Any = None
        if symmetric and structure.free.all() and atoms.pbc.any():
            symmetry = Symmetry(zero_modes=_translations)
        elif symmetric and structure.free.all():
            symmetry = Particles(species=atoms.get_chemical_symbols())
        super().__init__(
            structure.gradient,
            energy=structure.energy,
            symmetry=symmetry,
            dimer_length=dimer_length,
            scale=_BOND_SCALE,
        )

    @property
    def name(self) -> str:
        return self._structure.template.get_chemical_formula()

    @property
    def x0(self) -> np.ndarray:
        """The free atoms' positions as given."""
        return self._structure.template.positions[self._structure.free]

    def to_atoms(self, x: Any) -> Any:
        """New `Atoms` at x, with the cell, the constraints and the calculator."""
        return self._structure.at(x)
