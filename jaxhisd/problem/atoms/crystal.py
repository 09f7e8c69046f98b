"""The symmetry of a crystal whose cell may change: any other basis of its lattice will do."""

import itertools
from collections.abc import Iterator, Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.problem.atoms.constraints import Constraints
from jaxhisd.problem.atoms.copies import Copies, Sampler
from jaxhisd.problem.atoms.lattice import COPY, ROUNDED, Lattice
from jaxhisd.problem.atoms.strain import ROWS, Strain
from jaxhisd.problem.symmetries.group import Freedom, Move

_MARGIN = 4  # by which the invariants are shrunk, so that they move less than x in a squeezed cell
_TEST_STRAIN = 0.1


class CrystalCopies(Copies):
    state: ClassVar[str] = "vector"  # the rows of the strain are no particles

    def __init__(self, crystal: "Crystal", sample: Sampler, constraints: Constraints):
        super().__init__(crystal, np.zeros((1, 3)), sample, constraints)


class Crystal(Lattice):
    """A change of basis is a matrix that acts on the rows of the unstrained cell and its atoms.

    It counts only if it takes every allowed strain to an allowed one. Otherwise the two copies
    could move in different ways, and have different indices.
    """

    _strain: Strain = eqx.field(static=True)

    @property
    def species(self) -> tuple[str, ...]:
        return ()

    def generators(self, x: Array) -> Sequence[Array]:
        return [jnp.pad(shift, ((0, ROWS), (0, 0))) for shift in super().generators(x[:-ROWS])]

    def invariants(self, x: np.ndarray) -> np.ndarray:
        """From the shortest lattice vectors and the volume."""
        stretch = self._strain.stretch(x)
        lengths = np.sort(np.linalg.norm(self._reduced(stretch) @ stretch, axis=1))
        sizes = np.append(lengths, np.cbrt(np.linalg.det(stretch)))
        return self._strain.length * np.log(sizes) / _MARGIN

    def same(self, a: np.ndarray, b: np.ndarray, tol: float) -> bool:
        return self._move_between(a, b, tol) is not None

    def moves(self, x: np.ndarray, target: np.ndarray, freedom: Freedom) -> Sequence[Move]:
        """Only a copy gets another basis: otherwise its cell tells which way is meant."""
        near = self._laid_on(x, target, freedom > Freedom.RIGID)
        if freedom < Freedom.ANY or np.linalg.norm(near(x) - target) <= COPY:
            return [near]
        move = self._move_between(x, target, COPY)
        if move is None:
            return [near]
        onto = self._laid_on(move(x), target, True)
        return [lambda y: onto(move(y))]

    def _laid_on(self, x: np.ndarray, target: np.ndarray, relabel: bool) -> Move:
        if len(x) == ROWS:
            return lambda y: y
        onto = self._cell.laid_on(x[:-ROWS], target[:-ROWS], relabel)
        return lambda y: np.vstack([onto(y[:-ROWS]), y[-ROWS:]])

    def _move_between(self, a: np.ndarray, b: np.ndarray, tol: float) -> Move | None:
        """One that takes a to within `tol` of b, but for images and labels."""
        changes = list(self._changes(a, b, tol + ROUNDED))
        motion = self._cell.motion_between(a[:-ROWS], b[:-ROWS], tol, changes)
        if motion is None:
            return None
        change, shift = motion
        return lambda y: np.vstack([y[:-ROWS] @ change + shift, self._in_basis(change, y)])

    def _changes(self, a: np.ndarray, b: np.ndarray, tol: float) -> Iterator[np.ndarray]:
        """The changes of basis that take the strain of a to that of b."""
        for vectors, wanted in self._like_bases(a, b, tol):
            change = np.eye(3) + np.linalg.pinv(vectors) @ (wanted - vectors)
            if not np.isclose(abs(np.linalg.det(change)), 1):
                continue
            if np.linalg.norm(self._in_basis(change, a) - b[-ROWS:]) <= tol and self._keeps(change):
                yield change

    def _like_bases(self, a: np.ndarray, b: np.ndarray, tol: float) -> Iterator[tuple]:
        """Lattice vectors that have at a the lengths and angles of b's shortest basis, and that."""
        first, second = self._strain.stretch(a), self._strain.stretch(b)
        own, wanted = self._reduced(first), self._reduced(second)
        near = np.array(list(itertools.product((0, 1, -1), repeat=len(own)))) @ own
        aims, slack = wanted @ second, tol / self._strain.length * np.linalg.norm(wanted, axis=1)
        lengths = np.linalg.norm(aims, axis=1)
        misfits = np.abs(np.linalg.norm(near @ first, axis=1) - lengths[:, None])
        choices = [near[fits] for fits in misfits <= slack[:, None]]
        bases = np.reshape(list(itertools.product(*choices)), (-1, *own.shape))
        misfits = np.abs(bases @ first @ first @ bases.swapaxes(1, 2) - aims @ aims.T)
        allowed = np.outer(lengths + slack, lengths + slack) - np.outer(lengths, lengths)
        return ((basis, wanted) for basis in bases[np.all(misfits <= allowed, axis=(1, 2))])

    def _keeps(self, change: np.ndarray) -> bool:
        """Whether it takes a generic allowed strain to an allowed one."""
        strain = self._strain
        blend = np.random.default_rng(0).uniform(-1, 1, len(strain.free)) @ strain.free
        start = strain.rows(strain.start)
        image = self._in_basis(change, start + _TEST_STRAIN * strain.length * blend.reshape(-1, 3))
        return bool(np.linalg.norm(strain.held @ (image - start).ravel()) <= ROUNDED)

    def _in_basis(self, change: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The rows of the strain that gives the same lattice, turned."""
        from scipy.linalg import polar

        deformation = np.linalg.solve(change, self._strain.stretch(x))
        return self._strain.rows(polar(deformation, "left")[1])

    def _reduced(self, stretch: np.ndarray) -> np.ndarray:
        """The periodic vectors, unstrained, that are the shortest basis under this stretch."""
        from ase.geometry import minkowski_reduce

        reference, pbc = self._strain.reference, self._cell.atoms.pbc
        return (minkowski_reduce(reference @ stretch, pbc)[1] @ reference)[pbc]
