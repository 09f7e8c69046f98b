"""Atoms in a cell filter. x holds the free atoms in the unstrained cell, and then the strain."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.problem.atoms.atomistic import Structure
from jaxhisd.problem.atoms.constraints import Constraints
from jaxhisd.problem.atoms.copies import Sampler, labels_of
from jaxhisd.problem.atoms.crystal import Crystal, CrystalCopies
from jaxhisd.problem.atoms.extent import Extent
from jaxhisd.problem.atoms.lattice import Cell
from jaxhisd.problem.atoms.motions import Motions
from jaxhisd.problem.atoms.springs import LOOSEST, spring_hessian
from jaxhisd.problem.atoms.strain import BASIS, ROWS, Strain, components
from jaxhisd.problem.spaces.level_set import LevelSet
from jaxhisd.problem.symmetries.group import Group

_COLLAPSED = 0.25  # of its length: in a thinner cell a calculator may exhaust the memory
_AXIAL = 1e-6


class StrainedStructure(Structure):
    """The energy is the enthalpy, and fixed atoms keep their fractional coordinates."""

    strain: Strain

    def _read_constraints(self) -> Constraints:
        constraints = Constraints(self.reference, self.strain.start)
        if not (constraints.free.any() or len(self.strain.free)):
            raise ValueError("Neither an atom nor the cell may move; free a strain in the mask.")
        return constraints

    def take(self, atoms: Any) -> None:
        from ase.constraints import FixAtoms

        super().take(atoms.atoms)
        self.strain = Strain(atoms)
        self._reference = self._unstrained(self.template)
        if self.strain.moves_atoms:
            return
        if Constraints(self.template).linked:
            raise ValueError(
                "A StrainFilter stretches every bond, so it can hold no distance or angle. Use a "
                "FrechetCellFilter, or remove the constraint."
            )
        self._reference.constraints = [FixAtoms(range(len(self.template)))]

    @property
    def reference(self) -> Any:
        return self._reference

    def _unstrained(self, atoms: Any) -> Any:
        atoms = atoms.copy()
        atoms.set_cell(self.strain.reference, scale_atoms=True, apply_constraint=False)
        return atoms

    @property
    def x0(self) -> np.ndarray:
        return np.vstack([super().x0, self.strain.rows(self.strain.start)])

    def place(self, atoms: Any, x: np.ndarray) -> None:
        positions, stretch = self.reference.get_positions(), self.strain.stretch(x)
        positions[self.free] = x[:-ROWS]
        atoms.positions[:], atoms.cell[:] = positions @ stretch, self.strain.reference @ stretch

    def x_of(self, atoms: Any, name: str) -> np.ndarray:
        rows = self.strain.rows_of(atoms, name)
        return np.vstack([super().x_of(self._unstrained(atoms), name), rows])

    def require_shape(self, shape: tuple) -> None:
        expected = int(self.free.sum()) + ROWS, 3
        if shape != expected:
            raise ValueError(
                f"x must hold the free atoms' positions and two rows for the strain, of shape "
                f"{expected}, not {shape}; start from the system's .x0, or give ASE atoms."
            )

    def _has_collapsed(self, x: np.ndarray) -> bool:
        return bool(np.linalg.eigvalsh(self.strain.stretch(x))[0] < _COLLAPSED)

    def _volume(self, x: np.ndarray) -> float:
        return abs(float(np.linalg.det(self.strain.reference @ self.strain.stretch(x))))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self.require_shape(x.shape)
        if self._has_collapsed(x):
            raise FloatingPointError("The cell has collapsed; start nearer to the filter's cell.")
        return super().gradient(x)

    def slope(self, x: np.ndarray, results: dict) -> np.ndarray:
        from ase.stress import voigt_6_to_full_3x3_stress

        stretch = self.strain.stretch(x)
        stress = voigt_6_to_full_3x3_stress(results["stress"]) + self.strain.pressure * np.eye(3)
        piola = self._volume(x) * np.linalg.solve(stretch, stress)
        on_strain = components(piola).reshape(ROWS, 3) / self.strain.length
        return np.vstack([super().slope(x, results) @ stretch, on_strain])

    def energy(self, x: np.ndarray) -> float:
        return super().energy(x) + self.strain.pressure * self._volume(x)

    def hessian(self, x: np.ndarray) -> np.ndarray:
        from scipy.linalg import block_diag

        state = x.reshape(-1, 3).astype(float)
        if not np.isfinite(x).all() or self._has_collapsed(state):
            return np.eye(len(x), dtype=x.dtype)
        stretch, kept = self.strain.stretch(state), np.append(self.free, [True] * 3).repeat(3)
        springs = spring_hessian(self.at(state), strained=True)[kept][:, kept]
        deformations = np.linalg.solve(stretch, BASIS).reshape(6, 9) / self.strain.length
        chain = block_diag(*[stretch] * self.free.sum(), deformations)
        hessian = chain @ springs @ chain.T
        hessian[-6:, -6:] += LOOSEST * np.eye(6)
        return hessian.astype(x.dtype)

    @property
    def space(self) -> LevelSet | None:
        restricted = self.constraints.restrict_free_atoms or self.strain.is_restricted
        return LevelSet(self._misses) if restricted else None

    def _misses(self, x: Array) -> Array:
        of_atoms = self.constraints.misses(x[:-ROWS], self.strain.stretch(x, jnp))
        return jnp.concatenate([of_atoms, self.strain.misses(x, jnp)])

    def motions(self) -> Motions:
        return _StrainedMotions(self)

    def symmetry(self, motions: Motions, sample: Sampler) -> Group | None:
        constraints, atoms = self.constraints, self.reference
        if constraints.hold_parts and not constraints.only_centred or len(motions.extent.axes):
            return motions.without(motions.allowed[:0])
        cell = Cell(atoms, self.free, labels_of(atoms, motions))
        return CrystalCopies(Crystal(cell, self.strain), sample, constraints)


class _StrainedMotions(Motions):
    """The translations, and the turn of a wire that is strained only along its axis."""

    def __init__(self, structure: StrainedStructure):
        strain, self._atoms = structure.strain, structure.reference
        self._rows, extent = strain.rows(strain.start), Extent.of(self._atoms)
        strains = np.vstack([strain.free, self._rows.ravel()])
        across = np.eye(3) - extent.axes.T @ extent.axes
        axial = np.abs(np.tensordot(strains, BASIS, 1) @ across).max() < _AXIAL
        if not (len(extent.axes) == 1 and axial):
            extent = Extent(np.zeros((0, 3)), np.zeros_like(extent.shifts))
        super().__init__(self._atoms, structure.constraints, extent)

    def zero_modes(self, x: Array, broken: np.ndarray) -> list[Array]:
        modes = super().zero_modes(x[:-ROWS], broken)
        return [jnp.pad(mode, ((0, ROWS), (0, 0))) for mode in modes]

    def broken_by(self, force: Callable[[np.ndarray], np.ndarray], atoms: Any) -> np.ndarray:
        def on_atoms(x: np.ndarray) -> np.ndarray:
            return force(np.vstack([x, self._rows]))[: x.size]

        return super().broken_by(on_atoms, self._atoms)
