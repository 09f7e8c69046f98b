"""The symmetry of a free wire: that of its lattice, and any turn about its axis."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.problem.atoms.lattice import Cell, Lattice
from jaxhisd.problem.symmetries.group import Freedom, Move
from jaxhisd.problem.symmetries.superposition import best_turn


class WireCell(Cell):
    """It repeats along the wire alone, whatever box the atoms were given in."""

    def __init__(self, atoms: Any, period: np.ndarray, labels: Sequence[str]):
        self.axis = period / np.linalg.norm(period)
        self.plane = np.linalg.svd(period[None])[2][1:]  # two rows across the axis
        alone = atoms.copy()
        alone.cell, alone.pbc = np.vstack([self.plane, period]), (False, False, True)
        super().__init__(alone, np.ones(len(atoms), bool), labels)

    def section(self, x: np.ndarray) -> np.ndarray:
        """The atoms as seen along the axis, about their centre."""
        return (x - x.mean(axis=0)) @ self.plane.T

    def about_axis(self, a: np.ndarray, b: np.ndarray, handedness: int = 1) -> np.ndarray:
        """The turn in space that brings the section a nearest to b."""
        in_plane = best_turn(a, b, handedness)
        return np.outer(self.axis, self.axis) + self.plane.T @ in_plane @ self.plane

    def motions(self, a: np.ndarray, b: np.ndarray, kinds: np.ndarray) -> Iterator[tuple]:
        """Each that takes the outermost atom of a to a like atom of b."""
        first, second = self.section(a), self.section(b)
        i = np.linalg.norm(first, axis=1).argmax()
        like = np.flatnonzero(kinds == kinds[i])
        for flip, j, handedness in itertools.product(self.turns, like, (1, -1)):
            turn = flip @ self.about_axis(first[[i]], second[[j]], handedness)
            moved = (a - a[i]) @ turn + b[j]
            # One atom gives the angle only roughly, so all of them correct it.
            partners = moved + self.gaps(moved, b, kinds)
            turn = turn @ self.about_axis(self.section(moved), self.section(partners))
            yield turn, b[j] - a[i] @ turn


class Wire(Lattice):
    _cell: WireCell = eqx.field(static=True)

    def generators(self, x: Array) -> Sequence[Array]:
        turn = jnp.cross(self._cell.axis.astype(x.dtype), x - x.mean(axis=0))
        return [*super().generators(x), turn]

    def moves(self, x: np.ndarray, target: np.ndarray, freedom: Freedom) -> Sequence[Move]:
        cell = self._cell
        turn = cell.about_axis(cell.section(x), cell.section(target))
        [onto] = super().moves(x @ turn, target, freedom)
        return [*super().moves(x, target, freedom), lambda y: onto(y @ turn)]

    def orbit_volume(self, x: np.ndarray, masses: np.ndarray, motions: int) -> float | None:
        """Of the turn alone, which leaves a straight chain in place."""
        weights, arms = masses[:, :1], self._cell.section(x)
        if np.any(masses != weights):
            return None
        arms = arms - np.sum(weights * arms, axis=0) / weights.sum()
        return float(2 * np.pi * np.sqrt(np.sum(weights * arms**2))) if motions > 3 else 1.0
