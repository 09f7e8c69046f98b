"""The symmetry of atoms in a periodic cell: its turns and shifts, and exchanging like atoms."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.problem.symmetries.group import Freedom, Group, Move

ROUNDED = 1e-4  # Å by which a file's cell or fixed atoms may miss their symmetry
COPY = 0.1  # Å, in all, by which two relaxed copies of a structure may differ


class Cell:
    def __init__(self, atoms: Any, free: np.ndarray, labels: Sequence[str]):
        from ase.geometry import minkowski_reduce

        self.atoms, self.free, kinds = atoms, free, np.array(labels)
        self.vectors = np.asarray(minkowski_reduce(atoms.cell.complete(), atoms.pbc)[0])[atoms.pbc]
        self.dual = np.linalg.pinv(self.vectors)
        self.fixed, self.fixed_kinds, self.kinds = atoms.positions[~free], kinds[~free], kinds[free]

    @functools.cached_property
    def turns(self) -> list[np.ndarray]:
        """Those that keep the lattice, and leave the other directions alone. They act on rows."""
        rank, lengths = len(self.vectors), np.linalg.norm(self.vectors, axis=1)
        near = np.array(list(itertools.product((0, 1, -1), repeat=rank))) @ self.vectors
        choices = [near[np.abs(np.linalg.norm(near, axis=1) - n) < ROUNDED] for n in lengths]
        images = map(np.array, itertools.product(*choices))
        turns = (np.eye(3) + self.dual @ (image - self.vectors) for image in images)
        slack = 4 * ROUNDED / lengths.min()
        return [turn for turn in turns if np.allclose(turn @ turn.T, np.eye(3), 0, slack)]

    @functools.cached_property
    def anchored_motions(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return self._anchored(self.turns)

    def _anchored(self, turns: list) -> list[tuple[np.ndarray, np.ndarray]]:
        """The turns and shifts that take the fixed atoms to themselves."""
        fixed, kinds = self.fixed, self.fixed_kinds
        return [
            (turn, shift)
            for turn, shift in self._shifted(turns, fixed, fixed, kinds)
            if np.abs(self.gaps(fixed @ turn + shift, fixed, kinds)).max() < ROUNDED
        ]

    def motions(self, a: np.ndarray, b: np.ndarray, kinds: np.ndarray) -> Iterator[tuple]:
        return self._shifted(self.turns, a, b, kinds)

    def _shifted(self, turns: list, a: np.ndarray, b: np.ndarray, kinds: np.ndarray) -> Iterator:
        """Each motion that takes one atom of a, of the rarest kind, to a like atom of b."""
        names, counts = np.unique(kinds, return_counts=True)
        like = np.flatnonzero(kinds == names[counts.argmin()])
        for turn, j in itertools.product(turns, like):
            yield turn, b[j] - a[like[0]] @ turn

    def gaps(self, a: np.ndarray, b: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        """From each atom of a to the nearest like one of b. Only short gaps are exact."""
        gaps = b - a[:, None]
        gaps -= np.round(gaps @ self.dual) @ self.vectors
        squares = np.where(kinds[:, None] == kinds, np.sum(gaps**2, axis=2), np.inf)
        return gaps[np.arange(len(a)), squares.argmin(axis=1)]

    def laid_on(self, x: np.ndarray, target: np.ndarray, relabel: bool) -> Move:
        """Each atom to its nearest image, and with `relabel` to the best place among its like."""
        from scipy.optimize import linear_sum_assignment

        order = np.arange(len(x))
        if relabel:
            squares = np.sum(self.shortest(x - target[:, None]) ** 2, axis=2)
            like = self.kinds[:, None] == self.kinds
            order = linear_sum_assignment(np.where(like, squares, np.inf))[1]
        gaps = self.shortest(x[order] - target)
        shifts = target + gaps - x[order] - (0 if len(self.fixed) else gaps.mean(axis=0))
        return lambda y: y[order] + shifts

    def shortest(self, gaps: np.ndarray) -> np.ndarray:
        from ase.geometry import find_mic

        return find_mic(gaps.reshape(-1, 3), self.atoms.cell, self.atoms.pbc)[0].reshape(gaps.shape)

    def motion_between(
        self, a: np.ndarray, b: np.ndarray, tol: float, turns: list | None = None
    ) -> tuple | None:
        """A turn and a shift that take a to within `tol` of b, but for images and labels.

        `turns` are maps of the lattice onto itself, to be tried in place of its rigid ones.
        """
        anchored = len(self.fixed) > 0
        if turns is None:
            motions = self.anchored_motions if anchored else self.motions(a, b, self.kinds)
        else:
            motions = self._anchored(turns) if anchored else self._shifted(turns, a, b, self.kinds)
        for turn, shift in motions:
            if not len(a):
                return turn, shift
            gaps = self.gaps(a @ turn + shift, b, self.kinds)
            if np.linalg.norm(gaps if anchored else gaps - gaps.mean(axis=0)) <= tol + ROUNDED:
                return turn, shift
        return None


class Lattice(Group):
    """x holds the free atoms. Where none is fixed, any translation counts too."""

    _cell: Cell = eqx.field(static=True)

    @property
    def species(self) -> tuple[str, ...]:
        return tuple(self._cell.kinds.tolist())

    def generators(self, x: Array) -> Sequence[Array]:
        axes = jnp.eye(0 if len(self._cell.fixed) else 3, 3, dtype=x.dtype)
        return [jnp.broadcast_to(axis, x.shape) for axis in axes]

    def invariants(self, x: np.ndarray) -> np.ndarray:
        from ase.geometry import find_mic

        atoms, everything = self._cell.atoms, np.vstack([x, self._cell.fixed])
        distances = find_mic((everything - x[:, None]).reshape(-1, 3), atoms.cell, atoms.pbc)[1]
        return np.sort(distances) / (2 * np.sqrt(len(everything)))

    def same(self, a: np.ndarray, b: np.ndarray, tol: float) -> bool:
        return self._cell.motion_between(a, b, tol) is not None

    def moves(self, x: np.ndarray, target: np.ndarray, freedom: Freedom) -> Sequence[Move]:
        """Only a copy is carried to another site: otherwise its place tells which way is meant."""
        cell = self._cell
        near = cell.laid_on(x, target, freedom > Freedom.RIGID)
        if freedom < Freedom.ANY or np.linalg.norm(near(x) - target) <= COPY:
            return [near]
        alike = np.linalg.norm(self.invariants(x) - self.invariants(target)) <= COPY
        motion = cell.motion_between(x, target, COPY) if alike else None
        if motion is None:
            return [near]
        turn, shift = motion
        onto = cell.laid_on(x @ turn + shift, target, True)
        return [lambda y: onto(y @ turn + shift)]

    def orbit_volume(self, x: np.ndarray, masses: np.ndarray, motions: int) -> float | None:
        return 1.0  # the same for every state
