"""Flat space, whose methods the other spaces override."""

from typing import ClassVar

import jax
import numpy as np
from jax import Array

from jaxhisd.arrays import Module
from jaxhisd.problem.layout import Layout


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
