"""A preconditioner from the Fourier symbol of the curvature, for each component of a field.

On a grid A = K + V(x), where K holds the derivatives and V is local. K is a convolution, so its
response to an impulse gives its symbol, whatever its order. The preconditioner is |K| + σ, where σ
is the size of V at the present point.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxhisd.arrays import Module, xp
from jaxhisd.linalg.operator import Map
from jaxhisd.linalg.vectors import eps, jitter, norm, tiny
from jaxhisd.problem.grid import Grid

_IMPULSES = 0.5, 0.37, 0.61  # of each side: clear of any wall
_SOFT_WAVES = 8  # σ is at least the symbol's range over so many, as where V vanishes
_SAMPLES, _TYPICAL = 256, 0.75  # cells at which V is sampled, and the quantile that ignores walls
_MISFIT = 0.5  # of K's response to noise: the most that it may leave unexplained
_STIFF = 4  # times σ: a symbol with a smaller range is not worth two transforms


class Symbol(Module):
    """In the user's units. Each array has a row for each component."""

    grid: Grid = eqx.field(static=True)
    modulus: Array  # |K| by wavenumber
    floor: Array
    probe: Array  # a smooth field
    image: Array  # K times that
    helps: Any  # whether the curvature is stiff, and K explains it

    @classmethod
    def measured(cls, grid: Grid, curvature: Map, dtype: np.dtype) -> "Symbol":
        """From a few products of the curvature, which acts on flat vectors."""
        respond = _diagonal_blocks(grid, curvature)
        symbol = _mean_response(grid, respond, dtype)
        noise = jitter((grid.components, *grid.sizes), dtype)
        misfit = _lengths(respond(noise) - _convolved(grid, symbol, noise))
        symbol = symbol - xp.min(symbol.real, grid.axes, keepdims=True)
        fits = misfit < _MISFIT * _lengths(_convolved(grid, symbol, noise))
        symbol = xp.where(_by_component(grid, fits), symbol, 0)

        modulus = xp.abs(symbol)
        ordered = xp.sort(modulus.reshape(len(modulus), -1))
        soft, stiff = ordered[:, min(_SOFT_WAVES, ordered.shape[1] - 1)], ordered[:, -1]
        floor = _by_component(grid, xp.maximum(soft, eps(stiff) * stiff) + tiny(stiff))
        probe = _convolved(grid, floor / (modulus + floor), noise)
        result = cls(grid, modulus, floor, probe, _convolved(grid, symbol, probe), True)
        helps = xp.any(stiff > _STIFF * result.shift(curvature).ravel())
        return eqx.tree_at(lambda symbol: symbol.helps, result, helps)

    def shift(self, curvature: Map) -> Array:
        """σ at the point whose curvature this is."""
        local_part = _diagonal_blocks(self.grid, curvature)(self.probe) - self.image
        size = _typical(local_part) / _typical(self.probe)
        return self.floor + _by_component(self.grid, xp.nan_to_num(size, posinf=0))

    def solve(self, shift: Array, b: Array) -> Array:
        """(|K| + shift)⁻¹ b, for a flat b."""
        grid = self.grid
        return grid.flat(_convolved(grid, 1 / (self.modulus + shift), grid.fields(b)))


def _diagonal_blocks(grid: Grid, curvature: Map) -> Callable[[Array], Array]:
    """The response of each component to its own field, with the others at zero."""

    def respond(fields: Array) -> Array:
        def alone(c: Array) -> Array:
            chosen = _by_component(grid, xp.arange(grid.components) == c)
            return grid.fields(curvature(grid.flat(chosen * fields)))[c]

        return xp.map(alone, xp.arange(grid.components))

    return respond


def _mean_response(grid: Grid, respond: Callable[[Array], Array], dtype: np.dtype) -> Array:
    """The transform of the response to an impulse, averaged over a few places."""

    def at(cell: Array) -> Array:
        impulse = (xp.arange(grid.cells) == cell).astype(dtype).reshape(grid.sizes)
        response = respond(xp.broadcast_to(impulse, (grid.components, *grid.sizes)))
        return xp.fft.rfftn(response, axes=grid.axes) / xp.fft.rfftn(impulse)

    places = np.outer(grid.sizes, _IMPULSES).astype(int)
    cells = np.ravel_multi_index(tuple(places), grid.sizes).astype(np.int32)
    return xp.mean(xp.map(at, cells), axis=0)


def _convolved(grid: Grid, symbol: Array, fields: Array) -> Array:
    spectrum = symbol * xp.fft.rfftn(fields, axes=grid.axes)
    return xp.fft.irfftn(spectrum, grid.sizes, grid.axes).astype(fields.dtype)


def _by_component(grid: Grid, values: Array) -> Array:
    return values.reshape(-1, *(1 for _ in grid.sizes))


def _lengths(fields: Array) -> Array:
    return norm(fields.reshape(len(fields), -1))


def _typical(fields: Array) -> Array:
    rows = fields.reshape(len(fields), -1)
    cells = np.random.default_rng(0).integers(rows.shape[1], size=_SAMPLES)
    return xp.sort(xp.abs(rows[:, cells]))[:, int(_TYPICAL * _SAMPLES)]
