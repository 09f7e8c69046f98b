"""The force and its whole Jacobian in x and the parameters, as matrices on the host.

Directions that lead off the space, change a conserved total or follow a symmetry would make the
Jacobian singular. So the force is extended by a pull back to the space, and they decay at `rate`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.continuation.corrector import Varying, parameter_derivatives
from jaxhisd.linalg.operator import products
from jaxhisd.parallel.launch import Effort, launch
from jaxhisd.problem.problem import Problem

_MOST_ROWS, _WORK = 256, 2**21  # of one call, which then takes about as long as starting it
_LOOP = 2**14  # the work that a function with a loop is taken to do


def _linearise(
    problem: Problem, varying: Varying, rate: Array, moves: bool, ys: Array
) -> tuple[Array, Array]:
    size = problem.layout.size

    def one(y: Array) -> tuple[Array, Array]:
        x = problem.retract(problem.levelled(y[:size], y[:size]))
        place = jnp.append(x, y[size:])
        here = varying.at(problem, place)
        project = problem.projector(x, problem.frozen(x, None)) if moves else here.project

        def times(v: Array) -> Array:
            return here.jvp(project(v)) - rate * (v - project(v))

        columns = products(times, jnp.eye(size, dtype=y.dtype))
        matrix = jnp.vstack([columns, parameter_derivatives(problem, varying, place)]).T
        return here.whole_force + rate * (x - y[:size]), matrix

    return jax.vmap(one)(ys)


class Jacobian:
    """Called on rows y = (x, q), it gives F and ∂F/∂y for each, in float64.

    With `moves`, the state may move along its symmetry, as a rotating wave does.
    """

    def __init__(
        self,
        problem: Problem,
        varying: Varying,
        rate: float | None = None,
        moves: bool = False,
        most_rows: int = _MOST_ROWS,
    ):
        self._problem, size = problem.probing(), problem.layout.size
        pull = np.asarray(problem.scales.stiffness if rate is None else rate, problem.dtype)
        self._inputs = varying, pull, moves
        affordable = _WORK / (size * max(min(problem.scales.work, _LOOP), 16 * size))
        self._rows = 1 if problem.system.on_host else int(np.clip(affordable, 1, most_rows))

    def __call__(self, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem, count = self._problem, len(ys)
        padded = np.pad(ys, ((0, -count % self._rows), (0, 0)), "edge").astype(problem.dtype)
        chunks = padded.reshape(-1, self._rows, ys.shape[1])
        effort = Effort.of(problem)
        parts = [launch(_linearise, problem, *self._inputs, c, effort=effort) for c in chunks]
        forces, matrices = (np.concatenate(part, dtype=float) for part in zip(*parts, strict=True))
        return forces[:count], matrices[:count]
