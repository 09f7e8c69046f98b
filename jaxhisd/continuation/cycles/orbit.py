"""One periodic orbit, in the plain form that a diagram and its files share."""

from typing import NamedTuple

import numpy as np

from jaxhisd.continuation.cycles import mesh as meshes

_PHASES = 200
_FASTEST = 20  # times its extent in a period: where an orbit is faster, its phases lie closer


class Orbit(NamedTuple):
    """`values` are flat states in the user's units, at the nodes of the mesh."""

    parameter: float
    period: float
    index: int  # type: ignore[assignment]
    nullity: int
    multipliers: np.ndarray  # by falling modulus, with the trivial one
    mesh: np.ndarray
    values: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return np.sum(meshes.weights_of(self.mesh) * self.values, axis=(0, 1))

    @property
    def extremes(self) -> np.ndarray:
        return np.stack([self.values.min(axis=(0, 1)), self.values.max(axis=(0, 1))])

    def sampled(self) -> tuple[np.ndarray, np.ndarray]:
        """Phases from 0 to 1 and the states there. They are even, unless that would miss a jump."""
        speeds = np.abs(meshes.slopes_of(self.mesh, self.values)).max(axis=(1, 2))
        density = np.maximum(speeds / (_FASTEST * np.ptp(self.extremes, axis=0).max()), 1)
        phases = meshes.equidistributed(self.mesh, density, _PHASES)
        return phases, meshes.evaluated(self.mesh, self.values, phases)


class Cycles(NamedTuple):
    """A branch of orbits. `ends` says why it stops at the first, and at the last."""

    orbits: list[Orbit]
    ends: list[str]
