"""What the ways that know only a block of the lowest modes have in common."""

from collections.abc import Callable

import equinox as eqx
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature.protocol import Jacobian
from jaxhisd.linalg.eigen import Modes
from jaxhisd.linalg.vectors import dot, eps, norm, without
from jaxhisd.problem.local import Local


class Block(Jacobian):
    """Its `Modes.memory` holds the `images` of the basis under A."""

    block: int = eqx.field(static=True)

    @property
    def tracked(self) -> int:
        return self.block

    def times(self, here: Local, modes: Modes, v: Array) -> tuple[Array, int]:
        return here.curvature(v), 1

    def outside(self, modes: Modes, v: Array) -> Array:
        return v - dot(dot(modes.basis, v) * modes.valid, modes.basis)

    def _guessed(self, x: Array, guess: Array) -> Array:
        """The guess, cut or padded with zeros to the block's rows."""
        return xp.with_rows(xp.zeros((self.block, len(x)), x.dtype), 0, guess[: self.block])

    def _left_over(
        self, here: Local, modes: Modes, b: Array, within: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """The valid modes, and what a step within them leaves of b outside them."""
        known, answered = modes.basis * modes.valid[:, None], dot(within(b), modes.memory.images)
        rest = without(known, here.project(without(known, b - answered)))
        # A solve would take rounding along the modes for a direction without curvature.
        return known, xp.where(norm(rest) > eps(b) * norm(b), rest, 0)
