"""The searches that leave a point.

The first sweep is systematic: down along each unstable direction, and up along the softest
stable one. Later sweeps are random, so the cost grows with the index and not with its subsets.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxhisd.landscape.running.kernels import Task
from jaxhisd.landscape.storage.records import Record

NUDGE = 0.02  # the first displacement, as a fraction of the point's radius
_PER_SWEEP = 8


class Reach(NamedTuple):
    """Where searches may go."""

    upward: bool
    top: int  # the highest index to seek
    extent: float  # the size of the known landscape


def length_at(record: Record) -> float:
    return max(float(np.linalg.norm(record.x)), record.radius)


def mixed(values: np.ndarray, basis: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Eigenvectors with random signs, and randomly rotated within each repeated eigenvalue.

    The result depends on the eigenspaces and `rng` alone, not on the eigensolver's choices.
    """
    basis, real = basis[: len(values)], values.real
    noise = rng.standard_normal(basis.shape)
    result = basis * np.where(np.sum(basis * noise, axis=1) < 0, -1, 1)[:, None]
    apart = np.abs(np.diff(real)) > np.finfo(basis.dtype).eps ** 0.3 * np.abs(real[1:])
    if not apart.all():
        for group in np.split(np.arange(len(real)), np.flatnonzero(apart) + 1):
            if len(group) > 1:
                q, r = np.linalg.qr(basis[group] @ noise[group].T)
                result[group] = (q * np.sign(np.diag(r))).T @ basis[group]
    return result


def directions(record: Record, basis: np.ndarray) -> np.ndarray:
    """The directions that `Edge.branch` counts; the same in every run."""
    return mixed(record.eigenvalues[: len(basis)], basis, np.random.default_rng(0))


def _task(record: Record, step: np.ndarray, index: int, frame: np.ndarray, **more: Any) -> Task:
    x0 = record.x + record.radius * step
    return Task(x0, index, frame, record.radius, length_at(record), record.id, **more)


def first_sweep(record: Record, basis: np.ndarray, reach: Reach) -> list[Task]:
    k, modes, tasks = record.index, directions(record, basis), []
    stable = k + record.nullity
    for sign in (1, -1):
        for i in range(k if k > 1 else 0):  # the flow itself descends from index 1
            others = np.delete(modes[:k], i, axis=0)
            tasks.append(
                _task(record, sign * NUDGE * modes[i], k - 1, others, branch=sign * (i + 1))
            )
        if reach.upward and k < reach.top and stable < len(modes):
            frame = modes[[*range(k), stable]]
            tasks.append(_task(record, sign * NUDGE * modes[stable], k + 1, frame))
    return tasks


def later_sweep(
    record: Record, basis: np.ndarray, reach: Reach, rng: np.random.Generator
) -> list[Task]:
    k, stable = record.index, record.index + record.nullity
    modes = mixed(record.eigenvalues[: len(basis)], basis, rng)
    kinds = ["down"] * 2 * (k > 0) + ["jump"] * reach.upward
    kinds += ["up"] * 2 * (reach.upward and k < reach.top and stable < len(modes))
    tasks = []
    for kind in rng.choice(kinds, _PER_SWEEP) if kinds else []:
        if kind == "jump":
            tasks.append(_jump(record, modes, reach, rng))
            continue
        heading, others = _turned(modes[:k] if kind == "down" else modes[stable:], rng)
        if kind == "up":
            frame = np.vstack([modes[:k], heading])
        else:
            frame = others[: k - 1 if rng.random() < 0.5 else rng.integers(k)]
        # A symmetric start keeps its symmetry, which is how symmetric points are reached.
        leave = rng.random() < 0.3
        edge = kind == "down" and len(frame) == k - 1 > 0 and not leave
        step = _size(rng, 1.0) * heading
        tasks.append(
            _task(record, step, len(frame), frame, leave=leave, branch=0 if edge else None)
        )
    return [task._replace(brief=True) for task in tasks]


def _size(rng: np.random.Generator, most: float, least: float = NUDGE) -> float:
    return least * (most / least) ** rng.random()


def _turned(modes: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A direction along one of the modes or between two, and the rest of their span."""
    i, j = rng.integers(len(modes), size=2)
    angle = 2 * np.pi * rng.random() if i != j and rng.random() < 0.4 else np.pi * rng.integers(2)
    cos, sin, modes = np.cos(angle), np.sin(angle), modes.copy()
    heading = cos * modes[i] + sin * modes[j]
    modes[j] = cos * modes[j] - sin * modes[i]
    return heading, np.delete(modes, i, axis=0)


def _jump(record: Record, modes: np.ndarray, reach: Reach, rng: np.random.Generator) -> Task:
    """Land well away and seek a nearby index: some points lie on no climb from the known ones."""
    if len(modes) == 0:
        heading = np.zeros_like(record.x)
    elif rng.random() < 0.5:
        heading = _turned(modes, rng)[0]
    else:
        heading = rng.standard_normal(len(modes)) @ modes / np.sqrt(len(modes))
    # The more dimensions there are, the less a long blind jump can hit.
    far = rng.random() < 4 / len(record.x)
    size = _size(rng, max(8, far * 2 * reach.extent / record.radius), 1)
    index = int(np.clip(record.index + rng.integers(-1, 3), 0, reach.top))
    return _task(record, size * heading, index, modes[:0])


def from_start(x: np.ndarray, index: int, step: np.ndarray | float = 0.0) -> Task:
    """A search from a user's start, which gives no length but its own."""
    size = float(np.linalg.norm(x))
    radius = 0.05 * (size if size > 1e3 * np.finfo(x.dtype).eps else 1)
    return Task(x + radius * step, index, np.empty((0, len(x))), radius, size, leave=True)


def count(record: Record, repeats: int) -> int:
    """Roughly how many searches the point's next sweep holds."""
    return _PER_SWEEP * repeats if record.sweeps else 2 * record.index + 2
