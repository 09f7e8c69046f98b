"""Which structures are copies of one another: the geometry suggests it, and the energy decides."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from jaxhisd.problem.atoms.constraints import Constraints
from jaxhisd.problem.atoms.lattice import Cell, Lattice
from jaxhisd.problem.atoms.motions import Motions
from jaxhisd.problem.atoms.wire import Wire, WireCell
from jaxhisd.problem.symmetries.group import Freedom, Group, Move
from jaxhisd.problem.symmetries.particles import Particles

INPUTS = "initial_magmoms", "initial_charges"  # the arrays that ASE hands to every calculator
_SAME_ENERGY = 1e-3  # eV, by which a grid or an SCF may tell two copies apart

Sampler = Callable[[np.ndarray], tuple[float, np.ndarray]]  # x -> the energy and the force


class Copies(Group):
    """A geometric symmetry, less whatever the calculator tells apart.

    A calculator may read any array, and may have a field or parameters of its own. No test at the
    start finds all of that, so each pair of copies is compared where it lies. Where only the
    centre of mass is fixed, each motion ends with the translation that brings that back.
    """

    _geometry: Particles | Lattice
    _shifts: tuple = eqx.field(static=True)  # that put together what the walls of a box have cut
    _sample: Sampler = eqx.field(static=True)
    _constraints: Constraints = eqx.field(static=True)
    state: ClassVar[str] = "particles"

    def __init__(
        self,
        geometry: Particles | Lattice,
        shifts: np.ndarray,
        sample: Sampler,
        constraints: Constraints,
    ):
        self._geometry, self._sample, self._constraints = geometry, sample, constraints
        self._shifts = tuple(map(tuple, shifts.tolist()))

    @property
    def species(self) -> tuple[str, ...]:
        return self._geometry.species

    def _whole(self, x: Any) -> Any:
        return x + np.array(self._shifts, x.dtype)

    def _cut(self, x: np.ndarray) -> np.ndarray:
        return self._constraints.centred(x - np.array(self._shifts, x.dtype))

    def unit_axes(self, ndim: int) -> tuple[int, ...]:
        return self._geometry.unit_axes(ndim)

    def generators(self, x: Array) -> Sequence[Array]:
        motions = self._geometry.generators(self._whole(x))
        if not self._constraints.only_centred:
            return motions
        weights = self._constraints.centre_weights[:, None].astype(x.dtype)
        return [turn - (weights * turn).sum(axis=0) for turn in motions[3:]]

    def special_starts(self, x: np.ndarray) -> list[np.ndarray]:
        return [self._cut(start) for start in self._geometry.special_starts(self._whole(x))]

    def invariants(self, x: np.ndarray) -> np.ndarray:
        return self._geometry.invariants(self._whole(x))

    def rigid_invariants(self, x: np.ndarray) -> np.ndarray:
        return self._geometry.rigid_invariants(self._whole(x))

    def same(self, a: np.ndarray, b: np.ndarray, tol: float) -> bool:
        if np.linalg.norm(a - b) <= tol:
            return True
        if not self._geometry.same(self._whole(a), self._whole(b), tol):
            return False
        # A search has been at both points, as a rule, so this takes no call.
        (first, force), (second, other) = self._sample(a), self._sample(b)
        slope = np.linalg.norm(force) + np.linalg.norm(other)
        return same_energy(first, second, float(slope) * tol)

    def moves(self, x: np.ndarray, target: np.ndarray, freedom: Freedom) -> Sequence[Move]:
        def on_cut(move: Move) -> Move:
            return lambda y: self._cut(move(self._whole(y)))

        moves = self._geometry.moves(self._whole(x), self._whole(target), freedom)
        return [on_cut(move) for move in moves]

    def orbit_volume(self, x: np.ndarray, masses: np.ndarray, motions: int) -> float | None:
        if self._constraints.only_centred:
            weights = self._constraints.centre_weights[:, None]
            if not np.allclose(masses / masses.sum(axis=0), weights):
                return None  # the turns are not about the centre of these masses
            motions += 3
        return self._geometry.orbit_volume(self._whole(x), masses, motions)

    def __str__(self) -> str:
        return str(self._geometry)


def same_energy(first: float, second: float, slack: float = 0.0) -> bool:
    """False for NaN. A total energy in single precision is rounded by more than any SCF's error."""
    single = np.float32(first)
    rounding = 4 * np.spacing(abs(single)) if float(single) == first else 0
    return bool(abs(first - second) <= _SAME_ENERGY + rounding + slack)


def symmetry_of(atoms: Any, motions: Motions, sample: Sampler) -> Group | None:
    constraints, extent = motions.constraints, motions.extent
    labels, molecule = labels_of(atoms, motions), len(extent.axes) == 3
    held = len(constraints.normals) > 0 and not constraints.only_centred
    if held and (constraints.hold_parts or molecule or len(motions.allowed)):
        return motions.without(motions.allowed[:0])
    if molecule:
        return Copies(Particles(species=labels), extent.shifts, sample, constraints)
    if extent.period is not None and not held:
        wire = Wire(WireCell(atoms, extent.period, labels))
        return Copies(wire, extent.shifts, sample, constraints)
    lattice = Lattice(Cell(atoms, constraints.free, labels))
    return Copies(lattice, np.zeros((1, 3)), sample, constraints)


def labels_of(atoms: Any, motions: Motions) -> list[str]:
    """Equal for the atoms that may change places."""
    return _told_apart(_elements(atoms, motions), atoms)


def stored_names(atoms: Any, motions: Motions) -> tuple[str, ...]:
    """What a store's header may call the symmetry of these atoms."""
    molecule = str(Particles(species=_elements(atoms, motions)))
    return (molecule, "Lattice", "Crystal", "Symmetry") + ("",) * bool(atoms.constraints)


def _elements(atoms: Any, motions: Motions) -> list[str]:
    """An atom of a constraint cannot change places with another."""
    linked = motions.constraints.linked
    return [f"{s}{i}" if i in linked else s for i, s in enumerate(atoms.get_chemical_symbols())]


def _told_apart(labels: list[str], atoms: Any) -> list[str]:
    """Like atoms with another moment or charge than the first get a number: Fe, Fe:1, Fe:2."""
    columns = [atoms.arrays[key] for key in INPUTS if key in atoms.arrays]
    rows = np.column_stack([np.zeros(len(atoms)), *columns]).round(6)
    seen: dict[str, dict[tuple, int]] = {}
    result = []
    for label, row in zip(labels, rows.tolist(), strict=True):
        kinds = seen.setdefault(label, {})
        number = kinds.setdefault(tuple(row), len(kinds))
        result.append(f"{label}:{number}" if number else label)
    return result
