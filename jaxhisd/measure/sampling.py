"""Energies and forces for host code."""

import jax
import numpy as np
from jax import Array

from jaxhisd.parallel.launch import Effort, execute
from jaxhisd.problem.problem import Problem

_FEW_POINTS = 500  # calls of a compiled force take as long as compiling a loop over them


def _sample(problem: Problem, xs: Array) -> tuple[Array, Array, Array]:
    def one(x: Array) -> tuple[Array, Array, Array]:
        x = problem.retract(x)
        return x, problem.energy(x), problem.force(x)

    return problem.system.each(one, xs)


def sample(problem: Problem, xs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Flat points moved onto the space, with their energies and forces."""
    with jax.core.eval_context():  # concrete even under the caller's jit
        often = len(xs) > _FEW_POINTS
        x, energy, force = execute(_sample, problem, xs, effort=Effort.of(problem), often=often)
    return np.asarray(x), np.asarray(energy), np.asarray(force)
