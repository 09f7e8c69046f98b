"""A better mesh for a path: its timing, its waits at the ends, and the lengths of its elements."""

import numpy as np

from jaxhisd.paths.action.functional import Trial
from jaxhisd.paths.action.preconditioner import Preconditioner
from jaxhisd.paths.action.spline import DEGREE, Mesh, Spline

_CHECKED_PARTS = 8  # of each element, in the rule that checks the quadrature
_MOST_PASSES = 6
_DAMPING = 1e-4  # without it, the Gauss-Newton matrix overrates a shift in time
_AT_REST = 0.01  # of the tolerance: the cost of a motion that counts as waiting
_WAIT = 0.5  # of the time in motion, at an end where waiting is free
_MOST_RETIMING = 8  # the factor by which an element's duration may change at once
_FEWEST_PARTS, _MOST_PARTS = 0.5, 3  # into which an element is cut at once
_GRADING = 0.7  # the most by which an element's length grows, for each unit of time
_ROOM, _PLAIN = 0.4, 40  # for each element beyond the second number, short ones beside the worst
_FEWEST_ELEMENTS, _SHORTEST = 12, 1e-13  # the second is a share of the duration


def quadrature_errors(trial: Trial) -> np.ndarray:
    """By element. A minimiser exploits them, by hiding a narrow barrier between Gauss points."""
    mesh, fine = trial.mesh, trial.subdivided(_CHECKED_PARTS)
    errors = np.abs(mesh.by_element(fine.shares) - mesh.by_element(trial.shares))
    return np.where(np.isfinite(errors), errors, np.inf)


def spline_errors(trial: Trial, preconditioner: Preconditioner) -> np.ndarray:
    """The action that a Gauss-Newton step on the halved mesh would gain, by element."""
    fine = trial.subdivided(2)
    step = preconditioner(fine, _DAMPING)(fine.gradient)
    squares = np.sum(fine.residual_change(step) ** 2, axis=1)
    shares = trial.mesh.by_element(fine.mesh.weights * squares)
    errors = np.abs(np.vdot(fine.gradient, step)) / 2 * shares / (shares.sum() or 1)
    return np.where(np.isfinite(errors), errors, np.inf)


def adapted(trial: Trial, errors: np.ndarray, allowed: float, points: int) -> Spline:
    """The same curve with |y'| = |f|, on a mesh whose errors should add up to `allowed`."""
    mesh = trial.mesh
    rest = _AT_REST * allowed / mesh.duration  # a squared speed
    ratios = np.sqrt((trial.speed**2 + rest) / (trial.flow_speed**2 + rest))
    spans = mesh.weights * np.clip(ratios, 1 / _MOST_RETIMING, _MOST_RETIMING)
    before, after = _free_waits(trial, allowed)
    old, new = np.r_[0, np.cumsum(mesh.weights)], before + np.r_[0, np.cumsum(spans)]
    old[-1] = mesh.duration

    # An element's error falls as its length to this power. Equal errors need the fewest elements.
    power = 2 * DEGREE + 1
    roots = np.minimum(errors / allowed, 1e100) ** (1 / power)
    parts = np.clip(roots * roots.sum() ** (1 / (power - 1)), _FEWEST_PARTS, _MOST_PARTS)
    edges = new[:: mesh.points]
    lengths = mesh.by_element(spans) / parts
    # A spiral unwinds only as far as the mesh can follow it, and the error is greatest there.
    room = np.where(errors == errors.max(), _ROOM * max(mesh.count - _PLAIN, 0) * lengths, 0)
    breaks = graded(edges[:-1] - room, edges[1:] + room, lengths, new[-1] + after)
    return Spline.through(lambda t: trial.path(np.interp(t, new, old)), Mesh(breaks, points))


def resolved(trial: Trial, tol: float) -> Trial:
    """The same curve, on a mesh whose quadrature sees what lies along it."""
    for _ in range(_MOST_PASSES):
        errors, allowed = quadrature_errors(trial), tol * trial.scale
        if not allowed < errors.sum() < np.inf:
            break
        trial = Trial(trial.drift, adapted(trial, errors, allowed, trial.mesh.points))
    return trial


def _free_waits(trial: Trial, allowed: float) -> np.ndarray:
    """The time to add at each end. Leaving a steady state takes for ever, and costs nothing."""
    mesh, way = trial.mesh, np.cumsum(trial.mesh.weights * trial.speed)
    near = np.sqrt(_AT_REST * allowed / trial.scale)  # the action is quadratic in this distance
    leaves, arrives = np.interp([near, 1 - near], way / way[-1], mesh.times)
    wanted = _WAIT * (arrives - leaves) - np.array([leaves, mesh.duration - arrives])
    costs = np.sum(trial.drift(trial.path.coefficients[[0, -1]]) ** 2, axis=1) / 2
    return np.where((wanted > 0) & (wanted * costs < allowed + trial.mistiming), wanted, 0)


def graded(starts: np.ndarray, stops: np.ndarray, lengths: np.ndarray, end: float) -> np.ndarray:
    """Breaks from 0 to `end`, with about these lengths between these starts and stops."""
    breaks = [0.0]
    while (time := breaks[-1]) < end:
        ahead, behind = np.maximum(starts - time, 0), np.maximum(time - stops, 0)
        length = np.min(lengths + _GRADING * (ahead / (1 + _GRADING) + behind))
        breaks.append(time + np.clip(length, _SHORTEST * end, end / _FEWEST_ELEMENTS))
    counts = np.arange(len(breaks))
    places = np.linspace(0, np.interp(end, breaks, counts), len(breaks))
    return np.interp(places, counts, breaks)
