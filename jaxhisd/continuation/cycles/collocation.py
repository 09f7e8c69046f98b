"""Periodic orbits as zeros of the collocation equations u' = T F(u, q), on one mesh.

An orbit is a vector y of its values, log T and q, weighted so that the Euclidean length is that of
a step. Among its shifts in time, an integral condition picks the one nearest to the guess.
"""

import functools
from dataclasses import dataclass

import numpy as np

from jaxhisd.continuation.cycles import floquet
from jaxhisd.continuation.cycles import mesh as meshes
from jaxhisd.continuation.cycles.condensation import Factor
from jaxhisd.continuation.cycles.orbit import Orbit
from jaxhisd.continuation.jacobian import Jacobian
from jaxhisd.continuation.sampler import Sampler

_PERIOD = 0.5  # of the diagram's size: what a change of 1 in log T counts for
_STEPS = 16
_SLOW = 0.2  # a step that shrinks by less than this factor asks for a new factorisation
_ERROR = 2e-7  # of the amplitude, within an interval; at its ends the error is far smaller
_PULL = 40  # e-foldings in a period, of a direction that leads off the space
_NEUTRAL = 7  # times the root of the force's error: a logarithm of a multiplier that counts as 0


@dataclass(eq=False)
class Solution:
    y: np.ndarray
    tangent: np.ndarray
    exponents: np.ndarray  # the logarithms of the multipliers' moduli, but for the trivial one
    multipliers: np.ndarray
    index: int
    nullity: int
    determinant: tuple[float, float]  # its sign and its logarithm
    jacobians: np.ndarray  # at the right ends, times the period

    @functools.cached_property
    def eigenvalues(self) -> np.ndarray:
        return np.linalg.eigvals(self.jacobians)


def amplitude_of(mesh: np.ndarray, values: np.ndarray) -> float:
    """The root mean square distance from the mean."""
    weights = meshes.weights_of(mesh)
    return float(np.sum(weights * (values - np.sum(weights * values, axis=(0, 1))) ** 2)) ** 0.5


class Collocation:
    """For orbits with about this amplitude and period."""

    def __init__(self, sampler: Sampler, mesh: np.ndarray, amplitude: float, period: float):
        self.sampler, self.mesh = sampler, mesh
        self.scale = max(amplitude / sampler.size, 1)  # so that a large orbit takes large steps
        self._jacobian = Jacobian(sampler.problem, sampler.varying, _PULL / period, moves=True)
        self._shape = len(mesh) - 1, meshes.STAGES, len(sampler.units)
        roots = np.broadcast_to(meshes.weights_of(mesh) ** 0.5, self._shape)
        self._weights = np.r_[roots.ravel() / self.scale, _PERIOD * sampler.size, 1]

    @classmethod
    def of(cls, sampler: Sampler, orbit: Orbit) -> "Collocation":
        amplitude = amplitude_of(orbit.mesh, orbit.values / sampler.units)
        return cls(sampler, orbit.mesh, amplitude, orbit.period)

    def packed(self, values: np.ndarray, log_period: float, q: float) -> np.ndarray:
        return self._weights * np.r_[values.ravel(), log_period, q]

    def unpacked(self, y: np.ndarray) -> tuple[np.ndarray, float, float]:
        plain = y / self._weights
        return plain[:-2].reshape(self._shape), plain[-2], plain[-1]

    def carried(self, y: np.ndarray, old: "Collocation") -> np.ndarray:
        """A vector from another mesh."""
        values, *scalars = old.unpacked(y)
        return self.packed(
            meshes.evaluated(old.mesh, values, meshes.phases_of(self.mesh)), *scalars
        )

    def place(self, orbit: Orbit) -> np.ndarray:
        values = meshes.evaluated(orbit.mesh, orbit.values, meshes.phases_of(self.mesh))
        q = orbit.parameter * self.sampler.weight
        return self.packed(values / self.sampler.units, np.log(orbit.period), q)

    def orbit(self, solution: Solution) -> Orbit:
        values, log_period, q = self.unpacked(solution.y)
        every = np.insert(solution.multipliers, np.sum(solution.exponents > 0), 1)
        numbers = float(q) / self.sampler.weight, float(np.exp(log_period)), solution.index
        return Orbit(*numbers, solution.nullity, every, self.mesh, values * self.sampler.units)

    def amplitude(self, y: np.ndarray) -> float:
        return amplitude_of(self.mesh, self.unpacked(y)[0])

    def density(self, solution: Solution) -> np.ndarray:
        """The intervals per unit of phase that it needs."""
        values, tol = self.unpacked(solution.y)[0], max(_ERROR, 100 * self.sampler.exactness)
        return meshes.needed_density(self.mesh, values, solution.eigenvalues, tol)

    def _linearised(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals, and the derivatives of duration × F in x and in (log T, q)."""
        values, log_period, q = self.unpacked(y)
        rows = values.reshape(-1, self._shape[2])
        forces, matrices = self._jacobian(np.pad(rows, ((0, 0), (0, 1)), constant_values=q))
        durations = np.exp(log_period) * np.diff(self.mesh)[:, None, None]
        forces = durations * forces.reshape(self._shape)
        matrices = durations[..., None] * matrices.reshape(*self._shape, -1)
        residuals = meshes.DERIVATIVE @ meshes.with_left_ends(values) - forces
        return residuals, matrices[..., :-1], np.stack([forces, matrices[..., -1]], axis=-1)

    def _borders(self, guess: np.ndarray, normal: np.ndarray) -> np.ndarray:
        shift = self.packed(meshes.slopes_of(self.mesh, self.unpacked(guess)[0]), 0, 0)
        return np.stack([shift / np.linalg.norm(shift), normal])

    def corrected(self, guess: np.ndarray, normal: np.ndarray, longest: float) -> Solution | None:
        try:
            with np.errstate(all="ignore"):
                borders = self._borders(guess, normal)
                y = self._newton(guess, borders, longest)
                return None if y is None else self._solution(y, borders)
        except (np.linalg.LinAlgError, RuntimeError):
            return None

    def _newton(self, guess: np.ndarray, borders: np.ndarray, longest: float) -> np.ndarray | None:
        """A factor serves for as long as the steps shrink fast."""
        y, factor, before, margins = guess, None, np.inf, self.sampler.margins
        for _ in range(_STEPS):
            residuals, jacobians, columns = self._linearised(y)
            factor = factor or Factor(jacobians, columns, borders * self._weights)
            step = self._weights * factor.solve(-residuals, borders @ (guess - y))
            y, length = y + step, float(np.linalg.norm(step))
            if not length <= longest + margins.near:
                return None
            at_noise = length > _SLOW * before and length <= margins.step
            if length <= margins.resting * self.sampler.size or at_noise:
                return np.r_[y[:-1], guess[-1] if abs(borders[1, -1]) == 1 else y[-1]]
            factor, before = None if length > _SLOW * before else factor, length
        return None

    def _solution(self, y: np.ndarray, borders: np.ndarray) -> Solution:
        residuals, jacobians, columns = self._linearised(y)
        factor = Factor(jacobians, columns, borders * self._weights)
        tangent = self._weights * factor.solve(0 * residuals, np.array([0.0, 1.0]))
        values = floquet.multipliers(factor.transfers, columns[:, -1, :, 0])
        values = values[: self._freedom - 1]  # the others belong to the pull onto the space
        exponents, error = np.log(np.abs(values)), _NEUTRAL * self.sampler.exactness**0.5
        return Solution(
            y=y,
            tangent=tangent / np.linalg.norm(tangent),
            exponents=exponents,
            multipliers=values,
            index=int(np.sum(exponents > error)),
            nullity=int(np.sum(np.abs(exponents) <= error)),
            determinant=factor.slogdet(),
            jacobians=jacobians[:, -1] / np.diff(self.mesh)[:, None, None],
        )

    @functools.cached_property
    def _freedom(self) -> int:
        return self.sampler.problem.dimension - self.sampler.problem.conserved

    def solves(self, y: np.ndarray) -> bool:
        residuals, _, columns = self._linearised(y)
        allowed = self.sampler.exactness ** (1 / 3) * np.abs(columns[..., 0]).max()
        return bool(np.abs(residuals).max() <= allowed)

    def judged(self, y: np.ndarray, normal: np.ndarray) -> Solution:
        """As it is, without a correction."""
        with np.errstate(all="ignore"):
            return self._solution(y, self._borders(y, normal))

    def across(self, y: np.ndarray, along: np.ndarray) -> np.ndarray:
        """At a branch point, the direction of the other branch, by inverse iteration."""
        residuals, jacobians, columns = self._linearised(y)
        borders = self._borders(y, along / np.linalg.norm(along))
        noise = np.random.default_rng(0).normal(size=residuals.shape)
        null = Factor(jacobians, columns, borders * self._weights).solve(noise, np.zeros(2))
        return self._weights * null / np.linalg.norm(self._weights * null)
