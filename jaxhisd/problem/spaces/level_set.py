"""The zeros of constraints that the user has written."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.vectors import dot, eps, norm
from jaxhisd.problem.evaluation.evaluator import call_jax
from jaxhisd.problem.evaluation.settings import call
from jaxhisd.problem.layout import Layout, require_real
from jaxhisd.problem.spaces.flat import Space

_FEW_CONSTRAINTS = 16  # each is a full row beside a sparse matrix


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
        normals = self.normals(layout, x)
        return normals if len(normals) <= _FEW_CONSTRAINTS else None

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
