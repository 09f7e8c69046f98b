"""First paths, and the random bends that take a path off a symmetry."""

from collections.abc import Iterator

import numpy as np

from jaxhisd.paths.action.drift import Drift
from jaxhisd.paths.action.functional import Trial
from jaxhisd.paths.action.preconditioner import Preconditioner
from jaxhisd.paths.action.spline import Mesh, Spline

_ELEMENTS, _MOST_ELEMENTS = 16, 256
_CORNERS = 24  # of a reordered path
_WAVES = 3  # along the path, in a bend
_DAMPING = 0.01  # keeps a bend from being a mere shift in time
_MOST_HALVINGS = 20
_WIDTHS, _DEAREST = (1.0, 0.5, 0.3), 30  # of the starts' bends in chords; the factor on the action


def polygon(drift: Drift, corners: np.ndarray) -> Trial:
    """The path through these states, at an even speed."""
    way = np.r_[0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))]
    elements = int(np.clip(_ELEMENTS * way[-1], _ELEMENTS, _MOST_ELEMENTS))

    def curve(times: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(times, way, column) for column in corners.T])

    path = Spline.through(curve, Mesh(np.linspace(0, way[-1], elements + 1)))
    return Trial(drift, path).at_best_duration()


def bent_starts(
    line: Trial, preconditioner: Preconditioner, rng: np.random.Generator, both_sides: bool
) -> Iterator[Trial]:
    """A small system has few directions to bend in, so it tries both sides of each."""
    sides = (1, -1) if both_sides else (1,)
    for width in _WIDTHS * (2 // len(sides)):
        bend = width * random_bend(line, preconditioner, rng)
        yield from (bent(line, side * bend, _DEAREST) for side in sides)


def reordered(trial: Trial, count: int, rng: np.random.Generator) -> Trial:
    """The path with some coordinates making their whole change at once, each at a random place.

    Routes through several steady states differ mostly in the order of their switches.
    """
    ends = trial.path.coefficients[[0, -1]]
    way = np.cumsum(trial.mesh.weights * trial.speed)
    rows = np.searchsorted(way, np.linspace(0, way[-1], _CORNERS, endpoint=False))
    corners = np.vstack([ends[0], trial.y[rows], ends[1]])
    for i in rng.choice(trial.drift.size, count, replace=False):
        place = rng.integers(1, _CORNERS + 2)
        corners[:place, i], corners[place:, i] = ends[:, i]
    return polygon(trial.drift, corners)


def random_bend(
    trial: Trial, preconditioner: Preconditioner, rng: np.random.Generator
) -> np.ndarray:
    """The response to a smooth force across the path, in which soft modes prevail; of size 1."""
    way = np.cumsum(trial.mesh.weights * trial.speed)
    waves = np.cos(np.pi * np.outer(way / way[-1], np.arange(_WAVES)))
    force = waves @ rng.normal(size=(_WAVES, trial.drift.size))
    tangent = trial.velocity / np.maximum(trial.speed, np.finfo(float).tiny)[:, None]
    force = force - tangent * np.sum(tangent * force, axis=1, keepdims=True)
    load = trial.mesh.load(trial.speed[:, None] * force, 0 * force)
    step = preconditioner(trial, _DAMPING)(load)
    return step / (np.linalg.norm(step, axis=1).max() or 1)


def bent(trial: Trial, step: np.ndarray, dearest: float) -> Trial:
    """Moved by as much of the step as keeps the action within a factor."""
    for halvings in range(_MOST_HALVINGS):
        new = trial.moved(step / 2**halvings).at_best_duration()
        if new.action <= dearest * trial.scale:
            return new
    return trial
