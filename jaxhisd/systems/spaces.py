"""Where x lives: flat space, a torus, a product of spheres or a level set."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxhisd.arrays import Module, xp
from jaxhisd.linalg.vectors import dot, eps, norm
from jaxhisd.systems.evaluator import call_jax
from jaxhisd.systems.layout import Layout, is_traced, require_real
from jaxhisd.systems.settings import call

_TOO_MANY_POINTS = 2**63  # for any list to be compared with, and for a store's integers
_FEW_CONSTRAINTS = 16  # each is a full row beside a sparse matrix


class Space(Module):
    """Flat space, and the interface of the others. All vectors are flat.

    `project` must be smooth near the space as well as on it: differentiating the projected force
    is what gives the Riemannian Hessian its curvature term. x is in the user's units. Where `units`
    are given, v and all distances are measured in those.
    """

    curved: ClassVar[bool] = False

    @property
    def unit_axes(self) -> tuple[int, ...]:
        """Along which all coordinates have one unit."""
        return ()

    def fitted(self, layout: Layout) -> "Space":
        """The same space, knowing what it must of the shape of x."""
        return self

    def project(self, layout: Layout, x: Array, v: Array, units: Array | None = None) -> Array:
        """The part of v that is tangent at x."""
        return v

    def retract(self, layout: Layout, x: Array, units: Array | None = None) -> Array:
        """The nearby point of the space; NaN if there is none."""
        return x

    def periods(self, layout: Layout) -> np.ndarray:
        """Of each coordinate; 0 for an open one."""
        return np.zeros(layout.size)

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

    def global_normals(self, layout: Layout, x: Array) -> Array | None:
        """The gradients of the constraints, if those are few and may each involve all of x."""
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
        turns = np.where(closed & np.isfinite(lower), np.ceil((lower - x) / periods), 0)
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


class Spheres(Space):
    """Unit vectors along an axis of x, by default the last. A start is normalised.

    Args:
        axis: An axis or several, of each array in x. With None the whole state has length 1.

    >>> rayleigh = hs.Energy(lambda x: x @ (xp.arange(3.0) * x), space=hs.Spheres())
    >>> round(float(hs.find_saddle(rayleigh, [0.2, 1.0, 0.3], 1).energy), 4)
    1.0
    """

    axes: tuple[int, ...] | None = eqx.field(static=True)
    _all_axes: tuple[int, ...] = eqx.field(static=True, repr=False)  # of x, once that is known
    curved: ClassVar[bool] = True

    def __init__(self, axis: int | Sequence[int] | None = -1):
        self._all_axes = ()
        try:
            self.axes = None if axis is None else tuple(map(operator.index, np.atleast_1d(axis)))
        except TypeError:
            raise TypeError(f"axis must be an integer, several, or None, not {axis!r}.") from None

    @property
    def unit_axes(self) -> tuple[int, ...]:
        return self._all_axes if self.axes is None else self.axes

    def fitted(self, layout: Layout) -> "Spheres":
        self._dimensions(layout)
        space = Spheres(self.axes)
        object.__setattr__(space, "_all_axes", tuple(range(min(map(len, layout.shapes)))))
        return space

    def _arrays(self, layout: Layout) -> tuple[Layout, list[tuple[int, ...]]]:
        """The flat vector as real arrays, and for each the axes that one sphere spans."""
        if self.axes is None:
            return Layout(jax.tree.structure(0), ((layout.size,),)), [(0,)]
        spans = []
        for shape, paired in zip(layout.shapes, layout.complex_leaves, strict=True):
            ndim = len(shape)
            if not all(-ndim <= axis < ndim for axis in self.axes):
                raise ValueError(
                    f"Spheres(axis={self._axis}) does not fit x0 of shape {shape}. Name an axis "
                    "that it has, or None for the whole state."
                )
            own = sorted({axis % ndim for axis in self.axes})
            spans.append((*own, ndim) if paired else tuple(own))
        return layout.real, spans

    def _each(self, layout: Layout, fn: Callable, *vectors: Array) -> Array:
        arrays, spans = self._arrays(layout)
        leaves = [jax.tree.leaves(arrays.unflatten(vector)) for vector in vectors]
        return arrays.flatten(list(map(fn, spans, *leaves)))

    def project(self, layout: Layout, x: Array, v: Array, units: Array | None = None) -> Array:
        def tangent(axes: tuple[int, ...], normal: Array, v: Array) -> Array:
            along = xp.sum(normal * v, axes, keepdims=True)
            return v - normal * along / xp.sum(normal * normal, axes, keepdims=True)

        return self._each(layout, tangent, x if units is None else x * units, v)

    def retract(self, layout: Layout, x: Array, units: Array | None = None) -> Array:
        def normalise(axes: tuple[int, ...], x: Array) -> Array:
            return x / xp.sqrt(xp.sum(x * x, axes, keepdims=True))

        return self._each(layout, normalise, x)

    def global_normals(self, layout: Layout, x: Array) -> Array | None:
        return x[None] if [count for _, count in self._dimensions(layout)] == [1] else None

    def _dimensions(self, layout: Layout) -> list[tuple[int, int]]:
        """For each array, the real components of one vector, and the number of vectors."""
        arrays, spans = self._arrays(layout)
        found = []
        for shape, axes in zip(arrays.shapes, spans, strict=True):
            components = math.prod(shape[axis] for axis in axes)
            if components < 2:
                raise ValueError(
                    f"Spheres needs at least 2 components along axis={self._axis} of x0, which "
                    f"has shape {layout.shapes}."
                )
            found.append((components, math.prod(shape) // components))
        return found

    def codimension(self, layout: Layout, x: jax.ShapeDtypeStruct) -> int:
        return sum(count for _, count in self._dimensions(layout))

    def euler_characteristic(self, layout: Layout) -> int | None:
        total = math.prod((2 * (size % 2)) ** count for size, count in self._dimensions(layout))
        return total if total < _TOO_MANY_POINTS else None

    @property
    def _axis(self) -> Any:
        return self.axes[0] if self.axes and len(self.axes) == 1 else self.axes

    def __str__(self) -> str:
        return "Spheres" if self.axes == (-1,) else f"Spheres(axis={self._axis})"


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
        return call_jax(_constraints, (self, layout), x)

    def normals(self, layout: Layout, x: Array) -> Array:
        return call_jax(_normals, (self, layout), x)

    def global_normals(self, layout: Layout, x: Array) -> Array | None:
        few = self.codimension(layout, jax.ShapeDtypeStruct(x.shape, x.dtype)) <= _FEW_CONSTRAINTS
        return self.normals(layout, x) if few else None

    def _normal_part(self, layout: Layout, x: Array, units: Any, change: Callable) -> Array:
        """The shortest vector that changes c by `change(gradients of c)`."""
        normals = self.normals(layout, x) * (1 if units is None else units)
        return dot(xp.linalg.solve(dot(normals, normals.T), change(normals)), normals)

    def project(self, layout: Layout, x: Array, v: Array, units: Array | None = None) -> Array:
        return v - self._normal_part(layout, x, units, lambda normals: dot(normals, v))

    def retract(self, layout: Layout, x: Array, units: Array | None = None) -> Array:
        factor = 1 if units is None else units
        size = norm(xp.stop_gradient(x / factor))

        def newton(y: Array) -> tuple[Array, Array]:
            correction = self._normal_part(layout, y, units, lambda _: self._values(layout, y))
            settled = norm(xp.stop_gradient(correction)) <= eps(x) ** 0.6 * size
            return y - factor * correction, settled

        def iterate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return xp.only_if(~carry[1], lambda: newton(carry[0]), carry)

        # A fixed count, unlike a while loop, keeps paths differentiable.
        y, settled = xp.fori_loop(0, 24, iterate, (x, xp.array(False)))
        return xp.where(settled, y, xp.nan)

    def codimension(self, layout: Layout, x: jax.ShapeDtypeStruct) -> int:
        count = jax.eval_shape(lambda x: self._values(layout, x), x).size
        if count >= layout.size:
            raise ValueError(
                f"c returns {count} constraints for {layout.size} unknowns; it must return fewer."
            )
        return count


def _constraints(space: LevelSet, layout: Layout, x: Array) -> Array:
    parts = jax.tree.leaves(call(space.c, layout.state(x)))
    require_real(parts, "c")
    return xp.concatenate([xp.ravel(part) for part in parts]).astype(x.dtype)


def _normals(space: LevelSet, layout: Layout, x: Array) -> Array:
    return jax.jacrev(_constraints, 2)(space, layout, x)
