"""Periodic coordinates."""

import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.vectors import eps
from jaxhisd.problem.layout import Layout, is_traced
from jaxhisd.problem.spaces.flat import Space


class Torus(Space):
    """Periodic coordinates. `period` is a number or broadcasts to x; inf marks an open coordinate.

    Stationary points are reported in [0, period). Paths stay continuous, so they are not wrapped.

    >>> ring = hs.Energy(lambda x: xp.cos(x[0]), space=hs.Torus(2 * xp.pi))
    >>> round(float(hs.find_saddle(ring, [-3.0], 0).x[0]), 3)
    3.142
    """

    period: tuple[float, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, period: Any):
        if is_traced(period):
            raise TypeError("period cannot be traced; scale x so that it is a fixed number.")
        values = np.asarray(period, dtype=float)
        if values.size == 0 or not np.all(values > 0):
            raise ValueError(f"period must be positive (inf for an open coordinate), not {period}.")
        self.period, self.shape = tuple(values.ravel().tolist()), values.shape

    def _periods(self, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        return _flat_periods(self.period, self.shape, layout)

    def periods(self, layout: Layout) -> np.ndarray:
        periods, closed = self._periods(layout)
        return periods * closed

    def wrap(self, layout: Layout, x: Array) -> Array:
        periods, closed = self._periods(layout)
        periods = periods.astype(x.dtype)
        inside = x % periods
        # A point at -1e-17 belongs at 0, not at the far end.
        inside = xp.where(inside >= periods * (1 - 16 * eps(x)), 0, inside)
        return xp.where(closed, inside, x)

    def embed(self, layout: Layout, x: np.ndarray) -> np.ndarray:
        periods, closed = self._periods(layout)
        radius = periods / (2 * np.pi)
        cos, sin = radius * np.cos(x / radius), radius * np.sin(x / radius)
        return np.concatenate([np.where(closed, cos, x), np.where(closed, sin, 0)], axis=-1)

    def gap(self, layout: Layout, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        periods, closed = self._periods(layout)
        return a - b - closed * periods * np.round((a - b) / periods)

    def lifted(self, layout: Layout, x: np.ndarray, lower: np.ndarray) -> np.ndarray:
        periods, closed = self._periods(layout)
        lib: Any = xp if is_traced((x, lower)) else np
        turns = lib.where(closed & lib.isfinite(lower), lib.ceil((lower - x) / periods), 0)
        return x + turns * periods

    def codimension(self, layout: Layout, x: jax.ShapeDtypeStruct) -> int:
        self._periods(layout)
        return 0

    def euler_characteristic(self, layout: Layout) -> int | None:
        return 0 if self._periods(layout)[1].all() else None

    def __str__(self) -> str:
        return f"Torus({', '.join(f'{period:.6g}' for period in self.period)})"


@functools.lru_cache(16)  # every comparison of two points asks for them
def _flat_periods(period: tuple, shape: tuple, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Each coordinate's period, or 1 for an open one; and whether it is closed."""
    try:
        periods = layout.broadcast(np.reshape(period, shape))
    except ValueError:
        own = layout.shapes[0] if layout.is_array else (layout.size,)
        raise ValueError(
            f"period has shape {shape}, which does not broadcast to x of shape {own}; "
            "give one number, or one for each coordinate."
        ) from None
    closed = np.isfinite(periods)
    return np.where(closed, periods, 1.0), closed
