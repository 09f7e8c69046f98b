"""Turning a field on a square grid by any angle: a symmetry that the grid breaks a little."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.linalg.vectors import central_difference, dot
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.symmetries import grid_axes
from jaxhisd.problem.symmetries.grid_motion import (
    GUESSES,
    GridMotion,
    angles,
    contrast,
    moving_error,
    reaches,
    shifted,
    slope,
)
from jaxhisd.problem.symmetries.group import SLIGHT, Freedom, Move, SmoothSample
from jaxhisd.problem.symmetries.mirrors import quarter_turned

FEWEST_CELLS = 12  # along a side; fewer cannot hold a pattern clear of the edges
_RINGS = 8  # whose weights tell states apart before any is turned
_STENCIL_ERROR = 1 / 12  # of the Laplacian: what a second-order stencil adds to a state
_TEST_ANGLE = 0.65  # radians: far from every turn that takes a square or a hexagon onto itself
# In sides of the grid: a bump that is resolved, off centre, and gone before the edge; and a window.
_BUMP_WIDTH, _BUMP_OFFSET, _WINDOW = 0.11, 0.1, 0.3
_NO_BACKGROUND = 1e-3  # of the largest value: a corner with less is empty
_WINDINGS = 1, 2  # a square grid mixes a higher one with the one that is lower by 4
_CORE, _CORE_SHARE = 2, 0.05  # a vortex's core: at least so many cells, and this part of a side


class Rotations(GridMotion):
    """A field on a square grid is the same after a turn by any angle, up to the grid's error.

    The cells must be square, and the field uniform near the edges, as in a round trap. A small
    force is left along the turn, which shows in `residual`.

    Args:
        axes: The plane of the turn, which takes the first of them towards the second.
        spin: An antisymmetric matrix S, if the components on the last axis of x turn by exp(θS)
            as well. It is `[[0, -1], [1, 0]]` for a vector in that plane, and twice that for a
            nematic's (Q11, Q12).
        centre: The index that stays in place, whole or half; by default the middle, (n - 1) / 2.

    >>> x, y = np.mgrid[-4:4:32j, -4:4:32j]
    >>> cloud = np.exp(-(x**2) - y**2)
    >>> hs.Rotations().same(x * cloud, (0.6 * x + 0.8 * y) * cloud, 1e-4)
    True
    """

    axes: tuple[int, ...] = eqx.field(static=True)
    spin: Any = eqx.field(static=True)
    centre: float | None = eqx.field(static=True)

    def __init__(
        self, axes: Sequence[int] = (0, 1), *, spin: Any = None, centre: float | None = None
    ):
        self.axes, self.centre = grid_axes.as_plane(axes, "Rotations"), grid_axes.as_centre(centre)
        self.spin = None if spin is None else grid_axes.as_numbers(spin, "spin")
        matrix = np.asarray(self.spin)
        if spin is not None and not (matrix.ndim == 2 and np.allclose(matrix, -matrix.conj().T)):
            raise ValueError(
                f"spin must be an antisymmetric matrix, such as [[0, -1], [1, 0]], not {spin!r}."
            )

    def fit(self, layout: Layout) -> None:
        shape = grid_axes.grid_shape(layout, "Rotations")
        grid_axes.require_square(shape, self.axes, "Rotations")
        grid_axes.require_components(layout, self._plane(len(shape)), self.spin, "spin")
        if shape[self.axes[0]] < FEWEST_CELLS:
            raise ValueError(
                f"Rotations needs at least {FEWEST_CELLS} cells along a side, not "
                f"{shape[self.axes[0]]}. Refine the grid, or use hs.Turn()."
            )

    def unit_axes(self, ndim: int) -> tuple[int, ...]:
        return self._plane(ndim) + (ndim - 1,) * (self.spin is not None)

    def _plane(self, ndim: int) -> tuple[int, ...]:
        return grid_axes.resolved(self.axes, ndim)

    def _middle(self, side: int) -> float:
        return (side - 1) / 2 if self.centre is None else self.centre

    def _offsets(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        """Each cell's place along the two axes, in cells from the centre, shaped to broadcast."""
        side = shape[self.axes[0]]
        places = (np.arange(side) - self._middle(side) + side / 2) % side - side / 2
        return [places.reshape(angles(shape, axis).shape) for axis in self._plane(len(shape))]

    def generators(self, x: Array) -> Sequence[Array]:
        per_cell = 2 * np.pi / x.shape[self.axes[0]]
        u, v = ((per_cell * w).astype(np.finfo(x.dtype).dtype) for w in self._offsets(x.shape))
        du, dv = (slope(x, axis) for axis in self._plane(x.ndim))
        motion = v * du - u * dv
        if self.spin is not None:
            motion += dot(x, np.asarray(self.spin, x.dtype).T)
        # A turn leaves a round state in place, or a vortex but for its phase. What the grid adds
        # to that is no zero mode, and freezing it would hide a true eigenvalue.
        of_phase = jnp.zeros_like(x)
        if jnp.iscomplexobj(x):
            weight = _square(x)
            of_phase = 1j * x * jnp.sum(x.conj() * motion).imag / jnp.where(weight > 0, weight, 1)
        error = SLIGHT**2 * jax.lax.stop_gradient(_square(u * du + v * dv))
        is_round = _square(motion - of_phase) <= error
        return [jnp.where(is_round, of_phase * (_square(of_phase) > error), motion)]

    def turned(self, x: np.ndarray, angle: float) -> np.ndarray:
        """By whole quarters, which are exact, and then by three shears."""
        plane, quarters = self._plane(x.ndim), round(angle / (np.pi / 2))
        image, rest = x, angle - quarters * np.pi / 2
        for _ in range(quarters % 4):
            image = quarter_turned(image, plane, self.centre)
        u, v = self._offsets(x.shape)
        outer, inner = (plane[0], -np.tan(rest / 2) * v), (plane[1], np.sin(rest) * u)
        for axis, shifts in outer, inner, outer:
            image = shifted(image, axis, shifts)
        if self.spin is not None:
            image = image @ self._component_turns(np.array(angle)).T
        return image if np.iscomplexobj(x) else image.real

    def _component_turns(self, by: np.ndarray) -> np.ndarray:
        """exp(θS) for each angle θ."""
        rates, modes = np.linalg.eigh(-1j * np.asarray(self.spin))
        return (modes * np.exp(1j * by[..., None, None] * rates)) @ modes.conj().T

    def smooth_samples(self, x: np.ndarray, rng: np.random.Generator) -> list[SmoothSample]:
        plane, side = self._plane(x.ndim), x.shape[self.axes[0]]
        u, v = (w / side for w in self._offsets(x.shape))
        background = x[tuple(slice(1) if i in plane else slice(None) for i in range(x.ndim))]
        if self.spin is not None:  # only the part that no turn changes
            spin = np.asarray(self.spin)
            background = background - background @ (np.linalg.pinv(spin) @ spin).T
        largest, level = np.abs(x).max(), np.abs(background).max()
        height = level / 2 if level > _NO_BACKGROUND * largest else largest or 1.0
        mixture = rng.uniform(0.5, 1, background.shape) * (1 + 1j * u if np.iscomplexobj(x) else 1)
        bump = np.exp(-((u - _BUMP_OFFSET) ** 2 + v**2) / (2 * _BUMP_WIDTH**2))
        window = np.exp(-(((u**2 + v**2) / _WINDOW**2) ** 2))
        name = "a turn (are the cells square? see its spin= and centre=)"
        turn = functools.partial(self.turned, angle=_TEST_ANGLE)
        return [SmoothSample(name, turn, background + height * mixture * bump, window)]

    def special_starts(self, x: np.ndarray) -> list[np.ndarray]:
        """A complex field with a vortex at the centre, which a turn changes only in its phase."""
        if not np.iscomplexobj(x):
            return []
        u, v = self._offsets(x.shape)
        core = max(_CORE, _CORE_SHARE * x.shape[self.axes[0]])
        vortex = (u + 1j * v) / np.sqrt(u**2 + v**2 + core**2)
        wound = [x * vortex**winding for winding in _WINDINGS]
        # The length is kept, since it is often a fixed mass.
        return [
            (w * np.linalg.norm(x) / np.linalg.norm(w)).astype(x.dtype) for w in wound if w.any()
        ]

    @property
    def approximate(self) -> bool:
        return True

    def slack(self, x: np.ndarray) -> float:
        plane = self._plane(x.ndim)
        laplacian = sum(np.roll(x, 1, axis) - 2 * x + np.roll(x, -1, axis) for axis in plane)
        return min(_STENCIL_ERROR * float(np.linalg.norm(laplacian)), SLIGHT * contrast(x, plane))

    def invariants(self, x: np.ndarray) -> np.ndarray:
        """The length of x within soft rings, whose weights add up to 1 at every cell."""
        u, v = self._offsets(x.shape)
        reach = 2 * _RINGS * np.hypot(u, v) / x.shape[self.axes[0]]
        # The weights are functions of the squared radius, and so smooth at the centre.
        weights = np.exp(np.multiply.outer(-1 / np.arange(1, _RINGS + 1) ** 2, reach**2))
        weights = np.diff(weights, axis=0, prepend=0)
        return np.sqrt((weights * np.abs(x) ** 2).reshape(_RINGS, -1).sum(axis=1))

    def _on_rings(self, x: np.ndarray) -> np.ndarray:
        """x by angle and then by radius, weighted by area. A turn only shifts the first axis."""
        from scipy.ndimage import map_coordinates

        plane, side = self._plane(x.ndim), x.shape[self.axes[0]]
        radii, around = np.arange(0.5, side / 2), np.arange(4 * side) * np.pi / (2 * side)
        places = self._middle(side) + np.multiply.outer([np.cos(around), np.sin(around)], radii)
        layers = np.moveaxis(x, plane, (-2, -1)).reshape(-1, side, side)
        values = [map_coordinates(layer, places, order=1, mode="grid-wrap") for layer in layers]
        rings = np.stack(values, axis=-1) * np.sqrt(radii)[:, None]
        if self.spin is not None:
            rings = rings.reshape(len(around), -1, len(self.spin))
            rings = rings @ self._component_turns(-around).swapaxes(1, 2)
        return rings.reshape(len(around), -1)

    def same(self, a: np.ndarray, b: np.ndarray, tol: float, phased: bool = False) -> bool:
        first, second = (np.fft.fft(self._on_rings(x), axis=0) for x in (a, b))
        products = np.fft.ifft((second * first.conj()).sum(axis=1))
        overlap, step = np.abs(products) if phased else products.real, 2 * np.pi / len(products)
        peaks = np.flatnonzero((overlap >= np.roll(overlap, 1)) & (overlap >= np.roll(overlap, -1)))

        def slopes(moved: np.ndarray) -> np.ndarray:
            turned = functools.partial(self.turned, moved.reshape(a.shape))
            return central_difference(turned, 0, 1, step).reshape(1, -1)

        return reaches(
            b.ravel(),
            move=lambda angle: self.turned(a, angle[0]).ravel(),
            slopes=slopes,
            guesses=step * peaks[np.argsort(-overlap[peaks])[:GUESSES], None],
            tol=tol + moving_error(a, self._plane(a.ndim)),
            phased=phased,
        )

    def moves(self, x: np.ndarray, target: np.ndarray, freedom: Freedom) -> Sequence[Move]:
        return [functools.partial(self.turned, angle=k * np.pi / 2) for k in (1, 2, 3)]

    def __str__(self) -> str:
        axes = None if self.axes == (0, 1) else self.axes
        return grid_axes.described("Rotations", axes=axes, spin=self.spin, centre=self.centre)


def _square(x: Array) -> Array:
    return jnp.sum((x * x.conj()).real)
