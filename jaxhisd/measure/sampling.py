"""Energies and forces for host code."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.linalg.backend import mapped
from jaxhisd.linalg.vectors import eps, norm
from jaxhisd.parallel.launch import Effort, launch
from jaxhisd.systems.problem import Problem

_CHUNK = 32


def _sample(problem: Problem, xs: Array) -> tuple[Array, Array, Array]:
    def one(x: Array) -> tuple[Array, Array, Array]:
        x = problem.retract(x)
        return x, problem.energy(x), problem.force(x)

    return mapped(one, xs)


def sample(problem: Problem, xs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Flat points moved onto the space, with their energies and forces."""
    with jax.core.eval_context():  # concrete even under the caller's jit
        x, energy, force = launch(_sample, problem, xs, effort=Effort.of(problem))
    return np.asarray(x), np.asarray(energy), np.asarray(force)


def _levels(problem: Problem, xs: Array) -> tuple[Array, Array]:
    def one(x: Array) -> tuple[Array, Array]:
        # A state that is on the space stays as it is, so a black box remembers its result.
        near = problem.retract(x)
        x = jnp.where(norm(near - x) > eps(x) ** 0.5 * norm(x), near, x)
        return x, problem.energy(x)

    return mapped(one, xs)


def levels(problem: Problem, xs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same without forces, for any number of rows. The padding takes no call."""
    padded = np.pad(xs, ((0, _CHUNK - len(xs) % _CHUNK), (0, 0)), constant_values=np.nan)
    parts, effort = padded.reshape(-1, _CHUNK, xs.shape[1]), Effort.of(problem)
    chunks = [launch(_levels, problem, rows, effort=effort) for rows in parts]
    x, energy = (np.concatenate(part)[: len(xs)] for part in zip(*chunks, strict=True))
    return x, energy
