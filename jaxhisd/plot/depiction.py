"""What to show of one state, decided alike for the gallery, the animation and the report."""

import numpy as np

from jaxhisd.systems.layout import Layout

_MOST_BARS = 32


def _turn(angle: float, i: int, j: int) -> np.ndarray:
    matrix = np.eye(3)
    matrix[[i, i, j, j], [i, j, i, j]] = np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)
    return matrix


# Seen straight down an axis of symmetry, particles would hide one another.
_OBLIQUE = _turn(0.4, 0, 2) @ _turn(0.3, 1, 2)


class Depiction:
    """`form` is "particles", "image", "lines" or "bars". All of `states` share one scale."""

    def __init__(self, layout: Layout, kind: str, states: np.ndarray, species: tuple[str, ...]):
        self.layout, self.species, self.caption = layout, species, "x"
        shape = layout.shapes[0] if layout.is_array else (layout.size,)
        self._shape = shape
        self._cut: list[int | slice] = [slice(None)] * len(shape)
        if kind == "particles" and len(shape) == 2 and shape[1] in (2, 3):
            self.form = "particles"
        elif kind != "grid" and layout.size <= _MOST_BARS:
            self.form = "bars"
        else:
            for axis in np.argsort(shape, kind="stable")[:-2]:
                # A short axis holds components; a long one is space, cut through the middle.
                self._cut[axis] = 0 if shape[axis] <= 3 else shape[axis] // 2
            if len(shape) > 2:
                cut = (":" if isinstance(at, slice) else str(at) for at in self._cut)
                self.caption = f"x[{', '.join(cut)}]"
            kept = sorted(shape)[-2:]
            self.form = "image" if len(kept) == 2 and kept[0] > 3 else "lines"

        values = [self.shown(x) for x in states] or [np.zeros((1, 1))]
        if self.form == "particles":
            high = max(np.linalg.norm(x, axis=1).max() for x in values)
            self.spacing = float(np.median([_spacing(x) for x in values])) or 1.0
            high += 0.45 * self.spacing
            low = -high
        else:
            low, high = min(x.min() for x in values), max(x.max() for x in values)
            if self.form == "bars":
                low, high = min(low, 0), max(high, 0)
            elif low < 0 < high and self.form == "image":
                low, high = min(low, -high), max(high, -low)
            if high - low <= 1e-9 * abs(high):
                low, high = low - 1, high + 1
        self.low, self.high = float(low), float(high)

    @property
    def colour_map(self) -> str:
        return "RdBu_r" if self.low == -self.high else "cividis"

    def shown(self, x: np.ndarray) -> np.ndarray:
        """Centred particles, an image with axis 0 across, one row for each line, or the bars."""
        if self.form == "bars":
            return x
        x = x.reshape(self._shape)[tuple(self._cut)]
        if self.form == "particles":
            x = x - x.mean(axis=0)
            return x @ _OBLIQUE if x.shape[1] == 3 else x
        if self.form == "image":
            return x
        x = np.atleast_2d(x)
        return x if len(x) <= x.shape[1] else x.T

    def species_numbers(self) -> list[int]:
        """For each particle, the number of its species in order of appearance."""
        kinds = list(dict.fromkeys(self.species))
        return [kinds.index(label) for label in self.species] or [0] * self._shape[0]


def _distances(x: np.ndarray) -> np.ndarray:
    return np.linalg.norm(x[:, None] - x, axis=-1) + np.diag(np.full(len(x), np.inf))


def _spacing(x: np.ndarray) -> float:
    return float(np.median(_distances(x).min(axis=1))) if len(x) > 1 else 0.0


def bonds(x: np.ndarray) -> np.ndarray:
    """The pairs of particles that are about as close as nearest neighbours."""
    return np.argwhere(np.triu(_distances(x) <= 1.2 * _spacing(x)))
