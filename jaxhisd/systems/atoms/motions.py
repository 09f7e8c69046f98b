"""Which symmetry a structure has, from its cell and its constraints."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.linalg.vectors import dot, eps
from jaxhisd.systems.atoms.constraints import Constraints
from jaxhisd.systems.atoms.lattice import Lattice
from jaxhisd.systems.particles import Particles
from jaxhisd.systems.symmetry import Freedom, Group, Move, Symmetry

_VACUUM = 5.0  # Å from a molecule to its nearest image, beyond which it is taken to turn freely


class _Wrapped(Particles):
    """A molecule whose atoms lie in different images of its box."""

    _shifts: tuple = eqx.field(static=True)

    def __init__(self, labels: Sequence[str], shifts: np.ndarray):
        super().__init__(species=labels)
        self._shifts = tuple(map(tuple, shifts.tolist()))

    def _whole(self, x: Any) -> Any:
        return x + np.array(self._shifts, x.dtype)

    def generators(self, x: Array) -> Sequence[Array]:
        return super().generators(self._whole(x))

    def special_starts(self, x: np.ndarray) -> list[np.ndarray]:
        return [start - self._whole(0 * x) for start in super().special_starts(self._whole(x))]

    def invariants(self, x: np.ndarray) -> np.ndarray:
        return super().invariants(self._whole(x))

    def rigid_invariants(self, x: np.ndarray) -> np.ndarray:
        return super().rigid_invariants(self._whole(x))

    def same(self, a: np.ndarray, b: np.ndarray, tol: float) -> bool:
        return super().same(self._whole(a), self._whole(b), tol)

    def moves(self, x: np.ndarray, target: np.ndarray, freedom: Freedom) -> Sequence[Move]:
        [move] = super().moves(self._whole(x), self._whole(target), freedom)
        return [lambda y: move(self._whole(y)) - self._whole(0 * y)]

    def orbit_volume(self, x: np.ndarray, masses: np.ndarray, motions: int) -> float | None:
        return super().orbit_volume(self._whole(x), masses, motions)


def symmetry_of(atoms: Any, constraints: Constraints) -> Group | None:
    shifts, linked = _shifts_to_one_molecule(atoms), constraints.linked
    # An atom of a constraint cannot change places with another.
    labels = [f"{s}{i}" if i in linked else s for i, s in enumerate(atoms.get_chemical_symbols())]
    if shifts is None and not constraints.hold_parts:
        return Lattice(atoms, constraints.free, labels)
    if shifts is not None and not len(constraints.normals):
        return _Wrapped(labels, shifts) if shifts.any() else Particles(species=labels)
    remaining = _Remaining(constraints, shifts)
    return Symmetry(zero_modes=remaining.motions) if remaining.count(atoms.positions) else None


def _shifts_to_one_molecule(atoms: Any) -> np.ndarray | None:
    """The lattice vectors that put the atoms together; None unless vacuum then surrounds them."""
    from ase.geometry import find_mic
    from ase.neighborlist import neighbor_list

    whole = atoms.copy()
    if not atoms.pbc.any():
        return np.zeros_like(atoms.positions)
    # Prim's tree: the atom nearest to those already placed goes next.
    placed, distances = np.arange(len(atoms)) == 0, np.full(len(atoms), np.inf)
    last = 0
    while not placed.all():
        links, lengths = find_mic(atoms.positions - whole.positions[last], atoms.cell, atoms.pbc)
        nearer = ~placed & (lengths < distances)
        whole.positions[nearer] = whole.positions[last] + links[nearer]
        distances[nearer] = lengths[nearer]
        last = int(np.where(placed, np.inf, distances).argmin())
        placed[last] = True
    if neighbor_list("S", whole, _VACUUM).any():
        return None
    cells = atoms.cell.scaled_positions(whole.positions - atoms.positions)
    return np.round(cells) @ atoms.cell.array


class _Remaining:
    """The rigid motions that move no atom in a forbidden direction."""

    def __init__(self, constraints: Constraints, shifts: np.ndarray | None):
        self._constraints, self._shifts = constraints, shifts

    def _rigid(self, positions: Any, xp: Any) -> tuple[Any, Any]:
        """The motions, and the squares of how far their blends break the constraints."""
        axes = np.eye(3, dtype=positions.dtype)
        motions = [xp.broadcast_to(axis, positions.shape) for axis in axes]
        if self._shifts is not None:
            arms = positions + self._shifts.astype(positions.dtype)
            motions += [xp.cross(axis, arms - arms.mean(axis=0)) for axis in axes]
        normals = self._constraints.normals.astype(positions.dtype)
        breaches = xp.sum(xp.stack(motions)[:, None] * normals, axis=(2, 3))
        return xp.stack(motions), xp.sum(breaches[:, None] * breaches, axis=2)

    def count(self, positions: np.ndarray) -> int:
        return int(np.sum(_is_null(np.linalg.eigvalsh(self._rigid(positions, np)[1]))))

    def motions(self, x: Array) -> list[Array]:
        motions, breaches = self._rigid(self._constraints.positions(x), jnp)
        sizes, blends = jnp.linalg.eigh(breaches)
        rows = motions[:, self._constraints.free].reshape(len(motions), -1)
        return list(dot(blends.T * _is_null(sizes)[:, None], rows).reshape(-1, *x.shape))


def _is_null(squares: Any) -> Any:
    return squares <= eps(squares) ** 0.75 * squares[-1]
