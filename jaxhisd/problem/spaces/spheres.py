"""Vectors of length one."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.spaces.flat import Space

_TOO_MANY_POINTS = 2**63  # for any list to be compared with, and for a store's integers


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
