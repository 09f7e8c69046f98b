"""Periodic grids: their translation symmetry and a Fourier preconditioner."""

import functools
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.systems.layout import Layout
from jaxhisd.systems.symmetry import Group, Sample


def _as_axes(axes: int | Sequence[int] | None) -> tuple[int, ...] | None:
    return None if axes is None else tuple(int(axis) for axis in np.atleast_1d(axes))


def _resolved(axes: tuple[int, ...] | None, ndim: int) -> tuple[int, ...]:
    if axes is not None and not all(-ndim <= axis < ndim for axis in axes):
        raise ValueError(f"axes={axes} does not fit x with {ndim} axes; name only its grid axes.")
    return tuple(range(ndim)) if axes is None else tuple(axis % ndim for axis in axes)


def _angles(shape: tuple[int, ...], axis: int) -> np.ndarray:
    """Radians per cell of each Fourier mode along an axis, shaped to broadcast."""
    view = [-1 if i == axis else 1 for i in range(len(shape))]
    return 2 * np.pi * np.fft.fftfreq(shape[axis]).reshape(view)


class Translations(Group):
    """A field on a periodic grid is the same after a shift, by whole cells or by a fraction.

    Args:
        axes: The periodic axes of x; all of them by default. Leave out an axis of components.

    >>> system = hs.Energy(hs.models.allen_cahn(0.02).fn, symmetry=hs.Translations())
    >>> wave = 0.5 * jnp.cos(jnp.arange(32) * jnp.pi / 16)
    >>> int(hs.find_saddle(system, wave, 1).nullity)
    0
    """

    axes: tuple[int, ...] | None = eqx.field(static=True)
    state: ClassVar[str] = "grid"

    def __init__(self, axes: int | Sequence[int] | None = None):
        self.axes = _as_axes(axes)

    def fit(self, layout: Layout) -> None:
        if not layout.is_array or not layout.shapes[0]:
            raise ValueError(
                "Translations needs x0 to be one array; stack several fields on a further axis "
                "and name the grid's in Translations(axes=...)."
            )
        _resolved(self.axes, len(layout.shapes[0]))

    def unit_axes(self, ndim: int) -> tuple[int, ...]:
        return _resolved(self.axes, ndim)

    def generators(self, x: Array) -> Sequence[Array]:
        def slope(axis: int) -> Array:
            n = x.shape[axis]
            waves = np.arange(n // 2 + 1, dtype=x.dtype)
            waves[(n + 1) // 2 :] = 0  # the zigzag mode has no real derivative
            spectrum = 1j * waves * jnp.fft.rfft(jnp.moveaxis(x, axis, -1))
            return jnp.moveaxis(jnp.fft.irfft(spectrum, n), -1, axis)

        return [slope(axis) for axis in _resolved(self.axes, x.ndim)]

    def samples(self, x: np.ndarray, rng: np.random.Generator) -> list[Sample]:
        return [
            (
                f"a shift along axis {axis} (is that axis periodic? see Translations(axes=...))",
                functools.partial(np.roll, shift=1, axis=axis),
            )
            for axis in _resolved(self.axes, x.ndim)
        ]

    def invariants(self, x: np.ndarray) -> np.ndarray:
        axes = _resolved(self.axes, x.ndim)
        # Only the longest waves: a fractional shift aliases the short ones.
        longest = tuple(slice(2) if i in axes else slice(None) for i in range(x.ndim))
        return np.abs(np.fft.fftn(x, axes=axes, norm="ortho")[longest]).ravel()

    def same(self, a: np.ndarray, b: np.ndarray, tol: float) -> bool:
        axes = _resolved(self.axes, a.ndim)
        first, second = (np.fft.fftn(x, axes=axes, norm="ortho") for x in (a, b))
        angles = np.stack([np.broadcast_to(_angles(a.shape, i), a.shape).ravel() for i in axes], 1)
        others = tuple(i for i in range(a.ndim) if i not in axes)
        overlap = np.fft.ifftn(second * first.conj(), axes=axes).real.sum(others, keepdims=True)
        first, second = first.ravel(), second.ravel()
        # What the grid does not resolve cannot be shifted exactly.
        aliased = np.linalg.norm(first[np.abs(angles).max(axis=1) > 0.75 * np.pi])
        allowed = tol + min(2 * aliased, 1e-3 * np.linalg.norm(first))
        for peak in np.argsort(-overlap, axis=None)[:6]:
            shift = np.array(np.unravel_index(peak, overlap.shape), dtype=float)[list(axes)]
            for _ in range(8):
                moved = first * np.exp(-1j * (angles @ shift))
                if np.linalg.norm(second - moved) <= allowed:
                    return True
                slopes = -1j * angles * moved[:, None]
                normal = (slopes.conj().T @ slopes).real
                shift += np.linalg.lstsq(normal, (slopes.conj().T @ (second - moved)).real, 1e-10)[
                    0
                ]
        return False

    def __str__(self) -> str:
        return "Translations()" if self.axes is None else f"Translations(axes={self.axes})"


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
        self.length, self.order, self.axes = length, order, _as_axes(axes)

    def __call__(self, r: Array) -> Array:
        axes = _resolved(self.axes, r.ndim)
        sizes = [r.shape[axis] for axis in axes]
        spectrum = jnp.fft.rfftn(r, axes=axes)
        kept = tuple(slice(n) for n in spectrum.shape)
        laplacian = sum(
            jnp.asarray(4 * np.sin(_angles(r.shape, axis)[kept] / 2) ** 2, r.dtype) for axis in axes
        )
        symbol = (1 + (self.length * max(sizes)) ** 2 * laplacian) ** -self.order
        return jnp.fft.irfftn(spectrum * symbol, sizes, axes=axes)
