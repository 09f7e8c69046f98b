"""Where x lives: flat space, a torus, a product of spheres or a level set."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.linalg.backend import only_if
from jaxhisd.linalg.vectors import dot, eps, norm
from jaxhisd.systems.layout import Layout, is_traced, require_real
from jaxhisd.systems.settings import call


class Space(eqx.Module):
    """Flat space, and the interface of the others. All vectors are flat.

    `project` must be smooth near the space as well as on it: differentiating the projected force
    is what gives the Riemannian Hessian its curvature term. x is in the user's units. Where `units`
    are given, v and all distances are measured in those.
    """

    curved: ClassVar[bool] = False
    unit_axes: ClassVar[tuple[int, ...]] = ()  # along which all coordinates have one unit

    def project(self, layout: Layout, x: Array, v: Array, units: Array | None = None) -> Array:
        """The part of v that is tangent at x."""
        return v

    def retract(self, layout: Layout, x: Array, units: Array | None = None) -> Array:
        """The nearby point of the space; NaN if there is none."""
        return x

    def wrap(self, layout: Layout, x: Array) -> Array:
        """The standard coordinates of x."""
        return x

    def embed(self, layout: Layout, x: np.ndarray) -> np.ndarray:
        """Coordinates in which near points are near, at distances no larger than the true ones."""
        return x

    def gap(self, layout: Layout, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The shortest a - b."""
        return a - b

    def normals(self, layout: Layout, x: Array) -> Array | None:
        """The gradients of the constraints, if those can tell of the coordinates' units."""
        return None

    def lifted(self, layout: Layout, x: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """The first copy of x that is not below `lower`."""
        return x

    def codimension(self, layout: Layout, x: jax.ShapeDtypeStruct) -> int:
        """The number of constraints. Raises if the space does not fit x."""
        return 0

    def euler_characteristic(self, layout: Layout) -> int | None:
        return None

    def __str__(self) -> str:
        return "" if type(self) is Space else type(self).__name__


class Torus(Space):
    """Periodic coordinates. `period` is a number or broadcasts to x; inf marks an open coordinate.

    Stationary points are reported in [0, period). Paths stay continuous, so they are not wrapped.

    >>> ring = hs.Energy(lambda x: jnp.cos(x[0]), space=hs.Torus(2 * jnp.pi))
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
        shape = layout.shapes[0] if layout.is_array else (layout.size,)
        try:
            periods = np.broadcast_to(np.reshape(self.period, self.shape), shape).ravel()
        except ValueError:
            raise ValueError(
                f"period has shape {self.shape}, which does not broadcast to x of shape {shape}; "
                "give one number, or one for each coordinate."
            ) from None
        closed = np.isfinite(periods)
        return np.where(closed, periods, 1.0), closed

    def wrap(self, layout: Layout, x: Array) -> Array:
        periods, closed = self._periods(layout)
        periods = periods.astype(x.dtype)
        inside = x % periods
        # A point at -1e-17 belongs at 0, not at the far end.
        inside = jnp.where(inside >= periods * (1 - 16 * eps(x)), 0, inside)
        return jnp.where(closed, inside, x)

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
        turns = np.where(closed & np.isfinite(lower), np.ceil((lower - x) / periods), 0)
        return x + turns * periods

    def codimension(self, layout: Layout, x: jax.ShapeDtypeStruct) -> int:
        self._periods(layout)
        return 0

    def euler_characteristic(self, layout: Layout) -> int | None:
        return 0 if self._periods(layout)[1].all() else None

    def __str__(self) -> str:
        return f"Torus({', '.join(f'{period:.6g}' for period in self.period)})"


class Spheres(Space):
    """Unit vectors along the last axis of x. A start is normalised.

    >>> rayleigh = hs.Energy(lambda x: x @ (jnp.arange(3.0) * x), space=hs.Spheres())
    >>> round(float(hs.find_saddle(rayleigh, [0.2, 1.0, 0.3], 1).energy), 4)
    1.0
    """

    curved: ClassVar[bool] = True
    unit_axes: ClassVar[tuple[int, ...]] = (-1,)

    def project(self, layout: Layout, x: Array, v: Array, units: Array | None = None) -> Array:
        def tangent(x: Array, v: Array) -> Array:
            return v - x * jnp.sum(x * v, -1, keepdims=True) / jnp.sum(x * x, -1, keepdims=True)

        return layout.flatten(jax.tree.map(tangent, layout.unflatten(x), layout.unflatten(v)))

    def retract(self, layout: Layout, x: Array, units: Array | None = None) -> Array:
        def normalise(x: Array) -> Array:
            return x / jnp.sqrt(jnp.sum(x * x, -1, keepdims=True))

        return layout.flatten(jax.tree.map(normalise, layout.unflatten(x)))

    def codimension(self, layout: Layout, x: jax.ShapeDtypeStruct) -> int:
        if any(not shape or shape[-1] < 2 for shape in layout.shapes):
            raise ValueError(
                f"Spheres needs at least 2 components on the last axis of x0, not {layout.shapes}."
            )
        return sum(math.prod(shape[:-1]) for shape in layout.shapes)

    def euler_characteristic(self, layout: Layout) -> int | None:
        return math.prod((2 * (shape[-1] % 2)) ** math.prod(shape[:-1]) for shape in layout.shapes)


class LevelSet(Space):
    """The points with c(x) = 0, for independent constraints c written in JAX.

    A start is moved onto the set.

    >>> circle = hs.Energy(lambda x: x[1], space=hs.LevelSet(lambda x: x @ x - 4))
    >>> round(float(hs.find_saddle(circle, [1.0, 1.0], 1).energy), 4)
    2.0
    """

    c: Callable
    curved: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not callable(self.c):
            raise TypeError("c must be a function c(x) that is zero on the set.")

    def _values(self, layout: Layout, x: Array) -> Array:
        parts = jax.tree.leaves(call(self.c, layout.state(x)))
        require_real(parts, "c")
        return jnp.concatenate([jnp.ravel(part) for part in parts]).astype(x.dtype)

    def normals(self, layout: Layout, x: Array) -> Array:
        return jax.jacrev(self._values, 1)(layout, x)

    def _normal_part(self, layout: Layout, x: Array, units: Any, change: Callable) -> Array:
        """The shortest vector that changes c by `change(gradients of c)`."""
        normals = self.normals(layout, x) * (1 if units is None else units)
        return dot(jnp.linalg.solve(dot(normals, normals.T), change(normals)), normals)

    def project(self, layout: Layout, x: Array, v: Array, units: Array | None = None) -> Array:
        return v - self._normal_part(layout, x, units, lambda normals: dot(normals, v))

    def retract(self, layout: Layout, x: Array, units: Array | None = None) -> Array:
        factor = 1 if units is None else units
        size = norm(jax.lax.stop_gradient(x / factor))

        def newton(y: Array) -> tuple[Array, Array]:
            correction = self._normal_part(layout, y, units, lambda _: self._values(layout, y))
            settled = norm(jax.lax.stop_gradient(correction)) <= eps(x) ** 0.6 * size
            return y - factor * correction, settled

        def iterate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return only_if(~carry[1], lambda: newton(carry[0]), carry)

        # A fixed count, unlike a while loop, keeps paths differentiable.
        y, settled = jax.lax.fori_loop(0, 24, iterate, (x, jnp.array(False)))
        return jnp.where(settled, y, jnp.nan)

    def codimension(self, layout: Layout, x: jax.ShapeDtypeStruct) -> int:
        count = jax.eval_shape(lambda x: self._values(layout, x), x).size
        if count >= layout.size:
            raise ValueError(
                f"c returns {count} constraints for {layout.size} unknowns; it must return fewer."
            )
        return count
