"""The colour and shape of each index, shared by the figures and the report."""

import numpy as np

INK = "#222222"
GREY = "#8a8a8a"
PALE = "#b0b4b8"

# From the colour-blind-safe schemes of Okabe and Ito and of Paul Tol.
_COLOURS = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9",
    "#332288", "#999933", "#882255", "#f0e442", "#222222",
)  # fmt: skip

# Tol's light scheme, for what is not an index: basins and species.
TINTS = (
    "#77aadd", "#ee8866", "#eedd88", "#44bb99", "#ffaabb", "#99ddff", "#aaaa00", "#bbcc33",
)  # fmt: skip


def _polygon(radii: list[float], degrees: float = 90) -> np.ndarray:
    angles = np.radians(degrees) + np.linspace(0, 2 * np.pi, len(radii), endpoint=False)
    return np.array(radii)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


# Eight shapes against eleven colours: a pair first repeats at index 88.
_SHAPES = (
    _polygon([1.0] * 24),
    _polygon([1.35] * 3),
    _polygon([1.2] * 4, 45),
    _polygon([1.25] * 4),
    _polygon([1.35] * 3, -90),
    _polygon([1.15] * 5),
    _polygon([1.45, 0.7] * 5),
    _polygon([1.4, 0.65] * 4, 45),
)


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def shape(index: int) -> np.ndarray:
    """The corners of the marker, with about the area of the unit circle."""
    return _SHAPES[index % len(_SHAPES)]
