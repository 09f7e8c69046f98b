"""The drift f and its derivatives at many states, in variables y whose noise is white.

The path runs from y = 0 to a y of length 1, and f is about 1 on the way. So no other file meets
the user's units.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.linalg.vectors import full_precision
from jaxhisd.parallel.launch import Effort, Job, prepare
from jaxhisd.paths.action.noise import Whitening, times
from jaxhisd.problem.problem import Problem

_NUMBERS, _FEWEST_ROWS, _MOST_ROWS = 2**15, 16, 256  # of one call; fixed, so that it compiles once
_SAMPLES = 16  # of the straight line, for the typical speed


class _Variables(NamedTuple):
    origin: Any
    to_state: Any
    from_force: Any


def _drift(problem: Problem, variables: _Variables, y: Array) -> Array:
    with full_precision():
        x = variables.origin + times(variables.to_state, y)
        return times(variables.from_force, problem.unconstrained(x)[0])


def _values(problem: Problem, variables: _Variables, ys: Array) -> Array:
    return jax.vmap(lambda y: _drift(problem, variables, y))(ys)


def _changes(problem: Problem, variables: _Variables, reverse: bool, *rows: Array) -> tuple:
    def f(y: Array) -> Array:
        return _drift(problem, variables, y)

    def transposed(y: Array, r: Array) -> Array:
        if reverse:
            return jax.vjp(f, y)[1](r)[0]
        return jnp.sum(r[:, None] * jax.jacfwd(f)(y), axis=0)

    def one(y: Array, r: Array, v: Array, v_dot: Array) -> tuple[Array, Array]:
        change = v_dot - jax.jvp(f, (y,), (v,))[1]
        return change, jax.jvp(transposed, (y, r), (v, change))[1]

    return jax.vmap(one)(*rows)


class Drift:
    """Called on rows y, it gives f for each, in float64."""

    def __init__(self, problem: Problem, noise: Whitening, a: np.ndarray, b: np.ndarray):
        self._problem = dataclasses.replace(problem, system=problem.system.weighed_by(None))
        self._noise, self._origin = noise, a.astype(float)
        self.size, self.eps = len(a), float(np.finfo(problem.dtype).eps)
        self._rows = int(np.clip(_NUMBERS // self.size, _FEWEST_ROWS, _MOST_ROWS))
        chord = times(noise.from_state, b - self._origin)
        self.length = float(np.linalg.norm(chord)) or 1.0
        self.end = chord / self.length

        self.speed = 1.0
        self._values = self._job(_values, 1)
        speeds = np.linalg.norm(self(np.linspace(0, self.end, _SAMPLES)), axis=1)
        self.speed = float(speeds[np.isfinite(speeds)].max(initial=0)) or 1.0
        self._values, self._changes = self._job(_values, 1), self._job(_changes, 4, True)
        try:
            self._changes.result_shapes()
        except (ValueError, NotImplementedError):  # a while_loop has no reverse mode
            self._changes = self._job(_changes, 4, False)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return self._run(self._values, y)

    def changes(self, y: np.ndarray, r: np.ndarray, v: np.ndarray, v_dot: np.ndarray) -> np.ndarray:
        """How the residual r = y' - f and Jᵀr change, when y changes by v and y' by `v_dot`."""
        return self._run(self._changes, y, r, v, v_dot)

    def transposed(self, y: np.ndarray, r: np.ndarray) -> np.ndarray:
        """Jᵀr, where J is the Jacobian of f."""
        zero = np.zeros_like(y)
        return self.changes(y, zero, zero, r)[1]

    def jacobians(self, y: np.ndarray) -> np.ndarray:
        """With 0 for an entry that is not finite."""
        places, axes = y.repeat(self.size, axis=0), np.tile(np.eye(self.size), (len(y), 1))
        zero = np.zeros_like(axes)
        columns = -self.changes(places, zero, axes, zero)[0]
        return np.where(np.isfinite(columns), columns, 0).reshape(len(y), self.size, self.size).mT

    def states(self, y: np.ndarray) -> np.ndarray:
        return self._origin + self.length * times(self._noise.to_state, y)

    def whitened(self, x: np.ndarray) -> np.ndarray:
        return times(self._noise.from_state, x - self._origin) / self.length

    def _job(self, kernel: Callable, arrays: int, *static: Any) -> Job:
        noise, dtype = self._noise, self._problem.dtype
        maps = self._origin, self.length * noise.to_state, noise.from_force / self.speed
        variables = _Variables(*(jnp.asarray(part.astype(dtype)) for part in maps))
        rows = [np.zeros((self._rows, self.size), dtype)] * arrays
        effort = Effort.of(self._problem)
        return prepare(kernel, self._problem, variables, *static, *rows, effort=effort)

    def _run(self, job: Job, *arrays: np.ndarray) -> np.ndarray:
        count, constants, parts = len(arrays[0]), job.arrays[: -len(arrays)], []
        for start in range(0, count, self._rows):
            rows = np.minimum(start + np.arange(self._rows), count - 1)
            chunks = [array[rows].astype(self._problem.dtype, copy=False) for array in arrays]
            parts.append(np.asarray(job._replace(arrays=(*constants, *chunks)).run()))
        return np.concatenate(parts, axis=-2, dtype=float)[..., :count, :]
