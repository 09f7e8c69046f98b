"""Fields with several numbers in each cell, reduced to a shade and a short line or arrow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap

_MOST_COMPONENTS = 3  # a longer axis is space
# Without its darkest ends, on which arrows would not show.
_PALE_POLES = ListedColormap(colormaps["RdBu_r"](np.linspace(0.2, 0.8, 256)))


class Look(NamedTuple):
    """How one kind of field is drawn. Its functions take cells of shape (across, up, ...)."""

    reading: str  # a sentence for a caption
    label: str  # of the shade
    colour_map: str | Colormap
    shade: Callable[[np.ndarray], np.ndarray]
    limits: Callable[[float], tuple[float, float]]  # of the shade, from the largest length
    components: tuple[int, ...] = ()  # how many a cell may hold; none for a complex number
    glyph: str | None = None  # "line" or "arrow"


def length(cells: np.ndarray) -> np.ndarray:
    return np.abs(cells) if cells.ndim == 2 else np.linalg.norm(cells, axis=-1)


def _density(cells: np.ndarray) -> np.ndarray:
    return np.abs(cells) ** 2


LOOKS = {
    "complex": Look(
        "Hue is the phase and brightness the density.",
        "density", "gray", _density, lambda top: (0, top**2),
    ),
    "density": Look(
        "Colour is the density.",
        "density", "magma", _density, lambda top: (0, top**2),
    ),
    "phase": Look(
        "Colour is the phase.",
        "phase", "twilight", np.angle, lambda top: (-np.pi, np.pi),
    ),
    "director": Look(
        "Lines follow the director, and colour is the order.",
        "order", "YlGnBu_r", length, lambda top: (0, top), (2,), "line",
    ),
    "vectors": Look(
        "Arrows are the first two components, and colour is the length.",
        "length", "YlGnBu_r", length, lambda top: (0, top), (2, 3), "arrow",
    ),
    "spins": Look(
        "Arrows are the first two components, and colour is the third.",
        "z component", _PALE_POLES, lambda m: m[..., 2], lambda top: (-top, top), (3,), "arrow",
    ),
}  # fmt: skip


def cells_of(x: np.ndarray) -> np.ndarray | None:
    """A plane of cells with their components along the last axis; None if x has no such plane.

    A grid in three dimensions is cut through the middle of its third axis.
    """
    if x.ndim not in (3, 4):
        return None
    if x.shape[-1] > _MOST_COMPONENTS:
        x = np.moveaxis(x, 0, -1)
    return x[:, :, x.shape[2] // 2] if x.ndim == 4 else x


def glyph_places(shape: tuple[int, ...], most: int) -> tuple[np.ndarray, np.ndarray, float]:
    """A lattice with the grid's mirror symmetry and at most `most` a side, and its spacing."""
    spacing = max(1.0, max(shape[:2]) / most)
    sides = []
    for cells in shape[:2]:
        count = max(1, round(cells / spacing))
        sides.append((np.arange(count) + 0.5) * cells / count - 0.5)
    across, up = np.meshgrid(*sides, indexing="ij")
    return across.ravel(), up.ravel(), spacing


def glyphs(look: Look, cells: np.ndarray, across: np.ndarray, up: np.ndarray) -> np.ndarray:
    """The two components of the line or arrow at each place, for cells no longer than 1."""
    from scipy.ndimage import map_coordinates

    u, v = (map_coordinates(cells[..., i], [across, up], order=1, mode="nearest") for i in (0, 1))
    if look.glyph == "arrow":
        return np.array([u, v])
    # (Q11, Q12) = s (cos 2θ, sin 2θ). Lines shrink away where s is too small to give a direction.
    angle, size = np.arctan2(v, u) / 2, np.minimum(1, 5 * np.hypot(u, v))
    return size * np.array([np.cos(angle), np.sin(angle)])


def phase_colours(phase: np.ndarray, density: np.ndarray) -> np.ndarray:
    """RGB, for densities up to 1. Hues come from YIQ, so that all are about equally light."""
    brightness = np.sqrt(np.clip(density, 0, 1))  # or a cloud's outer part would be lost in black
    i, q = np.cos(phase), np.sin(phase)
    chroma = np.stack([0.956 * i + 0.619 * q, -0.272 * i - 0.647 * q, -1.106 * i + 1.703 * q], -1)
    return np.clip(0.68 + 0.23 * chroma, 0, 1) * brightness[..., None]
