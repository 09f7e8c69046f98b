"""The system itself behind a figure: contours, streamlines, or a curve."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, LinearSegmentedColormap

from jaxhisd.measure.sampling import sample
from jaxhisd.plot import style
from jaxhisd.problem.binding import bind
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.system import System

_SIDE = 120
_CHUNK = 1200  # one shape for every call, so that the system is compiled once
_SHADES = LinearSegmentedColormap.from_list("energy", ["#a3a8ad", "#ffffff"])


class Backdrop:
    """A system of one or two unknowns, to be sampled on a grid."""

    def __init__(self, system: System | Problem, layout: Layout, args: Any):
        if isinstance(system, Problem):
            self._problem = system.using(system.scales.unmeasured())
            self._dtype = np.asarray(system.scales.length).dtype
            return
        # Python numbers take JAX's precision, with no warning that float64 was cut short.
        x = layout.treedef.unflatten([np.ones(shape, int) for shape in layout.shapes])
        self._problem, flat = bind(system, x, args, "x", like=layout)
        self._dtype = flat.dtype

    def sample(self, xs: np.ndarray) -> list[np.ndarray]:
        """The points moved onto the space, their energies and their forces."""
        padded = np.resize(xs, (-(-len(xs) // _CHUNK), _CHUNK, xs.shape[1])).astype(self._dtype)
        parts = zip(*(sample(self._problem, chunk) for chunk in padded), strict=True)
        return [np.concatenate(part)[: len(xs)].astype(float) for part in parts]

    def height(self, xs: np.ndarray, has_energy: bool) -> np.ndarray:
        if not len(xs):
            return np.empty(0)
        _, energy, force = self.sample(xs)
        return energy if has_energy else force[:, 0]

    def curve(self, ax: Axes, box: np.ndarray) -> bool:
        """Draw the energy of one unknown, or else its force. Returns whether it is the energy."""
        x = np.linspace(box[0, 0], box[0, 1], _CHUNK)
        _, energy, force = self.sample(x[:, None])
        has_energy = bool(np.isfinite(energy).any())
        if not has_energy:
            ax.axhline(0, color=style.GREY, linewidth=0.6)
        ax.plot(x, energy if has_energy else force[:, 0], color=style.GREY, linewidth=2)
        return has_energy

    def plane(self, ax: Axes, box: np.ndarray) -> None:
        x, y = (np.linspace(low, high, _SIDE) for low, high in box)
        moved, energy, force = self.sample(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2))
        if self._problem.system.space.curved:
            ax.plot(*moved.T, ".", color="#c8c8c8", markersize=2, rasterized=True)
        elif np.isfinite(energy).any():
            _contours(ax, x, y, np.ma.masked_invalid(energy.reshape(_SIDE, _SIDE)))
        else:
            u, v = np.ma.masked_invalid(force.T.reshape(2, _SIDE, _SIDE))
            ax.streamplot(x, y, u, v, color="#a3a8ad", linewidth=0.7, arrowsize=0.8, zorder=1)


def _contours(ax: Axes, x: np.ndarray, y: np.ndarray, energy: np.ma.MaskedArray) -> None:
    levels = _levels(energy.compressed())
    if len(levels) < 2:
        return
    norm = BoundaryNorm(levels, _SHADES.N, extend="both")
    bands = ax.contourf(x, y, energy, levels, cmap=_SHADES, norm=norm, extend="both")
    ax.contour(x, y, energy, levels, colors="#70757a", linewidths=0.4, linestyles="solid")
    bar = ax.figure.colorbar(bands, cax=ax.inset_axes((1.03, 0.0, 0.035, 0.6)), label="energy")
    ticks = levels[:: 1 + len(levels) // 6]
    bar.set_ticks(ticks.tolist(), labels=[f"{tick:.12g}" for tick in ticks], fontsize="small")


def _levels(values: np.ndarray) -> np.ndarray:
    """Round values near quantiles, so that a steep wall cannot take all the bands."""
    shares = 0.95 * np.linspace(0.05, 1, 22) ** 1.7  # closer together in the wells
    levels = np.unique(np.quantile(values, shares))
    if len(levels) < 2:
        return levels
    units = 10 ** np.floor(np.log10(np.gradient(levels) / 2))
    return np.unique([float(f"{level:.12g}") + 0.0 for level in np.round(levels / units) * units])
