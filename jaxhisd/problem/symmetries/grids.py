"""Periodic grids: their translation symmetry and a Fourier preconditioner."""

import functools
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.linalg.vectors import eps
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.symmetries.grid_axes import as_axes, described, grid_shape, resolved
from jaxhisd.problem.symmetries.grid_motion import (
    GUESSES,
    GridMotion,
    aliasing,
    angles,
    contrast,
    moving_error,
    reaches,
    shifted,
    slope,
)
from jaxhisd.problem.symmetries.group import SLIGHT, Freedom, Move, Sample

_SUM_ROUNDING = 64  # epsilons of a squared length: the error of a squared distance got by FFT


class Translations(GridMotion):
    """A field on a periodic grid is the same after a shift, by whole cells or by a fraction.

    A grid that pins an energy's pattern slightly leaves a small force along the shifts. That is
    accepted, and shows in `residual`.

    Args:
        axes: The periodic axes of x; all of them by default. Leave out an axis of components.
        lattice: True for shifts by whole cells only. Copies still merge, but there is no zero
            mode, and states that differ in their place within a cell are told apart.

    >>> system = hs.Energy(hs.models.allen_cahn(0.02).fn, symmetry=hs.Translations())
    >>> wave = 0.5 * jnp.cos(jnp.arange(32) * jnp.pi / 16)
    >>> int(hs.find_saddle(system, wave, 1).nullity)
    0
    """

    axes: tuple[int, ...] | None = eqx.field(static=True)
    lattice: bool = eqx.field(static=True)

    def __init__(self, axes: int | Sequence[int] | None = None, *, lattice: bool = False):
        self.axes, self.lattice = as_axes(axes), bool(lattice)

    def fit(self, layout: Layout) -> None:
        resolved(self.axes, len(grid_shape(layout, "Translations")))

    def unit_axes(self, ndim: int) -> tuple[int, ...]:
        return resolved(self.axes, ndim)

    def generators(self, x: Array) -> Sequence[Array]:
        return [] if self.lattice else [slope(x, axis) for axis in resolved(self.axes, x.ndim)]

    def samples(self, x: np.ndarray, rng: np.random.Generator) -> list[Sample]:
        return [
            (
                f"a shift along axis {axis} (is that axis periodic? see Translations(axes=...))",
                functools.partial(np.roll, shift=1, axis=axis),
            )
            for axis in resolved(self.axes, x.ndim)
        ]

    def special_starts(self, x: np.ndarray) -> list[np.ndarray]:
        """x half a cell further on, where a lattice has the barriers that pin it."""
        axes = resolved(self.axes, x.ndim) if self.lattice else ()
        faint = eps(x) ** 0.5 * np.linalg.norm(x)
        patterned = [axis for axis in axes if contrast(x, (axis,)) > faint]
        starts = [x]
        for axis in patterned:
            starts += [shifted(start, axis, 0.5) for start in starts]
        return starts[1:]

    @property
    def countable(self) -> bool:
        return self.lattice

    @property
    def approximate(self) -> bool:
        return not self.lattice

    def slack(self, x: np.ndarray) -> float:
        # Pinning is aliasing, so it is of the size of what the grid does not resolve.
        axes = resolved(self.axes, x.ndim)
        return 0.0 if self.lattice else min(aliasing(x, axes), SLIGHT * contrast(x, axes))

    def invariants(self, x: np.ndarray) -> np.ndarray:
        axes = resolved(self.axes, x.ndim)
        # Only the longest waves: a fractional shift aliases the short ones.
        longest = tuple(slice(2) if i in axes else slice(None) for i in range(x.ndim))
        return np.abs(np.fft.fftn(x, axes=axes, norm="ortho")[longest]).ravel()

    def same(self, a: np.ndarray, b: np.ndarray, tol: float, phased: bool = False) -> bool:
        if self.lattice:
            return self.whole_shifts(a, b, tol, phased) > 0
        axes = resolved(self.axes, a.ndim)
        first, second = (np.fft.fftn(x, axes=axes, norm="ortho") for x in (a, b))
        waves = np.stack([np.broadcast_to(angles(a.shape, i), a.shape).ravel() for i in axes])
        overlap = _overlaps(first, second, axes, phased)
        peaks = np.unravel_index(np.argsort(-overlap, axis=None)[:GUESSES], overlap.shape)
        return reaches(
            second.ravel(),
            move=lambda shift: first.ravel() * np.exp(-1j * (shift @ waves)),
            slopes=lambda moved: -1j * waves * moved,
            guesses=np.array(peaks, float)[list(axes)].T,
            tol=tol + moving_error(a, axes),
            phased=phased,
        )

    def moves(self, x: np.ndarray, target: np.ndarray, freedom: Freedom) -> Sequence[Move]:
        if self.lattice and freedom < Freedom.ANY:
            return ()
        axes = resolved(self.axes, x.ndim)
        first, second = (np.fft.fftn(y, axes=axes, norm="ortho") for y in (x, target))
        overlaps = [_overlaps(first, second, axes, phased) for phased in (False, True)]
        shifts = {np.unravel_index(overlap.argmax(), overlap.shape) for overlap in overlaps}
        everywhere = tuple(range(x.ndim))
        return [functools.partial(np.roll, shift=s, axis=everywhere) for s in sorted(shifts)]

    def whole_shifts(self, a: np.ndarray, b: np.ndarray, tol: float, phased: bool = False) -> int:
        """How many shifts by whole cells take a to within `tol` of b."""
        axes, double = resolved(self.axes, a.ndim), np.promote_types(a.dtype, np.float64)
        # A common offset changes no distance, and would swamp a faint pattern in the sums.
        offset = np.zeros(1, double) if phased else a.mean(axes, double, keepdims=True)
        first, second = (np.fft.fftn(x - offset, axes=axes, norm="ortho") for x in (a, b))
        total = np.linalg.norm(first) ** 2 + np.linalg.norm(second) ** 2
        squares = total - 2 * _overlaps(first, second, axes, phased)
        return int(np.sum(squares <= tol**2 + _SUM_ROUNDING * eps(first) * total))

    def count(self, x: np.ndarray, tol: float) -> int:
        """The number of distinct images of x under shifts by whole cells."""
        cells = math.prod(x.shape[axis] for axis in resolved(self.axes, x.ndim))
        return cells // self.whole_shifts(x, x, tol)

    def __str__(self) -> str:
        return described("Translations", axes=self.axes, lattice=self.lattice)


def _overlaps(
    first: np.ndarray, second: np.ndarray, axes: tuple[int, ...], phased: bool
) -> np.ndarray:
    """The scalar product of two states for each shift by whole cells, from their spectra."""
    others = tuple(i for i in range(first.ndim) if i not in axes)
    product = (second * first.conj()).sum(others, keepdims=True)
    overlap = np.fft.ifftn(product, axes=axes, norm="forward")
    return np.abs(overlap) if phased else overlap.real


class Fourier(eqx.Module):
    """The preconditioner (1 - length² Δ)^-order on a periodic grid, applied by FFT.

    Args:
        length: The width of the field's features as a fraction of the longest side. It need only
            be right to a factor of a few.
        order: 1 where the energy holds |∇φ|², 2 where it holds (Δφ)².
        axes: The grid axes of x; all of them by default.

    >>> system = hs.Energy(hs.models.allen_cahn(0.02).fn, preconditioner=hs.Fourier())
    >>> bool(hs.find_saddle(system, jnp.full((32, 32), 0.8), 0).success)
    True
    """

    length: float
    order: int
    axes: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self, length: float = 0.15, *, order: int = 1, axes: int | Sequence[int] | None = None
    ):
        if not (length > 0 and order > 0):
            raise ValueError(f"length and order must be positive, not {length} and {order}.")
        self.length, self.order, self.axes = length, order, as_axes(axes)

    def __call__(self, r: Array) -> Array:
        if jnp.iscomplexobj(r):
            return jax.lax.complex(self(r.real), self(r.imag))
        axes = resolved(self.axes, r.ndim)
        sizes = [r.shape[axis] for axis in axes]
        spectrum = jnp.fft.rfftn(r, axes=axes)
        kept = tuple(slice(n) for n in spectrum.shape)
        laplacian = sum(
            jnp.asarray(4 * np.sin(angles(r.shape, axis)[kept] / 2) ** 2, r.dtype) for axis in axes
        )
        symbol = (1 + (self.length * max(sizes)) ** 2 * laplacian) ** -self.order
        return jnp.fft.irfftn(spectrum * symbol, sizes, axes=axes)
