"""The rigid motions that the cell, the constraints and the calculator leave free."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.linalg.vectors import dot, eps
from jaxhisd.problem.atoms.constraints import Constraints
from jaxhisd.problem.atoms.extent import Extent
from jaxhisd.problem.symmetries.group import Symmetry

_DRIFT = 0.01  # eV/Å along a rigid motion: the grid of a converged calculation leaves less
_LEAST_NOISE, _SIGMAS = 1e-5, 4  # eV/Å, and how many times the noise a real force is
_REACH, _REACH_IN_A_CELL = 1.5, 0.25  # Å by which a test moves an atom; a cell has walls
_RATTLE = 0.05  # Å, so that no symmetry of the structure itself cancels a force
_SUBSTEPS = 8  # in which a test turns the atoms, since one long step would stretch them


class Motions:
    """A rigid motion is a blend of three translations and the turns about the extent's axes."""

    def __init__(self, atoms: Any, constraints: Constraints, extent: Extent | None = None):
        self.constraints, self.extent = constraints, extent or Extent.of(atoms)
        self._origin = (atoms.positions + self.extent.shifts).mean(axis=0)
        sizes, blends = np.linalg.eigh(self._rigid(atoms.positions, np)[1])
        self.allowed = blends.T[_is_null(sizes)]  # by the constraints

    def _rigid(self, positions: Any, xp: Any) -> tuple[Any, Any]:
        """The motions, and the squares of how far their blends break the constraints."""
        dtype = positions.dtype
        arms = positions + (self.extent.shifts - self._origin).astype(dtype)
        shifts = [xp.broadcast_to(axis, positions.shape) for axis in np.eye(3, dtype=dtype)]
        turns = [xp.cross(axis, arms) for axis in self.extent.axes.astype(dtype)]
        motions = xp.stack(shifts + turns)
        breaches = xp.sum(motions[:, None] * self.constraints.normals.astype(dtype), axis=(2, 3))
        return motions, xp.sum(breaches[:, None] * breaches, axis=2)

    def zero_modes(self, x: Array, broken: np.ndarray) -> list[Array]:
        motions, breaches = self._rigid(self.constraints.positions(x), jnp)
        breaches = jax.lax.stop_gradient(breaches)  # a repeated eigenvalue has no derivative
        sizes, blends = jnp.linalg.eigh(breaches + (broken.T @ broken).astype(x.dtype))
        rows = motions[:, self.constraints.free].reshape(len(motions), -1)
        return list(dot(blends.T * _is_null(sizes)[:, None], rows).reshape(-1, *x.shape))

    def without(self, broken: np.ndarray) -> Symmetry | None:
        """The motions that are orthogonal to these blends, as a symmetry."""
        if len(broken) == len(self.allowed):
            return None
        return Symmetry(zero_modes=_ZeroModes(self, tuple(broken.round(9).ravel().tolist())))

    def broken_by(self, force: Callable[[np.ndarray], np.ndarray], atoms: Any) -> np.ndarray:
        """Orthonormal blends along which the calculator pushes, as an external field does.

        One call shows that there are none. Otherwise each motion takes one more.
        """
        count, none = len(self.allowed), self.allowed[:0]
        if not count:
            return none
        rng = np.random.default_rng(0)
        sizes = np.maximum(np.linalg.norm(self._fields(atoms.positions), axis=1), 1)

        def test() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            positions = self._moved(atoms, rng.choice([-1, 1], count) / sizes, rng)
            x = positions[self.constraints.free]
            forces = force(x)
            return x, forces, self._fields(positions) @ forces / sizes

        x, forces, first = test()
        if not np.linalg.norm(first) > _DRIFT:
            return none
        noise = max(np.std(force(x + 1e-9) - forces) / 2**0.5, _LEAST_NOISE)
        floor = _SIGMAS * noise * count**0.5
        if not np.linalg.norm(first) > floor:
            return none
        pushes = np.nan_to_num([first, *(test()[2] for _ in range(count))])
        _, strengths, directions = np.linalg.svd(pushes, full_matrices=False)
        return np.linalg.qr((directions[strengths > floor] * sizes).T)[0].T @ self.allowed

    def _fields(self, positions: np.ndarray) -> np.ndarray:
        """The allowed motions of the free atoms, as flat rows."""
        motions = self._rigid(positions, np)[0][:, self.constraints.free]
        return self.allowed @ motions.reshape(len(motions), -1)

    def _moved(self, atoms: Any, blend: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        positions, free = atoms.get_positions(), self.constraints.free
        positions[free] += rng.uniform(-_RATTLE, _RATTLE, positions[free].shape)
        reach = _REACH_IN_A_CELL if atoms.cell.rank else _REACH
        speed = np.abs(blend @ self._fields(positions)).max()
        # A turn that barely moves the atoms must not go round many times.
        blend = blend * reach / max(speed, np.abs(blend).max())
        for _ in range(_SUBSTEPS):
            positions[free] += (blend @ self._fields(positions)).reshape(-1, 3) / _SUBSTEPS
        return positions


@dataclass(frozen=True)
class _ZeroModes:
    """Equal ones share their compiled code."""

    motions: Motions
    broken: tuple[float, ...]

    def __call__(self, x: Array) -> list[Array]:
        broken = np.reshape(self.broken, (-1, self.motions.allowed.shape[1]))
        return self.motions.zero_modes(x, broken)


def _is_null(squares: Any) -> Any:
    return squares <= eps(squares) ** 0.75 * squares[-1]
