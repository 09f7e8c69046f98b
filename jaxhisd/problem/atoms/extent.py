"""Whether atoms form a molecule, a wire or something wider. `pbc` alone does not tell."""

from typing import Any, NamedTuple

import numpy as np

_VACUUM = 5.0  # Å to the nearest image, beyond which a molecule or a wire may turn freely


class Extent(NamedTuple):
    axes: np.ndarray  # unit rows about which it may turn: three, one for a wire, or none
    shifts: np.ndarray  # a lattice vector for each atom, which puts the structure together
    period: np.ndarray | None = None  # of a wire

    @classmethod
    def of(cls, atoms: Any) -> "Extent":
        from ase.neighborlist import neighbor_list

        none = np.zeros_like(atoms.positions)
        if not atoms.pbc.any():
            return cls(np.eye(3), none)
        shifts, whole = _joining_shifts(atoms), atoms.copy()
        whole.positions += shifts
        images = neighbor_list("S", whole, _VACUUM)
        images = images[images.any(axis=1)]
        if not len(images):
            return cls(np.eye(3), shifts)
        if np.cross(images, images[0]).any():
            return cls(np.zeros((0, 3)), none)
        period = images[0] // np.gcd.reduce(images[0]) @ atoms.cell.array
        period = period * np.sign(period[np.abs(period).argmax()])
        return cls(period[None] / np.linalg.norm(period), _across(shifts, period), period)

    def rejoining(self, atoms: Any, anchor: int) -> np.ndarray:
        """The shifts after which these atoms, wrapped in another way, fit `shifts` again."""
        if not (len(self.axes) and atoms.pbc.any()):
            return np.zeros_like(self.shifts)
        changes = _joining_shifts(atoms) - self.shifts
        changes -= changes[anchor]
        return changes if self.period is None else _across(changes, self.period)


def _across(shifts: np.ndarray, period: np.ndarray) -> np.ndarray:
    return shifts - np.outer(np.round(shifts @ period / (period @ period)), period)


def _joining_shifts(atoms: Any) -> np.ndarray:
    """By Prim's tree: the atom nearest to those already placed goes next."""
    from ase.geometry import find_mic

    whole = atoms.get_positions()
    placed, distances = np.arange(len(atoms)) == 0, np.full(len(atoms), np.inf)
    last = 0
    while not placed.all():
        links, lengths = find_mic(atoms.positions - whole[last], atoms.cell, atoms.pbc)
        nearer = ~placed & (lengths < distances)
        whole[nearer] = whole[last] + links[nearer]
        distances[nearer] = lengths[nearer]
        last = int(np.where(placed, np.inf, distances).argmin())
        placed[last] = True
    return np.round(atoms.cell.scaled_positions(whole - atoms.positions)) @ atoms.cell.array
