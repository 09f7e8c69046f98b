"""The strains that one of ASE's cell filters allows.

Only a filter's options are read. Its coordinates hold rotations of the cell, and its forces are
not always the gradient of its energy. Here the cell is `reference @ U`, with a symmetric stretch U.
The last two rows of x hold U - 1 in Mandel's notation, times a length.
"""

from typing import Any

import numpy as np

ROWS = 2
_VOIGT = (0, 1, 2, 1, 0, 0), (0, 1, 2, 2, 2, 1)
_FILTERS = "FrechetCellFilter", "UnitCellFilter", "ExpCellFilter", "StrainFilter"
_SAME_CELL = 1e-2  # Å by which two files may differ in a strain that is held
_NULL = 1e-8


def _mandel_basis() -> np.ndarray:
    basis = np.zeros((6, 3, 3))
    basis[range(6), *_VOIGT] = basis[range(6), *_VOIGT[::-1]] = 1
    return basis / np.linalg.norm(basis, axis=(1, 2), keepdims=True)


BASIS = _mandel_basis()


def is_cell_filter(given: Any) -> bool:
    """A subclass is none, since it may have an energy of its own."""
    return type(given).__name__ in _FILTERS and type(given).__module__.startswith("ase.")


def atoms_of(given: Any) -> Any:
    """The atoms inside a cell filter. Anything else is returned as it is."""
    return given.atoms if is_cell_filter(given) else given


def inform(given: Any) -> None:
    """A `StrainFilter` does not read its strain from the cell, and must be told of a change."""
    if is_cell_filter(given) and hasattr(given, "strain"):
        strain = np.linalg.solve(given.origcell, given.atoms.cell) - np.eye(3)
        given.strain[:] = np.tensordot(BASIS != 0, strain)


def stretch_of(x: Any, length: float, xp: Any = np) -> Any:
    strain = xp.sum(x[-ROWS:].reshape(6, 1, 1) * BASIS.astype(x.dtype), axis=0)
    return xp.eye(3, dtype=x.dtype) + strain / length


def components(tensor: np.ndarray) -> np.ndarray:
    """Those of its symmetric part, in Mandel's notation."""
    return np.tensordot(BASIS, tensor)


class Strain:
    """The strains of a filter whose atoms are as they are now.

    Attributes:
        length: Makes a strain about as stiff as a displacement, whatever the size of the cell
            (Sheppard, Xiao, Chemelewski, Johnson and Henkelman, 2012).
        free, held: Orthonormal rows, which span the strains that may change and all others.
        start: The atoms' stretch.
    """

    def __init__(self, given: Any):
        from scipy.linalg import null_space, polar

        atoms, self.moves_atoms = given.atoms, type(given).__name__ != "StrainFilter"
        original = np.array(given.orig_cell if self.moves_atoms else given.origcell, float)
        _require_usable(given, original)
        self.pressure = float(getattr(given, "scalar_pressure", 0))
        self.constant_volume = bool(getattr(given, "constant_volume", False))
        self._factor = float(getattr(given, "exp_cell_factor", getattr(given, "cell_factor", 1)))
        if not (np.isfinite(self.pressure) and 0 < self._factor < np.inf):
            raise ValueError("The filter needs a finite scalar_pressure and a cell_factor above 0.")
        self.length = len(atoms) ** (1 / 6) * abs(float(np.linalg.det(original))) ** (1 / 3)
        deformation, mask = _deformation(original, atoms, "atoms"), _mask(given)
        if np.abs(deformation - np.eye(3))[~mask].max(initial=0) * self.length > _SAME_CELL:
            raise ValueError(
                "The cell differs from the filter's orig_cell in a strain that its mask holds. "
                "Make a new filter from these atoms, without orig_cell."
            )
        rotation, self.start = polar(deformation)
        self.reference = original @ rotation
        self.free = self._allowed(mask, getattr(given, "hydrostatic_strain", False), atoms.pbc)
        self.held = null_space(self.free).T if len(self.free) else np.eye(6)
        self.constant_volume &= len(self.free) > 0
        swelling = self.free @ components(np.eye(3))
        if self.constant_volume and np.linalg.norm(swelling) < _NULL:
            raise ValueError(
                "With constant_volume, a shear needs another strain to make up for it. Free xx, "
                "yy or zz in the mask, or leave out constant_volume."
            )

    def _allowed(self, mask: np.ndarray, hydrostatic: bool, pbc: np.ndarray) -> np.ndarray:
        from scipy.linalg import orth

        rows = np.eye(6)[mask[_VOIGT]]
        if hydrostatic:
            axes = mask.diagonal()
            rows = orth(components(self.start * np.outer(axes, axes))[:, None]).T
        if pbc.all() or not self.moves_atoms or not len(rows):
            return rows
        # A strain that leaves the periodic vectors alone only repeats a motion of the atoms.
        vectors = self.reference[pbc]
        changes = rows @ (vectors @ BASIS @ vectors.T).reshape(6, -1)
        return orth(changes, _NULL).T @ rows

    def stretch(self, x: Any, xp: Any = np) -> Any:
        return stretch_of(x, self.length, xp)

    def rows(self, stretch: np.ndarray) -> np.ndarray:
        return self.length * components(stretch - np.eye(3)).reshape(ROWS, 3)

    def rows_of(self, atoms: Any, name: str) -> np.ndarray:
        """Those of other atoms, however these are turned."""
        from scipy.linalg import polar

        rows = self.rows(polar(_deformation(self.reference, atoms, name), "left")[1])
        if np.abs(self.misses(rows)).max(initial=0) > _SAME_CELL:
            raise ValueError(
                f"{name} has a cell that the system's filter cannot reach. Give it the system's "
                "values of what the mask, hydrostatic_strain or constant_volume holds, and of "
                "any cell vector that is not periodic."
            )
        return rows

    @property
    def is_restricted(self) -> bool:
        return self.constant_volume or len(self.held) > 0

    def misses(self, x: Any, xp: Any = np) -> Any:
        """Lengths that are zero where the strain at x is allowed."""
        change = x[-ROWS:] - self.rows(self.start).astype(x.dtype)
        misses = xp.sum(self.held.astype(x.dtype) * change.ravel(), axis=1)
        if not self.constant_volume:
            return misses
        ratio = xp.linalg.det(self.stretch(x, xp)) / float(np.linalg.det(self.start))
        return xp.append(misses, self.length * (ratio - 1))

    @property
    def as_in_ase(self) -> np.ndarray:
        """The matrix that takes the six forces on the strain to those that ASE's fmax measures."""
        virials = BASIS.reshape(6, 9) if self.moves_atoms else BASIS[:, *_VOIGT]
        return virials * self.length / self._factor

    def terms(self) -> list:
        """Numbers that are the same for two filters only if those allow the same strains."""
        across = self.held.T @ self.held
        volume = self.constant_volume * np.linalg.det(self.start)
        levels = across @ components(self.start)
        return [self.reference, across, levels, volume, self.as_in_ase]


def _require_usable(given: Any, original: np.ndarray) -> None:
    atoms = given.atoms
    if not (atoms.pbc.any() and original.shape == (3, 3) and np.linalg.matrix_rank(original) == 3):
        raise ValueError(
            "A cell filter needs periodic atoms with three cell vectors. Set atoms.cell and "
            "atoms.pbc before you make the filter, or give the atoms without it."
        )
    if getattr(given, "include_ideal_gas", False):
        raise ValueError("The stress of an ideal gas has no energy; leave out include_ideal_gas.")


def _mask(given: Any) -> np.ndarray:
    mask = np.asarray(given.mask) != 0
    if mask.shape == (6,):
        mask = np.tensordot(mask, BASIS, 1) != 0
    if mask.shape != (3, 3) or np.any(mask != mask.T):
        raise ValueError(
            "The filter's mask must be symmetric, as a strain is. Give six flags, for xx, yy, zz, "
            "yz, xz and xy."
        )
    return mask


def _deformation(reference: np.ndarray, atoms: Any, name: str) -> np.ndarray:
    deformation = np.linalg.solve(reference, atoms.cell.array)
    if not (np.isfinite(deformation).all() and np.linalg.det(deformation) > 0):
        raise ValueError(
            f"No strain leads from the filter's cell to that of {name}, which is flat or has the "
            "other handedness. Give three cell vectors in the same order."
        )
    return deformation
