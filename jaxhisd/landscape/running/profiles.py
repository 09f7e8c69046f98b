"""The energy along a path, and whether the system is defined all the way."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.vectors import eps, norm
from jaxhisd.measure.sampling import sample
from jaxhisd.parallel.launch import Effort, execute
from jaxhisd.problem.black_box.budget import undefined_points
from jaxhisd.problem.problem import Problem

_SAMPLES = 1024  # evenly spaced along a path, where calls are cheap
_CHUNK, _LARGE_CHUNK, _SMALL = 32, 256, 1024  # rows at a time; more for up to so many unknowns
_TRIES = 3  # at all but the same point, since a black box may also fail by chance


class Profile(NamedTuple):
    x: np.ndarray  # on the space
    energy: np.ndarray
    defined: np.ndarray


def _profile(problem: Problem, xs: Array) -> tuple[Array, Array, Array]:
    system = problem.system

    def one(x: Array) -> tuple[Array, Array, Array]:
        # A state that is on the space stays as it is, so a black box remembers its result.
        near = problem.retract(x)
        x = xp.where(norm(near - x) > eps(x) ** 0.5 * norm(x), near, x)
        energy = problem.energy(x)
        if system.has_energy:
            return x, energy, xp.isfinite(energy)
        if system.on_host:
            return x, energy, xp.array(True)
        return x, energy, xp.isfinite(problem.force(x)).all()

    return system.each(one, xs)


def _chunk(problem: Problem) -> int:
    return _CHUNK if problem.system.on_host or problem.layout.size > _SMALL else _LARGE_CHUNK


def _in_chunks(problem: Problem, xs: np.ndarray) -> Profile:
    """The padding takes no call."""
    size, effort = _chunk(problem), Effort.of(problem)
    padding = -len(xs) % size if len(xs) else size
    padded = np.pad(xs, ((0, padding), (0, 0)), constant_values=np.nan)
    parts = padded.reshape(-1, size, xs.shape[1])
    chunks = [execute(_profile, problem, rows, effort=effort, often=True) for rows in parts]
    return Profile(*(np.concatenate(part)[: len(xs)] for part in zip(*chunks, strict=True)))


def profile(problem: Problem, xs: np.ndarray) -> Profile:
    found = _in_chunks(problem, xs)
    for attempt in range(1, _TRIES if problem.system.on_host else 0):
        if (failed := ~found.defined).any():
            again = _in_chunks(problem, _nudged(problem, xs[failed], attempt))
            found.energy[failed], found.defined[failed] = again.energy, again.defined
    return found


def is_broken(problem: Problem, path: np.ndarray) -> bool:
    """Whether the system is undefined somewhere on the straight steps between these states.

    A black box is asked only where the path passes a point at which it has failed before.
    """
    if problem.system.on_host:
        return any(_always_fails(problem, x) for x in _beside_failures(problem, path))
    lengths = np.r_[0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1))]
    ways = (np.arange(_SAMPLES) + 0.5) / _SAMPLES * lengths[-1]
    for places in np.interp(ways, lengths, np.arange(len(path))).reshape(-1, _chunk(problem)):
        before = np.minimum(places.astype(int), len(path) - 2)
        part = (places - before)[:, None].astype(path.dtype)
        states = path[before] + part * (path[before + 1] - path[before])
        if not profile(problem, states).defined.all():
            return True
    return False


def _beside_failures(problem: Problem, path: np.ndarray) -> Iterator[np.ndarray]:
    """The path's nearest point to each failure that is within a step of it."""
    steps = np.diff(path, axis=0)
    squares = np.maximum(np.sum(steps**2, axis=1), np.finfo(path.dtype).tiny)
    for failure in map(problem.from_user, undefined_points(problem.system)):
        parts = np.clip(np.sum((failure - path[:-1]) * steps, axis=1) / squares, 0, 1)
        feet = path[:-1] + parts[:, None] * steps
        distances = np.linalg.norm(feet - failure, axis=1)
        if distances.min() ** 2 <= squares.max():
            yield feet[distances.argmin()].astype(path.dtype)


def _always_fails(problem: Problem, x: np.ndarray) -> bool:
    forces = (sample(problem, _nudged(problem, x[None], n))[2] for n in range(_TRIES))
    return not any(np.isfinite(force).all() for force in forces)


def _nudged(problem: Problem, xs: np.ndarray, times: int) -> np.ndarray:
    return (xs + times * eps(xs) ** 0.75 * (np.abs(xs) + problem.scales.length)).astype(xs.dtype)
