"""Moving a field by less than a cell, and fitting such a motion to another field."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.problem.symmetries.group import Group

GUESSES = 6  # the best coarse poses, from which a motion is fitted
_STEPS = 8  # of Gauss and Newton's method, from each
_GAIN = 0.99  # a step that leaves more of the misfit has reached its least value
_UNRESOLVED = 0.75 * np.pi  # radians per cell, beyond which a wave is mixed with its aliases
_MOVING_ERROR = 1e-3  # of a state, at most, is put down to moving it
_DEPENDENT = 1e-10  # the relative curvature of the misfit below which a motion changes nothing


class GridMotion(Group):
    """Motions of one array that commute with a change of phase, so that `Phase` can join them."""

    state: ClassVar[str] = "grid"

    @abc.abstractmethod
    def same(self, a: np.ndarray, b: np.ndarray, tol: float, phased: bool = False) -> bool:
        """With `phased`, a may change its phase as well."""


def angles(shape: tuple[int, ...], axis: int) -> np.ndarray:
    """Radians per cell of each Fourier mode along an axis, shaped to broadcast."""
    view = [-1 if i == axis else 1 for i in range(len(shape))]
    return 2 * np.pi * np.fft.fftfreq(shape[axis]).reshape(view)


def slope(x: Array, axis: int) -> Array:
    """The spectral derivative along an axis, per radian of the longest wave."""
    n, along = x.shape[axis], jnp.moveaxis(x, axis, -1)
    waves = np.fft.fftfreq(n, 1 / n).astype(np.finfo(x.dtype).dtype)
    waves[n // 2] *= n % 2  # the zigzag mode has no derivative
    if jnp.iscomplexobj(x):
        return jnp.moveaxis(jnp.fft.ifft(1j * waves * jnp.fft.fft(along)), -1, axis)
    spectrum = 1j * waves[: n // 2 + 1] * jnp.fft.rfft(along)
    return jnp.moveaxis(jnp.fft.irfft(spectrum, n), -1, axis)


def shifted(x: np.ndarray, axis: int, cells: float | np.ndarray) -> np.ndarray:
    """x moved along an axis, by a number of cells that may differ from row to row."""
    delays = np.exp(-1j * angles(x.shape, axis) * cells)
    image = np.fft.ifft(delays * np.fft.fft(x, axis=axis), axis=axis)
    return (image if np.iscomplexobj(x) else image.real).astype(np.result_type(x, 1.0))


def contrast(x: np.ndarray, axes: tuple[int, ...]) -> float:
    """The length of the pattern in x, without its background."""
    return float(np.linalg.norm(x - x.mean(axes, keepdims=True)))


def aliasing(x: np.ndarray, axes: tuple[int, ...]) -> float:
    """How much the waves that the grid does not resolve can differ between two copies of x."""
    short = np.zeros(x.shape, bool)
    for axis in axes:
        short |= np.abs(angles(x.shape, axis)) > _UNRESOLVED
    return 2 * float(np.linalg.norm(np.fft.fftn(x, axes=axes, norm="ortho")[short]))


def moving_error(x: np.ndarray, axes: tuple[int, ...]) -> float:
    """What the grid does not resolve cannot be moved exactly."""
    return min(aliasing(x, axes), _MOVING_ERROR * float(np.linalg.norm(x)))


def reaches(
    target: np.ndarray,
    move: Callable[[np.ndarray], np.ndarray],
    slopes: Callable[[np.ndarray], np.ndarray],
    guesses: np.ndarray,
    tol: float,
    phased: bool,
) -> bool:
    """Whether `move(pose)` comes within `tol` of the flat `target` near one of the guessed poses.

    `slopes(moved)` has a row for the derivative by each number of the pose.
    """
    for pose in guesses:
        last = np.inf
        for _ in range(_STEPS):
            moved = move(pose)
            if phased:
                moved = moved * np.exp(1j * np.angle(np.vdot(moved, target)))
            misfit = float(np.linalg.norm(target - moved))
            if misfit <= tol:
                return True
            if misfit > _GAIN * last:
                break
            rows = np.vstack([slopes(moved), 1j * moved]) if phased else slopes(moved)
            normal, pull = (rows.conj() @ rows.T).real, (rows.conj() @ (target - moved)).real
            pose, last = pose + np.linalg.lstsq(normal, pull, _DEPENDENT)[0][: len(pose)], misfit
    return False
