"""The generators of a symmetry as vector fields on the host, and their flows."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import solve_ivp

from jaxhisd.problem import geometry
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.symmetries.group import Group

NOT_COMPACT = "its motions do not return to the state, as on an orbit that is not compact"
UNEVEN = "the masses or the friction do not share that symmetry"
_ASIDE = 0.3, 0.03, 0.003  # of a typical coordinate, until the space has a state that far from x
_FIRST_LEG, _LEGS = 8, 8  # in radii of curvature; each further leg is twice as long


class NoVolume(Exception):
    """Its text says why, with the orbit as "it"."""


class Motions:
    """All states are flat and in the user's units.

    Attributes:
        owners: The group of each generator.
        tangents: The generators at x, as rows.
        generic: A state beside x that has no symmetry of its own.
    """

    def __init__(self, problem: Problem, x: np.ndarray, uncertainty: float):
        self.problem, self.x, self._uncertainty = problem, x.astype(float), uncertainty
        self.eps, layout = float(np.finfo(x.dtype).eps), problem.layout
        self.embed = functools.partial(problem.system.space.embed, layout)
        groups, state = problem.system.symmetry, layout.state(jnp.asarray(x))
        self.owners: list[Group] = [g for g in groups for _ in g.generators(state)]

        def generators(y: Array) -> Array:
            return jnp.stack(geometry.generators(groups, layout, y))

        self.at = self._on_host(generators)
        self._at_each = self._on_host(jax.vmap(generators))
        self.derivative = self._on_host(lambda y, v: jax.jvp(generators, (y,), (v,))[1])
        self.tangents = self.at(x)
        self._rng = np.random.default_rng(0)
        offset = (np.sqrt(np.mean(self.x**2)) or 1) * self._rng.normal(size=len(x))
        retract = self._on_host(problem.retract)
        nearby = (retract(x + part * offset) for part in _ASIDE)
        self.generic = next((y for y in nearby if np.isfinite(y).all()), self.x)

    def _on_host(self, fn: Callable) -> Callable[..., np.ndarray]:
        compiled, dtype = jax.jit(fn), self.problem.dtype
        return lambda *inputs: np.asarray(compiled(*(a.astype(dtype) for a in inputs)), float)

    def weighted(self, v: np.ndarray) -> np.ndarray:
        """M v, for a vector or for each row."""
        metric = self.problem.system.metric
        return v if metric is None else np.asarray(metric.times(v), float)

    def lengths(self, v: np.ndarray) -> np.ndarray:
        """In M."""
        return np.sqrt(np.sum(v * self.weighted(v), axis=-1))

    def beside(self, rows: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The part of v, or of each of its rows, that is orthogonal in M to the given rows."""
        weighted = self.weighted(rows)
        inverse = np.linalg.pinv(weighted @ rows.T, self.eps**0.8, hermitian=True)
        return v - v @ weighted.T @ inverse @ rows

    def tolerance(self, size: float) -> float:
        """The distance within which a moved x is x again, on an orbit of this radius."""
        state = self.problem.layout.unflatten(self.x)
        slack = sum(group.slack(state) for group in self.problem.system.symmetry)
        rounding = 10 * self.eps * float(np.linalg.norm(self.x)) + self.eps**0.4 * size
        return self._uncertainty + slack + rounding

    def moving(self) -> list[int]:
        """The generators that do not vanish at x."""
        here, nearby = (np.linalg.norm(a, axis=1) for a in (self.tangents, self.at(self.generic)))
        return np.flatnonzero(here > self.eps**0.5 * nearby).tolist()

    def commute(self, chosen: Sequence[int]) -> bool:
        tangents = self.at(self.generic)
        changes = {i: self.derivative(self.generic, tangents[i]) for i in chosen}
        pairs = [(changes[i][j], changes[j][i]) for i, j in itertools.combinations(chosen, 2)]
        size = max((np.linalg.norm(changes[i][chosen]) for i in chosen), default=0)
        return all(np.linalg.norm(a - b) <= self.eps**0.5 * size for a, b in pairs)

    def require_isometry(self, chosen: Sequence[int]) -> None:
        """Raise unless these motions keep the lengths across the orbit (Killing's equation).

        Otherwise the eigenvalues would differ from one state of the orbit to the next.
        """
        y, tangent = self.generic, self._on_host(self.problem.tangent)
        tangents = self.at(y)
        v = self.beside(tangents, tangent(y, self._rng.normal(size=len(y))))
        changes = self.derivative(y, v)
        # A motion of constant length may not change along v at all, so it sets a scale too.
        rates = self.lengths(changes) + self.lengths(tangents) * np.sqrt(v @ v / (y @ y))
        typical = rates * self.lengths(v) / len(v) ** 0.5
        kept = np.abs(changes @ self.weighted(v)) <= self.eps**0.4 * typical
        if not kept[list(chosen)].all():
            raise NoVolume(UNEVEN)

    def _solved(self, i: int, states: np.ndarray, span: tuple, **options: Any) -> Any:
        def velocity(_: float, flat: np.ndarray) -> np.ndarray:
            return self._at_each(flat.reshape(-1, len(self.x)))[:, i].ravel()

        rtol = self.eps**0.7
        atol = rtol * np.abs(states).max() or rtol
        path = solve_ivp(velocity, span, states.ravel(), "DOP853", rtol=rtol, atol=atol, **options)
        if not path.success:
            raise NoVolume(NOT_COMPACT)
        return path

    def flowed(self, i: int, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The states after each of these times along generator i, on a new first axis."""
        path = self._solved(i, states, (0, times[-1]), t_eval=times)
        return path.y.T.reshape(len(times), *states.shape)

    def period(self, i: int) -> float:
        """The first time at which the flow of generator i returns to x."""
        gap = functools.partial(self.problem.system.space.gap, self.problem.layout)
        radius = self._radius_of_curvature(i)
        radian, tolerance = radius / np.linalg.norm(self.tangents[i]), self.tolerance(radius)

        def receding(_: float, y: np.ndarray) -> float:
            return float(gap(y, self.x) @ self.at(y)[i])

        receding.direction = 1  # type: ignore[attr-defined]
        y, start = self.x, 0.0
        for leg in range(_LEGS):
            end = start + _FIRST_LEG * 2**leg * radian
            path = self._solved(i, y, (start, end), t_eval=[end], events=receding, max_step=radian)
            for time, nearest in zip(path.t_events[0], path.y_events[0], strict=True):
                if time > radian and np.linalg.norm(gap(nearest, self.x)) <= tolerance:
                    return float(time)
            y, start = path.y[:, -1], end
        raise NoVolume(NOT_COMPACT)

    def _radius_of_curvature(self, i: int) -> float:
        """Of the flow at x, where each periodic coordinate is bent into a circle."""
        velocity, periods = self.tangents[i], self.problem.system.space.periods(self.problem.layout)
        winding = 2 * np.pi * velocity[periods > 0] ** 2 / periods[periods > 0]
        acceleration = np.linalg.norm(np.r_[self.derivative(self.x, velocity)[i], winding])
        if not acceleration > 0:
            raise NoVolume(NOT_COMPACT)
        return float(velocity @ velocity / acceleration)
