"""Keeping a flow from stepping over a place where the system was found to be undefined."""

from typing import NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.vectors import eps, norm, tiny

_ROUNDINGS = 16


class Hole(NamedTuple):
    """The last point at which a step met NaN or infinity.

    Later steps go at most half the way there. So the flow either passes beside it, or comes to a
    halt at the edge of the undefined region.
    """

    x: Array

    @classmethod
    def none(cls, like: Array) -> "Hole":
        return cls(xp.full_like(like, xp.inf))

    def after(self, trial: Array, defined: Array) -> "Hole":
        return Hole(xp.where(defined | ~xp.isfinite(trial).all(), self.x, trial))

    def _distance(self, x: Array) -> Array:
        return xp.nan_to_num(norm(self.x - x), nan=xp.inf, posinf=xp.inf)

    def excess(self, x: Array, trial: Array, error: Array) -> Array:
        """A step's length over the longest allowed, which is never below the scheme's `error`."""
        return norm(trial - x) / (xp.maximum(self._distance(x) / 2, error) + tiny(x))

    def blocks(self, x: Array, source: Array, error: Array | float = 0.0) -> Array:
        """Whether it is within rounding of x, or within `error`."""
        return self._distance(x) <= error + _ROUNDINGS * eps(x) * (norm(x) + norm(source))
