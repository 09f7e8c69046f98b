"""The maps that take a grid onto itself: mirrors and quarter turns."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxhisd.problem.layout import Layout
from jaxhisd.problem.symmetries import grid_axes
from jaxhisd.problem.symmetries.group import Group, Sample

_ROUNDED = 1e-6  # by which a matrix may miss keeping lengths, having been computed in float32


def flipped(x: np.ndarray, axis: int, centre: float | None) -> np.ndarray:
    """Cell i goes to 2 centre - i, around the ends if need be."""
    if centre is None:
        return np.flip(x, axis)
    return np.roll(np.flip(x, axis), round(2 * centre) + 1, axis)


def quarter_turned(x: np.ndarray, axes: tuple[int, ...], centre: float | None) -> np.ndarray:
    """From the first axis towards the second, as by `numpy.rot90`."""
    return flipped(np.swapaxes(x, *axes), axes[0], centre)


class _GridMap(Group):
    """Moves the cells, conjugates if asked to, and then acts on the components."""

    axes: tuple[int, ...] = eqx.field(static=True)
    components: Any = eqx.field(static=True)
    conjugate: bool = eqx.field(static=True)
    centre: float | None = eqx.field(static=True)

    def __init__(self, axes: tuple[int, ...], components: Any, conjugate: bool, centre: Any):
        self.axes, self.conjugate, self.centre = axes, bool(conjugate), grid_axes.as_centre(centre)
        self.components = None if components is None else _keeping_lengths(components)

    @abc.abstractmethod
    def _moved(self, x: np.ndarray) -> np.ndarray: ...

    def __call__(self, x: Any) -> np.ndarray:
        """The image of one state."""
        image = self._moved(np.asarray(x))
        image = image.conj() if self.conjugate else image
        if self.components is None:
            return image
        action = np.asarray(self.components)
        mapped = image @ action.T if action.ndim == 2 else image * action
        return mapped.astype(np.result_type(image, 1j if np.iscomplexobj(action) else 1.0))

    def fit(self, layout: Layout) -> None:
        name = type(self).__name__
        axes = grid_axes.resolved(self.axes, len(grid_axes.grid_shape(layout, name)))
        grid_axes.require_components(layout, axes, self.components, "components")
        if self.conjugate and not layout.is_complex:
            raise ValueError(
                f"{name}(conjugate=True) needs a complex x0. Make it so, as by x0 + 0j; for parts "
                "on a last axis, give components=[1, -1]."
            )

    def samples(self, x: np.ndarray, rng: np.random.Generator) -> list[Sample]:
        return [("the map (see its components= and centre=)", self)]

    @property
    def finite_maps(self) -> tuple[Callable, ...]:
        return (self,)

    @property
    def countable(self) -> bool:
        return True

    @property
    def matches(self) -> bool:
        return False

    def _described(self, **own: Any) -> str:
        shared = {"components": self.components, "conjugate": self.conjugate, "centre": self.centre}
        return grid_axes.described(type(self).__name__, axes=self.axes or None, **own, **shared)


class Mirror(_GridMap):
    """A field is the same after its grid is reversed along `axes`.

    Args:
        axes: One axis of x or several. With none, only the components change.
        diagonal: True to exchange two axes of a square grid instead of reversing them.
        components: What happens to the values: one factor such as -1, a factor for each component
            on the last axis of x, or an orthogonal matrix M for v -> M v.
        conjugate: True to conjugate a complex field, before `components` acts.
        centre: The index that stays in place, whole or half; by default the middle, (n - 1) / 2.
            With another, cells wrap around, as on a periodic grid.

    >>> hs.Mirror(0, components=[1, -1])([[1, 2], [3, 4]]).tolist()
    [[3.0, -4.0], [1.0, -2.0]]
    """

    diagonal: bool = eqx.field(static=True)

    def __init__(
        self,
        axes: int | Sequence[int] | None = None,
        *,
        diagonal: bool = False,
        components: Any = None,
        conjugate: bool = False,
        centre: float | None = None,
    ):
        chosen = (
            grid_axes.as_plane((0, 1) if axes is None else axes, "A diagonal Mirror")
            if diagonal
            else grid_axes.as_axes(axes) or ()
        )
        if not chosen and components is None and not conjugate:
            raise TypeError(
                "Mirror would change nothing; give the axes to reverse, components= or conjugate=."
            )
        super().__init__(chosen, components, conjugate, centre)
        self.diagonal = bool(diagonal)

    def _moved(self, x: np.ndarray) -> np.ndarray:
        if self.diagonal:
            return np.swapaxes(x, *self.axes)
        for axis in self.axes:
            x = flipped(x, axis, self.centre)
        return x

    def fit(self, layout: Layout) -> None:
        super().fit(layout)
        if self.diagonal:
            grid_axes.require_square(layout.shapes[0], self.axes, "A diagonal Mirror")

    def __str__(self) -> str:
        return self._described(diagonal=self.diagonal)


class Turn(_GridMap):
    """A field on a square grid is the same after a quarter turn, as by `numpy.rot90`.

    Args:
        axes: The plane of the turn, which takes the first of them towards the second.
        components, conjugate, centre: As for `Mirror`. A vector in that plane turns with
            `components=[[0, -1], [1, 0]]`, and a nematic's (Q11, Q12) with `components=-1`.

    >>> hs.Turn(components=-1)([[1, 2], [3, 4]]).tolist()
    [[-2.0, -4.0], [-1.0, -3.0]]
    """

    state: ClassVar[str] = "grid"

    def __init__(
        self,
        axes: Sequence[int] = (0, 1),
        *,
        components: Any = None,
        conjugate: bool = False,
        centre: float | None = None,
    ):
        super().__init__(grid_axes.as_plane(axes, "Turn"), components, conjugate, centre)

    def _moved(self, x: np.ndarray) -> np.ndarray:
        return quarter_turned(x, self.axes, self.centre)

    def fit(self, layout: Layout) -> None:
        super().fit(layout)
        grid_axes.require_square(layout.shapes[0], self.axes, "Turn")

    def __str__(self) -> str:
        return self._described()


def _keeping_lengths(components: Any) -> Any:
    numbers = grid_axes.as_numbers(components, "components")
    matrix = np.array(numbers) if np.ndim(numbers) == 2 else np.diag(np.atleast_1d(numbers))
    if not np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix)), 0, _ROUNDED):
        raise ValueError(
            f"components must keep lengths, which {components!r} does not. Give signs, or an "
            "orthogonal matrix."
        )
    return numbers
