"""The flat unknowns as a few fields on one regular grid."""

import math
from dataclasses import dataclass
from typing import Any

from jaxhisd.arrays import xp
from jaxhisd.problem.layout import Layout

_FEWEST_CELLS = 8  # a shorter axis is taken to count components
_MOST_COMPONENTS = 16


@dataclass(frozen=True)
class Grid:
    """`shapes` are those of the real arrays in x, and `sizes` their common long axes."""

    shapes: tuple[tuple[int, ...], ...]
    sizes: tuple[int, ...]

    @classmethod
    def of(cls, layout: Layout) -> "Grid | None":
        """None unless x has the shape of such fields. Only their equations can tell if it is so."""
        shapes = layout.real.shapes
        sizes = {tuple(shape[axis] for axis in long_axes(shape)) for shape in shapes}
        if len(sizes) > 1 or () in sizes:
            return None
        grid = cls(tuple(shapes), sizes.pop())
        return grid if grid.components <= _MOST_COMPONENTS else None

    @property
    def cells(self) -> int:
        return math.prod(self.sizes)

    @property
    def components(self) -> int:
        return sum(map(math.prod, self.shapes)) // self.cells

    @property
    def axes(self) -> tuple[int, ...]:
        """Those of the grid, in an array of `fields`."""
        return tuple(range(-len(self.sizes), 0))

    def fields(self, flat: Any) -> Any:
        """An array of shape (components, *sizes)."""
        parts, start = [], 0
        for shape in self.shapes:
            leaf, start = flat[start : start + math.prod(shape)], start + math.prod(shape)
            leaf = xp.moveaxis(leaf.reshape(shape), long_axes(shape), self.axes)
            parts.append(leaf.reshape(-1, *self.sizes))
        return xp.concatenate(parts)

    def flat(self, fields: Any) -> Any:
        parts, start = [], 0
        for shape in self.shapes:
            short = [size for size in shape if size < _FEWEST_CELLS]
            leaf, start = fields[start : start + math.prod(short)], start + math.prod(short)
            leaf = xp.moveaxis(leaf.reshape(*short, *self.sizes), self.axes, long_axes(shape))
            parts.append(leaf.ravel())
        return xp.concatenate(parts)


def long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(axis for axis, size in enumerate(shape) if size >= _FEWEST_CELLS)
