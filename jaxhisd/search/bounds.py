"""A box outside which a stationary point is no success."""

from typing import Any, NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature.split import precision
from jaxhisd.problem.problem import Problem


class Bounds(NamedTuple):
    """Flat corners, in the user's units."""

    lower: Any
    upper: Any

    def admit(self, problem: Problem, x: Array, spread: Array) -> tuple[Array, Array]:
        """x, and whether it lies inside. A zero on a face may be found just beyond it.

        Such an x is put on the face, if that is within its `spread` and the search's precision.
        """
        slack = problem.to_user(xp.fmin(spread, precision(x) * problem.scales.length))
        state = problem.to_user(x)
        image = problem.system.space.lifted(problem.layout, state, self.lower - slack)
        nearest = xp.clip(image, self.lower, self.upper)
        inside = xp.all(xp.abs(image - nearest) <= slack)
        placed = xp.where(inside & (image == state), problem.from_user(nearest), x)
        return placed.astype(x.dtype), inside
