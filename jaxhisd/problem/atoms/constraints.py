"""ASE's constraints, as the atoms that are free and a function that is zero where the rest hold."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.linalg.vectors import dot

_INDEPENDENT = 1e-8  # two directions that differ by less forbid the same motion
_KNOWN = (
    "FixAtoms, FixCartesian, FixedPlane, FixedLine, FixCom, FixSubsetCom, FixBondLengths and "
    "FixInternals"
)


class _Chain(NamedTuple):
    """Two, three or four atoms in a row: a distance, an angle or a dihedral."""

    atoms: np.ndarray
    shifts: np.ndarray  # lattice vectors, which make each link its shortest image
    weight: float

    def value(self, positions: Any, stretch: Any, xp: Any) -> Any:
        """In NumPy for a target, since JAX may have only single precision."""
        links = xp.diff(positions[self.atoms], axis=0) + self.shifts.astype(positions.dtype)
        if stretch is not None:
            links = xp.sum(links[:, :, None] * stretch, axis=1)
        if len(links) == 1:
            return self.weight * xp.linalg.norm(links[0])
        near = xp.cross(links[0], links[1])
        if len(links) == 2:
            return xp.arctan2(xp.linalg.norm(near), -xp.sum(links[0] * links[1]))
        far = xp.cross(links[1], links[2])
        return xp.arctan2(xp.linalg.norm(links[1]) * xp.sum(links[0] * far), xp.sum(near * far))


class Constraints:
    """`normals` are the forbidden motions of single atoms and of centres, as rows over all atoms.

    In a cell that may change, the atoms are the unstrained ones, and have the given `stretch`.
    """

    def __init__(self, atoms: Any, stretch: np.ndarray | None = None):
        self._atoms, self._stretch = atoms, stretch
        self._centres: list[np.ndarray] = []  # the atoms' weights in each
        self._forbidden = np.zeros((len(atoms), 3, 3))
        self._internals: list[tuple[list[_Chain], float]] = []
        for constraint in atoms.constraints:
            self._read(constraint)
        sizes, axes = np.linalg.eigh(self._forbidden)
        held = sizes > _INDEPENDENT
        self.free: np.ndarray = np.asarray(~held.all(axis=1))
        owners, columns = np.nonzero(held)
        self.normals = np.zeros((len(owners), len(atoms), 3))
        self.normals[np.arange(len(owners)), owners] = axes[owners, :, columns]
        centres = self._normals_of_centres()
        self._partial = np.concatenate([self.normals[self.free[owners]], centres])
        self.normals = np.concatenate([self.normals, centres])
        # Such a constraint only chooses one among the translated copies of each structure.
        self.only_centred = bool(self._centres) and len(self.normals) == 3 and not held.any()
        self.only_centred &= all(weights.all() for weights in self._centres)
        self._internals = [
            (chains, target)
            for chains, target in self._internals
            if any(self.free[chain.atoms].any() for chain in chains)
        ]

    def _read(self, constraint: Any) -> None:
        from ase import constraints as ase

        if isinstance(constraint, ase.FixAtoms):
            self._forbidden[constraint.index] += np.eye(3)
        elif isinstance(constraint, ase.FixCartesian):
            self._forbidden[constraint.index] += np.diag(constraint.mask)
        elif isinstance(constraint, ase.FixedPlane):
            self._forbidden[constraint.index] += np.outer(constraint.dir, constraint.dir)
        elif isinstance(constraint, ase.FixedLine):
            along = np.outer(constraint.dir, constraint.dir)
            self._forbidden[constraint.index] += np.eye(3) - along
        elif isinstance(constraint, ase.FixCom):
            weights = np.zeros(len(self._atoms))
            weights[constraint.index] = self._atoms.get_masses()[constraint.index]
            if not weights.sum() > 0:
                raise ValueError("A centre of mass is fixed that has no mass; give it some atoms.")
            self._centres.append(weights / weights.sum())
        elif isinstance(constraint, ase.FixBondLengths):
            given = constraint.bondlengths
            for i, pair in enumerate(constraint.pairs):
                self._hold([self._chain(pair, True)], None if given is None else given[i])
        elif isinstance(constraint, ase.FixInternals):
            for target, pair in constraint.bonds:
                self._hold([self._chain(pair, constraint.mic)], target)
            for degrees, members in [*constraint.angles, *constraint.dihedrals]:
                target = None if degrees is None else np.radians(degrees)
                self._hold([self._chain(members, constraint.mic)], target)
            for target, bonds in constraint.bondcombos:
                self._hold([self._chain(b[:2], constraint.mic, b[2]) for b in bonds], target)
        else:
            raise ValueError(
                f"atoms has the constraint {type(constraint).__name__}, but only {_KNOWN} are "
                "supported; remove it, or write it as hs.LevelSet on a BlackBox."
            )

    def _normals_of_centres(self) -> np.ndarray:
        """Orthonormal, and without what the single atoms' normals forbid already."""
        if not self._centres:
            return self.normals[:0]
        rows = np.kron(self._centres, np.eye(3))
        known = self.normals.reshape(-1, rows.shape[1])
        _, sizes, normals = np.linalg.svd(rows - rows @ known.T @ known, full_matrices=False)
        return normals[sizes > _INDEPENDENT].reshape(-1, len(self.free), 3)

    def centred(self, x: np.ndarray) -> np.ndarray:
        """x moved as a whole to where its centre is held, along the axes that allow it."""
        if not (self._centres and self.free.all()):
            return x
        count, weights = len(self.free), np.mean(self._centres, axis=0)
        sizes, axes = np.linalg.eigh(self._forbidden.sum(axis=0))
        axes = axes[:, sizes <= _INDEPENDENT]
        shift = weights @ (self._atoms.positions - x[:count]) @ axes @ axes.T
        return np.vstack([x[:count] + shift, x[count:]]).astype(x.dtype)

    @property
    def centre_weights(self) -> np.ndarray:
        return self._centres[0]

    def _chain(self, members: Any, nearest: bool, weight: float = 1.0) -> _Chain:
        from ase.geometry import find_mic

        atoms, members = self._atoms, np.asarray(members, int) % len(self._atoms)
        links = np.diff(atoms.positions[members], axis=0)
        shortest = find_mic(links, atoms.cell, atoms.pbc)[0] if nearest else links
        return _Chain(members, shortest - links, float(weight))

    def _hold(self, chains: list[_Chain], target: float | None) -> None:
        """Without a target, the value at the start is kept."""
        if target is None:
            target = sum(chain.value(self._atoms.positions, self._stretch, np) for chain in chains)
        if not any(_same(chains, known) for known, _ in self._internals):
            self._internals.append((chains, float(target)))

    @property
    def restrict_free_atoms(self) -> bool:
        return bool(self._internals) or self.hold_parts

    @property
    def hold_parts(self) -> bool:
        """Whether a centre is fixed, or some atom in some directions only."""
        return len(self._partial) > 0

    @property
    def linked(self) -> set[int]:
        """The atoms of the distances and angles that are held."""
        return {int(i) for chains, _ in self._internals for chain in chains for i in chain.atoms}

    def terms(self) -> list:
        """Numbers that are the same for two sets of constraints only if those hold the same."""
        levels = np.tensordot(self._partial, self._atoms.positions)
        chains = [part for chains, _ in self._internals for chain in chains for part in chain]
        targets = [target for _, target in self._internals]
        return [self.free, self._partial, levels, targets, *chains]

    def positions(self, x: Array) -> Array:
        """Those of all atoms."""
        return jnp.asarray(self._atoms.positions, x.dtype).at[np.flatnonzero(self.free)].set(x)

    def misses(self, x: Array, stretch: Array | None = None) -> Array:
        positions = self.positions(x)
        moved = positions - self._atoms.positions.astype(x.dtype)
        values = [dot(self._partial.reshape(-1, moved.size).astype(x.dtype), moved.ravel())]
        for chains, target in self._internals:
            miss = sum(chain.value(positions, stretch, jnp) for chain in chains) - target
            turns = jnp.round(miss / (2 * np.pi)) * (len(chains[0].atoms) == 4)
            values.append((miss - 2 * np.pi * turns)[None])
        return jnp.concatenate(values)


def _same(first: list[_Chain], second: list[_Chain]) -> bool:
    """Whether two constraints hold one and the same distance or angle."""
    a, b = first[0].atoms.tolist(), second[0].atoms.tolist()
    return len(first) == len(second) == 1 and b in (a, a[::-1])
