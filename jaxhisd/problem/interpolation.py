"""Carrying fields between a grid and a coarser one, an axis at a time."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxhisd.problem.grid import long_axes


class Interpolation:
    """Trigonometric along a periodic axis, and else linear. Both commute with a mirror.

    With `isometric` it keeps the sum of squares, as a wave function does, and not the values.
    """

    def __init__(
        self, fine: Sequence[int], coarse: Sequence[int], periodic: Sequence[bool], isometric: bool
    ):
        self.fine, self.coarse = tuple(fine), tuple(coarse)
        # How restriction changes the length of a smooth field.
        self.gain = 1.0 if isometric else math.sqrt(math.prod(coarse) / math.prod(fine))
        self._up = [
            (_trigonometric if wraps else _linear)(n, m) * math.sqrt(m / n if isometric else 1)
            for n, m, wraps in zip(fine, coarse, periodic, strict=True)
        ]
        self._down = [np.linalg.pinv(matrix) for matrix in self._up]

    def prolong(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: _along_axes(self._up, leaf), x)

    def restrict(self, x: PyTree) -> PyTree:
        """The coarse fields whose prolongation is nearest to x."""
        return jax.tree.map(lambda leaf: _along_axes(self._down, leaf), x)


def _along_axes(matrices: list[np.ndarray], leaf: np.ndarray) -> np.ndarray:
    library = jnp if isinstance(leaf, jax.Array) else np
    if np.iscomplexobj(leaf):  # two real products take half the work of a complex one
        return _along_axes(matrices, leaf.real) + 1j * _along_axes(matrices, leaf.imag)
    for axis, matrix in zip(long_axes(leaf.shape), matrices, strict=True):
        product = library.tensordot(matrix.astype(leaf.dtype), leaf, (1, axis))
        leaf = library.moveaxis(product, 0, axis)
    return leaf


def _centres(cells: int) -> np.ndarray:
    return (np.arange(cells) + 0.5) / cells


def _linear(n: int, m: int) -> np.ndarray:
    """The end pieces are continued to the walls, so that any value there can be met."""
    places = _centres(n) * m - 0.5
    before = np.clip(np.floor(places), 0, m - 2).astype(int)
    weight = (places - before)[:, None]
    return (1 - weight) * np.eye(m)[before] + weight * np.eye(m)[before + 1]


def _trigonometric(n: int, m: int) -> np.ndarray:
    phases = 2 * np.pi * np.subtract.outer(_centres(n), _centres(m))
    weights = np.where(np.arange(m // 2 + 1) > 0, 2.0, 1.0)
    if m % 2 == 0:  # the shortest wave has only one phase
        weights[-1] = np.sqrt(2) if m < n else 1
    return np.cos(np.multiply.outer(phases, np.arange(len(weights)))) @ weights / m
