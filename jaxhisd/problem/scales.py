"""How big and how exact things are: the record that `jaxhisd.measure` fills in."""

import math
from typing import Any

import equinox as eqx

from jaxhisd.arrays import Module

_LIGHT = 10_000  # work, up to which a force costs less than the solver's own steps


class Scales(Module):
    """Solvers work on x / `units`. Every length and force here is in those coordinates.

    A field that is None has not been measured, or does not apply.
    """

    cost: int = eqx.field(static=True)  # calls of the user's function that a product takes
    work: float = eqx.field(static=True, default=math.inf)  # roughly, numbers that a force computes
    pattern: Any = eqx.field(static=True, default=None)  # of a Hessian that is worth factoring
    symbol: Any = None  # of a curvature on a grid, which then preconditions it
    units: Any = None  # (N,) powers of two, so that dividing by them is exact; None for all 1
    length: Any = None  # how far the force stays nearly linear
    stiffness: Any = None  # how fast it changes over that length
    noise: Any = None  # the length of its error
    scatter: Any = None  # (N,): that error in the user's units, while no length is known yet
    relative_noise: Any = None  # that error over that change; at least the machine's epsilon
    resolution: Any = None  # the relative error of a product with the Jacobian
    spacing: Any = None  # the step of a difference quotient, in the user's units
    motions: Any = None  # for each motion of the symmetry, the size beside which it can vanish
    invariants: Any = None  # (m, N) orthonormal or zero rows: the weights w of each conserved w·x
    levels: Any = None  # (m,): the values at which they are held

    @property
    def heavy(self) -> bool:
        """Whether the force has long arrays or loops."""
        return self.work > _LIGHT

    def unmeasured(self) -> "Scales":
        """As when the system was bound: in the user's units, and held to no conserved total."""
        return Scales(self.cost, self.work)
