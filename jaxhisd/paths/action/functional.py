"""The action S = ½ ∫ |y' - f|² dt of a spline, with its gradient and Hessian.

Its least value over all timings of one curve is the geometric action ∫ |y'| |f| - y' · f dt, and
is reached where |y'| = |f| (Heymann and Vanden-Eijnden, 2008).
"""

import functools

import numpy as np

from jaxhisd.paths.action.drift import Drift
from jaxhisd.paths.action.spline import Spline, with_ends

_DOWNHILL = 1e-6  # of ∫ |f| |dy|: a smaller action is found to an absolute tolerance
_ROUNDINGS = 100  # the same share in epsilons, where that is more


class Trial:
    """A path with the drift along it. Arrays have a row for each Gauss point."""

    def __init__(self, drift: Drift, path: Spline, f: np.ndarray | None = None):
        self.drift, self.path, self.mesh = drift, path, path.mesh
        self.y = self.mesh.value @ path.coefficients
        self.velocity = self.mesh.slope @ path.coefficients
        self.f = drift(self.y) if f is None else f
        self.residual = self.velocity - self.f
        self.speed, self.flow_speed = _lengths(self.velocity), _lengths(self.f)
        self.shares = self.mesh.weights * _lengths(self.residual) ** 2 / 2
        self.action = float(self.shares.sum()) if np.isfinite(self.shares).all() else np.inf

    @property
    def scale(self) -> float:
        """What a relative error refers to. Along the flow, the action is zero."""
        work = self.mesh.weights @ (self.speed * self.flow_speed)
        return max(self.action, max(_DOWNHILL, _ROUNDINGS * self.drift.eps) * work)

    @property
    def mistiming(self) -> float:
        """The action less the geometric action."""
        return float(self.mesh.weights @ (self.speed - self.flow_speed) ** 2 / 2)

    @property
    def geometric_shares(self) -> np.ndarray:
        """In a form that does not cancel where the path follows the flow."""
        mistimed = self.mesh.weights * (self.speed - self.flow_speed) ** 2 / 2
        return np.maximum(self.shares - mistimed, 0)

    @property
    def geometric_action(self) -> float:
        return float(self.geometric_shares.sum())

    def moved(self, step: np.ndarray) -> "Trial":
        return Trial(self.drift, self.path.moved(step))

    def subdivided(self, parts: int) -> "Trial":
        return Trial(self.drift, self.path.subdivided(parts))

    def at_best_duration(self) -> "Trial":
        """Slowed or hastened evenly, so that ∫ |y'|² = ∫ |f|² (Wan, 2015)."""
        weights = self.mesh.weights
        factor = np.sqrt((weights @ self.speed**2) / (weights @ self.flow_speed**2))
        return Trial(self.drift, self.path.slowed(factor), self.f) if 0 < factor < np.inf else self

    @functools.cached_property
    def gradient(self) -> np.ndarray:
        return self.mesh.load(-self.drift.transposed(self.y, self.residual), self.residual)

    def residual_change(self, step: np.ndarray) -> np.ndarray:
        return self._changes(step)[0]

    def hessian_times(self, step: np.ndarray, free_duration: bool) -> np.ndarray:
        """A free duration follows the step, which takes a term of rank one from the Hessian."""
        change, pull = self._changes(step)
        product = self.mesh.load(-pull, change)
        if free_duration:
            return product - self._coupling * np.vdot(self._coupling, step)
        return product

    def _changes(self, step: np.ndarray) -> np.ndarray:
        whole, mesh = with_ends(step), self.mesh
        return self.drift.changes(self.y, self.residual, mesh.value @ whole, mesh.slope @ whole)

    @functools.cached_property
    def _coupling(self) -> np.ndarray:
        """The gradient's derivative in log T, over the root of the action's second one."""
        mixed = self.mesh.load(self.drift.transposed(self.y, self.f), -self.velocity)
        return mixed / np.sqrt(self.mesh.weights @ (self.speed**2 + self.flow_speed**2) / 2)


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
