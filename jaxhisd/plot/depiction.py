"""What to show of one state, decided alike for every figure and for the report."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxhisd.landscape.storage.records import Header
from jaxhisd.plot import fields
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.symmetries.mirrors import Turn

Draw = str | Callable[[Any, Any], Any] | None
NAMES = (*fields.LOOKS, "image", "lines", "particles", "bars")
_MOST_BARS = 32
_MOST_LINES = 3


def _turn(angle: float, i: int, j: int) -> np.ndarray:
    matrix = np.eye(3)
    matrix[[i, i, j, j], [i, j, i, j]] = np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)
    return matrix


# Seen straight down an axis of symmetry, particles would hide one another.
_OBLIQUE = _turn(0.4, 0, 2) @ _turn(0.3, 1, 2)


class Subject(NamedTuple):
    """What is known of the states besides their numbers. A `Header` has the same fields."""

    name: str
    layout: Layout
    state: str  # "vector", "particles" or "grid"
    species: tuple[str, ...]
    symmetry: str


class Depiction:
    """`form` is one of `NAMES`, or "own" for the function `draw`. `states` share one scale."""

    def __init__(self, subject: Subject | Header, states: np.ndarray, draw: Draw = None):
        self.layout, self.species, self.draw = subject.layout, subject.species, draw
        layout = self.layout
        flat = np.zeros(layout.size)
        example = layout.unflatten(flat) if layout.is_array else flat
        self.form = _usual_form(subject, example) if draw is None else _asked_form(draw, example)
        self.look = fields.LOOKS.get(self.form)
        self._cut = _cut(example.shape)
        self.caption = self._caption(example)
        one_complex_curve = self.form == "lines" and np.iscomplexobj(example) and example.ndim < 2
        self.curves = ("|x|", "Re x", "Im x") if one_complex_curve else ()
        if self.form != "own":
            self.low, self.high = map(float, self._limits([self.shown(x) for x in states]))

    def _caption(self, x: np.ndarray) -> str:
        """What the colour or the height stands for."""
        if self.look and self.look.components:
            return self.look.label + (" in the middle layer" if x.ndim == 4 else "")
        cut = (":" if isinstance(at, slice) else str(at) for at in self._cut)
        part = f"x[{', '.join(cut)}]" if x.ndim > 2 else "x"
        if self.look:
            return self.look.label + (f" of {part}" if x.ndim > 2 else "")
        return f"|{part}|" if np.iscomplexobj(x) and x.ndim > 1 else part

    def _limits(self, values: list[np.ndarray]) -> tuple[float, float]:
        values = values or [np.zeros((1, 1))]
        if self.look:
            self.longest = float(max(fields.length(cells).max() for cells in values)) or 1.0
            return self.look.limits(self.longest)
        if self.form == "particles":
            self.spacing = float(np.median([_spacing(x) for x in values])) or 1.0
            reach = max(np.linalg.norm(x, axis=1).max() for x in values) + 0.45 * self.spacing
            return -reach, reach
        low, high = min(x.min() for x in values), max(x.max() for x in values)
        if self.form == "bars":
            low, high = min(low, 0), max(high, 0)
        elif low < 0 < high and self.form == "image":
            low, high = min(low, -high), max(high, -low)
        return (low - 1, high + 1) if high - low <= 1e-9 * abs(high) else (low, high)

    @property
    def colour_map(self) -> Any:
        if self.look:
            return self.look.colour_map
        return "RdBu_r" if self.low == -self.high else "cividis"

    def shown(self, x: np.ndarray) -> Any:
        """What the picture needs of a flat state. An image or a field has axis 0 across."""
        if self.form == "own":
            return self.layout.state(x)
        if self.form == "bars":
            return x
        if self.layout.is_array:
            x = self.layout.unflatten(x)
        if self.look and self.look.components:
            return fields.cells_of(x)
        x = x[self._cut]
        if self.form == "particles":
            x = x - x.mean(axis=0)
            return x @ _OBLIQUE if x.shape[1] == 3 else x
        if self.form != "lines":
            return x
        if self.curves:
            return np.array([np.abs(x), x.real, x.imag]).reshape(3, -1)
        x = np.atleast_2d(np.abs(x) if np.iscomplexobj(x) else x)
        return x if len(x) <= x.shape[1] else x.T

    def species_numbers(self) -> list[int]:
        """For each particle, the number of its species in order of appearance."""
        kinds = list(dict.fromkeys(self.species))
        return [kinds.index(label) for label in self.species] or [0] * self.layout.shapes[0][0]


def depictions(header: Header, states: np.ndarray, draw: Draw) -> list[Depiction]:
    """One for each state. All share a scale, except that each cluster fills its own picture."""
    shared = Depiction(header, states, draw)
    if shared.form == "particles":  # or one long chain would shrink all the others
        return [Depiction(header, x[None], draw) for x in states]
    return [shared] * len(states)


def _cut(shape: tuple[int, ...]) -> tuple[int | slice, ...]:
    """The index that keeps the two longest axes."""
    cut: list[int | slice] = [slice(None)] * len(shape)
    for axis in np.argsort(shape, kind="stable")[:-2]:
        # A short axis holds components; a long one is space, cut through the middle.
        cut[axis] = 0 if shape[axis] <= _MOST_LINES else shape[axis] // 2
    return tuple(cut)


def _suits(form: str, x: np.ndarray) -> bool:
    look = fields.LOOKS.get(form)
    is_thin = x.ndim < 2 or sorted(x.shape)[-2] <= _MOST_LINES
    if form == "bars":
        return True
    if form == "lines":
        return is_thin
    if np.iscomplexobj(x):
        return look is not None and not look.components and not is_thin
    if look:
        cells = fields.cells_of(x)
        return cells is not None and cells.shape[-1] in look.components
    if form == "particles":
        return x.ndim == 2 and x.shape[1] in (2, 3)
    return x.ndim >= 2


def _usual_form(subject: Subject | Header, x: np.ndarray) -> str:
    if subject.state == "particles" and _suits("particles", x):
        return "particles"
    if subject.state != "grid" and subject.layout.size <= _MOST_BARS:
        return "bars"
    # Nothing in the numbers tells (Q11, Q12) from a vector, but a quarter turn negates only those.
    named = any(word in subject.name.lower() for word in ("nematic", "gennes"))
    nematic = named or str(Turn(components=-1)) in subject.symmetry
    preferred = ["lines", "complex", "spins", "director" if nematic else "vectors", "image"]
    return next(form for form in preferred if _suits(form, x))


def _asked_form(draw: Any, x: np.ndarray) -> str:
    if callable(draw):
        _require_two_parameters(draw)
        return "own"
    suitable = ", ".join(repr(name) for name in NAMES if _suits(name, x))
    remedy = f"give a function draw(ax, x), or a picture that suits these states: {suitable}."
    if not isinstance(draw, str):
        raise TypeError(f"draw must be a function or a name, not {type(draw).__name__}; {remedy}")
    if draw not in NAMES:
        raise ValueError(f"draw={draw!r} names no picture; {remedy}")
    if not _suits(draw, x):
        kind = "complex" if np.iscomplexobj(x) else "real"
        raise ValueError(f"draw={draw!r} cannot show a {kind} state of shape {x.shape}; {remedy}")
    return draw


def _require_two_parameters(draw: Callable) -> None:
    try:
        signature = inspect.signature(draw)
    except (TypeError, ValueError):
        return
    try:
        signature.bind("ax", "x")
    except TypeError:
        raise TypeError(
            f"draw is called as draw(ax, x) but takes {signature}; take the axes and one state."
        ) from None


def _distances(x: np.ndarray) -> np.ndarray:
    return np.linalg.norm(x[:, None] - x, axis=-1) + np.diag(np.full(len(x), np.inf))


def _spacing(x: np.ndarray) -> float:
    return float(np.median(_distances(x).min(axis=1))) if len(x) > 1 else 0.0


def bonds(x: np.ndarray) -> np.ndarray:
    """The pairs of particles that are about as close as nearest neighbours."""
    return np.argwhere(np.triu(_distances(x) <= 1.2 * _spacing(x)))
