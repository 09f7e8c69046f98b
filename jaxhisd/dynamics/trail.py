"""Keeping a path of unknown length in a fixed number of evenly spaced rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhisd.linalg.vectors import norm, with_row


class Trail(NamedTuple):
    """The first `count` rows are in use. With no rows it keeps nothing, and costs nothing."""

    rows: Array
    count: Array  # type: ignore[assignment]
    spacing: Array

    @classmethod
    def starting(cls, x: Array, saves: int) -> "Trail":
        return cls(jnp.broadcast_to(x, (saves, len(x))), jnp.int32(1), jnp.zeros((), x.dtype))

    def visiting(self, x: Array) -> "Trail":
        if not len(self.rows):
            return self
        apart = norm(x - self.rows[self.count - 1]) > self.spacing
        trail = Trail(with_row(self.rows, self.count, x), self.count + apart, self.spacing)
        return jax.lax.cond(trail.count == len(self.rows), trail.thinned, lambda: trail)

    def thinned(self) -> "Trail":
        kept = self.rows[::2]
        spacing = jnp.mean(norm(jnp.diff(kept, axis=0)))
        return Trail(self.rows.at[: len(kept)].set(kept), jnp.int32(len(kept)), spacing)
