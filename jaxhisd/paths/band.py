"""A string of states between two minima, relaxed until its peaks are worth a search.

It is only a guess, so it never has to converge. Each image moves across the string by a
Barzilai-Borwein step, and then all are spaced evenly again. It needs no energy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxhisd.linalg.vectors import eps
from jaxhisd.parallel.launch import Effort, Job, execute, prepare
from jaxhisd.problem.problem import Problem

Forces = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # rows -> on their space, forces

_STRIDE = 0.4  # of the spacing: with a longer step the string would fold
_RELAXED = 0.03  # of the force along the string: one across it that no longer moves a peak


class Peak(NamedTuple):
    x: np.ndarray
    tangent: np.ndarray
    spacing: float


def _pull(problem: Problem, rows: Array) -> tuple[Array, Array]:
    def one(x: Array) -> tuple[Array, Array]:
        x = problem.retract(x)
        return x, problem.force(x)

    return problem.system.each(one, rows)


def forces_of(problem: Problem) -> Forces:
    def forces(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pulled = execute(_pull, problem, rows, effort=Effort.of(problem), often=True)
        x, force = map(np.asarray, pulled)
        return np.where(np.isfinite(x), x, rows), problem.held(force)

    return forces


def preparation(problem: Problem, images: int, dtype: np.dtype) -> Job:
    rows = np.zeros((images, problem.layout.size), dtype)
    return prepare(_pull, problem, rows, effort=Effort.of(problem))


def straight(first: np.ndarray, last: np.ndarray, bend: np.ndarray, images: int) -> np.ndarray:
    """Both ends and the images between them, bowed by `bend`."""
    way = np.linspace(0, 1, images + 2)[:, None]
    return (first + way * (last - first) + 4 * way * (1 - way) * bend).astype(first.dtype)


def relaxed(
    rows: np.ndarray, forces: Forces, steps: int, going: Callable[[], bool] = lambda: True
) -> tuple[np.ndarray, np.ndarray]:
    """The string after at most so many steps, and the forces on its images."""
    rows, last = rows.copy(), None
    for step in range(steps + 1):
        rows[1:-1], force = forces(rows[1:-1])
        lost = ~np.isfinite(force).all(axis=1, keepdims=True)
        force = np.where(lost, 0, force)
        tangents = _tangents(rows, force)
        along = _dots(force, tangents)
        across = force - along * tangents
        if step == steps or not going() or _sizes(across).max() <= _RELAXED * np.abs(along).max():
            break
        sizes = _sizes(force)
        rate = _STRIDE * _spacing(rows) / np.maximum(sizes, eps(rows) * sizes.max())
        if last is not None:
            rate = np.fmin(rate, _secant_rate(rows[1:-1] - last[0], last[1] - force, tangents))
        # An image with no force follows its neighbours, out of where the system is undefined.
        middle = (rows[:-2] + rows[2:]) / 2
        last = rows[1:-1].copy(), force
        rows[1:-1] = np.where(lost, middle, rows[1:-1] + rate * across)
        rows = _even(rows)
    return rows, force


def peaks(rows: np.ndarray, force: np.ndarray) -> list[Peak]:
    """Where the force along the string turns from backward to forward; the highest first."""
    tangents = _units(np.gradient(rows, axis=0))
    inner = _dots(force, tangents[1:-1])[:, 0]
    # Both ends attract, so there is always a peak.
    along = np.r_[-np.abs(inner[0]) - np.finfo(float).tiny, inner, np.abs(inner[-1])]
    heights, found = -np.cumsum(along), []
    for i in np.flatnonzero((along[:-1] < 0) & (along[1:] >= 0)):
        part = along[i] / (along[i] - along[i + 1])
        x, tangent = ((1 - part) * a[i] + part * a[i + 1] for a in (rows, tangents))
        found.append((heights[i], Peak(x.astype(rows.dtype), _units(tangent), _spacing(rows))))
    return [peak for _, peak in sorted(found, key=lambda pair: -pair[0])]


def summits(path: np.ndarray, energy: np.ndarray) -> list[Peak]:
    """The same from energies, which are known at evenly spaced rows of a finer path."""
    from scipy.interpolate import CubicSpline

    places, known = np.linspace(0, len(path) - 1, len(energy)), np.isfinite(energy)
    heights = CubicSpline(places[known], energy[known], bc_type="clamped")(range(len(path)))
    inner = heights[1:-1]
    tops = (inner >= heights[:-2]) & (inner > heights[2:]) | (inner == inner.max())
    tangents, spacing = _units(np.gradient(path, axis=0)), places[1] * _spacing(path)
    rows = sorted(1 + np.flatnonzero(tops), key=lambda row: -heights[row])
    return [Peak(path[row], tangents[row], spacing) for row in rows]


def _secant_rate(moved: np.ndarray, change: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """NaN where the last step says nothing of the curvature across the string."""
    moved, change = (v - _dots(v, tangents) * tangents for v in (moved, change))
    work = _dots(moved, change)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(work > 0, work / _dots(change, change), np.nan)


def _tangents(rows: np.ndarray, force: np.ndarray) -> np.ndarray:
    """Towards the uphill neighbour, which keeps kinks from growing."""
    links = _units(np.diff(rows, axis=0))
    behind, ahead = links[:-1], links[1:]
    pushes = [_dots(force, link) for link in (behind, ahead)]
    turning = pushes[0] * pushes[1] <= 0
    return _units(np.where(turning, behind + ahead, np.where(pushes[0] > 0, behind, ahead)))


def _even(rows: np.ndarray) -> np.ndarray:
    lengths = np.r_[0, np.cumsum(_sizes(np.diff(rows, axis=0)))]
    places = np.interp(np.linspace(0, lengths[-1], len(rows)), lengths, np.arange(len(rows)))
    before = np.minimum(places.astype(int), len(rows) - 2)
    part = (places - before)[:, None].astype(rows.dtype)
    return (1 - part) * rows[before] + part * rows[before + 1]


def _spacing(rows: np.ndarray) -> float:
    return float(_sizes(np.diff(rows, axis=0)).mean())


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", a, b, dtype=float)[..., None]


def _sizes(v: np.ndarray) -> np.ndarray:
    return np.sqrt(_dots(v, v))


def _units(v: np.ndarray) -> np.ndarray:
    sizes = _sizes(v)
    return v / np.where(sizes > 0, sizes, 1)
