"""Keeping a path of unknown length in a fixed number of evenly spaced rows."""

from typing import NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.vectors import norm


class Trail(NamedTuple):
    """The first `count` rows are in use. With no rows it keeps nothing, and costs nothing."""

    rows: Array
    count: Array  # type: ignore[assignment]
    spacing: Array

    @classmethod
    def starting(cls, x: Array, saves: int) -> "Trail":
        return cls(xp.broadcast_to(x, (saves, len(x))), xp.int32(1), xp.zeros((), x.dtype))

    def visiting(self, x: Array) -> "Trail":
        if not len(self.rows):
            return self
        apart = norm(x - self.rows[self.count - 1]) > self.spacing
        trail = Trail(xp.with_row(self.rows, self.count, x), self.count + apart, self.spacing)
        return xp.cond(trail.count == len(self.rows), trail.thinned, lambda: trail)

    def thinned(self) -> "Trail":
        kept = self.rows[::2]
        spacing = xp.mean(norm(xp.diff(kept, axis=0)))
        return Trail(xp.with_rows(self.rows, 0, kept), xp.int32(len(kept)), spacing)
