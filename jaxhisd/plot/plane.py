"""From states of any size to the two coordinates of a figure."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxhisd.plot.canvas import shorten
from jaxhisd.plot.inputs import coordinate_names
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.spaces.torus import Torus

_MOST_FITTED = 400  # states that decide the principal components


class Plane:
    """The coordinates themselves for N ≤ 2, or else a projection fitted to `states`."""

    def __init__(
        self, layout: Layout, states: np.ndarray, project: Callable | None, kind: str = "vector"
    ):
        if project is not None and not callable(project):
            raise TypeError(
                "project must be a function from one state to two numbers, such as "
                f"lambda x: x[:2], not {type(project).__name__}."
            )
        self._layout, self._project, self._kind = layout, project, kind
        self.direct = project is None and layout.size <= 2
        if self.direct:
            self.labels = [shorten(name, 40) for name in coordinate_names(layout)]
        elif project is not None:
            self.labels = ["projection 1", "projection 2"]
        else:
            self._fit(states)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        if self.direct:
            return states
        if not len(states):
            return np.empty((0, 2))
        if self._project is None:
            return (self._features(states) - self._mean) @ self._components.T
        values = [self._project(self._layout.state(x)) for x in states]
        if any(np.shape(value) != (2,) for value in values):
            raise ValueError(
                f"project must return two numbers for a state, not shape {np.shape(values[0])}."
            )
        return np.array(values, float)

    def _features(self, states: np.ndarray) -> np.ndarray:
        """A symmetric state is stored in an arbitrary pose, which must not move its marker."""
        if self._kind == "particles":
            from scipy.spatial.distance import pdist

            return np.sort([pdist(self._layout.unflatten(x)) for x in states])
        if self._kind == "grid" and self._layout.is_array and self._layout.is_complex:
            states = np.abs(self._layout.unflatten(states)).reshape(len(states), -1)
        return np.sort(states) if self._kind == "grid" else states

    def _fit(self, states: np.ndarray) -> None:
        of = {"particles": " of sorted distances", "grid": " of sorted values"}.get(self._kind, "")
        self.labels = [f"principal component {i}{of}" for i in (1, 2)]
        if not len(states):
            return
        features = self._features(states[:: 1 + len(states) // _MOST_FITTED])
        self._mean = features.mean(axis=0)
        _, weights, rows = np.linalg.svd(features - self._mean, full_matrices=False)
        self._components = np.zeros((2, features.shape[1]))
        for i, (weight, row) in enumerate(zip(weights[:2], rows, strict=False)):
            if weight > 1e-9 * weights[0]:  # or else the axis would magnify rounding
                self._components[i] = row * np.sign(row[np.abs(row).argmax()])


def periods_of(space: Any, layout: Layout) -> np.ndarray:
    """Each coordinate's period, or inf, from a space or from a landscape's description of one."""
    if isinstance(space, Torus):
        periods, closed = space._periods(layout)
        return np.where(closed, periods, np.inf)
    match = re.fullmatch(r"Torus\(((?:(?:inf|\d+\.?\d*(?:e[+-]\d+)?)(?:, )?)+)\)", str(space))
    values = [float(value) for value in match[1].split(", ")] if match else [np.inf]
    return np.resize(values, layout.size)


def wrap(states: np.ndarray, periods: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Into the cell that starts at `origin`."""
    closed = np.isfinite(periods)
    length = np.where(closed, periods, 1.0)
    # The allowance keeps a path along the cell's edge from flickering between its two sides.
    return states - closed * length * np.floor((states - origin) / length + 1e-6)


def broken(xy: np.ndarray, states: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The line `xy` with a gap wherever its wrapped states cross the edge of the cell."""
    jumps = (np.abs(np.diff(states, axis=0)) > periods / 2).any(axis=1)
    return np.insert(xy, np.flatnonzero(jumps) + 1, np.nan, axis=0)


def checked_bounds(bounds: Any) -> np.ndarray:
    try:
        box = np.atleast_2d(np.asarray(bounds, float))
    except (TypeError, ValueError):
        box = np.empty(0)
    if box.shape not in ((1, 2), (2, 2)) or not np.isfinite(box).all() or np.diff(box).min() <= 0:
        raise ValueError(
            "bounds must be ((xmin, xmax), (ymin, ymax)), or (xmin, xmax) for one unknown, "
            f"finite and each in rising order, not {bounds!r}."
        )
    return box


def enclosing(xy: np.ndarray, margin: float) -> np.ndarray:
    """Bounds around the rows of xy, in the form of `checked_bounds`."""
    xy = xy[np.isfinite(xy).all(axis=1)]
    if not len(xy):
        xy = np.zeros((1, xy.shape[1]))
    low, high = xy.min(axis=0), xy.max(axis=0)
    span = high - low
    # Points on a line, or a single one, say nothing of the scale across.
    widest = span.max() if span.max() > 1e-9 * np.abs(xy).max() else max(1, np.abs(xy).max() / 10)
    pad = np.where(span > 1e-6 * widest, margin * span, (0.5 + margin) * widest)
    return np.column_stack([low - pad, high + pad])
