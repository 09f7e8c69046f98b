"""The bifurcation diagram."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxhisd.continuation.cycles.branch import CycleBranch
from jaxhisd.continuation.diagram import Branch, Diagram
from jaxhisd.continuation.records import STEADY_KINDS
from jaxhisd.plot import canvas, style
from jaxhisd.problem.networks import unknowns_of

_EVENTS = {
    "fold": ("o", "fold"),
    "branch": ("s", "branch point"),
    "hopf": ("*", "Hopf point"),
    "cycle fold": ("D", "fold of cycles"),
    "cycle branch": ("P", "branch point of cycles"),
    "period doubling": ("v", "period doubling"),
    "torus": ("h", "torus point"),
    "cusp": ("^", "cusp"),
    "bogdanov-takens": ("X", "Bogdanov-Takens point"),
}
_FEW = 3  # unknowns, up to which a field is shown by its first


def bifurcation(
    diagram: Diagram,
    y: Callable[[Any], Any] | None = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The branches against the parameter, coloured by index. Unstable stretches are dashed.

    Cycles are shown by their least and greatest values, as thin lines with dots.

    Args:
        y: A function from x to the number to draw. By default the energy; without one, the first
            of up to three unknowns, or else the root mean square of x.
        label: For that axis.

    >>> diagram = hs.follow(hs.Field(lambda x, p: p + x - x**3), [0.0], over=(-1, 1))
    >>> hs.plot.bifurcation(diagram, lambda x: x[0] ** 2, label="x²").get_ylabel()
    'x²'
    """
    if not isinstance(diagram, Diagram):
        raise TypeError(
            f"diagram must be the result of hs.follow, not {type(diagram).__name__}. For that of "
            "hs.follow_event, use hs.plot.phase_diagram."
        )
    if not (y is None or callable(y)):
        raise TypeError("y must be a function of x, such as lambda x: x[0], or None.")
    height, name = _height(diagram, y)
    lines = [_line(branch, height) for branch in diagram.branches]
    ax = canvas.prepare(ax)
    if not lines:
        canvas.note(ax, "no branch was found")
    stretches = [
        one for b, xy in zip(diagram.branches, lines, strict=True) for one in _split(b, xy)
    ]
    for index, xy in sorted(stretches, key=lambda stretch: stretch[0]):
        dashes = "dashed" if index else "solid"
        ax.plot(*xy.T, color=style.colour(index), linestyle=dashes, label=f"index {index}")
    steady = [event for event in diagram.events if event.kind in STEADY_KINDS]
    marks = [(event.kind, event.parameter, height(event.x, event.energy)) for event in steady]
    mark_events(ax, marks + _draw_cycles(ax, diagram, height))
    canvas.annotate(ax, diagram.name, diagram.parameter, name if label is None else label)
    canvas.legend(ax)
    return ax


def mark_events(ax: Axes, marks: list[tuple[str, float, float]]) -> None:
    """Each is a kind and its place."""
    look: dict[str, Any] = {"facecolors": "white", "edgecolors": style.INK, "zorder": 4}
    for kind, (marker, words) in _EVENTS.items():
        if places := [place for own, *place in marks if own == kind]:
            size = {"*": 90, "X": 50, "P": 50}.get(marker, 24)
            x, y = np.transpose(places)
            ax.scatter(x, y, size, marker=marker, label=words, **look)


def _draw_cycles(ax: Axes, diagram: Diagram, height: Callable) -> list[tuple[str, float, float]]:
    """The least and the greatest height on each orbit. Returns the places of their events."""
    marks = []
    for branch in diagram.cycles:
        heights = np.array([[height(x, np.nan) for x in _rows(one)] for one in _rows(branch.x)])
        events = [e for e in diagram.events if e.kind not in STEADY_KINDS and e.branch == branch.id]
        for extreme in heights.min(axis=1), heights.max(axis=1):
            for index, xy in _split(branch, np.column_stack([branch.parameter, extreme])):
                line = Line2D(
                    xy[:, 0], xy[:, 1], color=style.colour(index), linewidth=0.8, marker="."
                )
                line.set(linestyle="--" if index else "-", ms=4, label=f"cycles, index {index}")
                # Orbits that grow without bound must not set the scale.
                (ax.add_artist if "infinity" in branch.ends else ax.add_line)(line)
            for event in events:
                periods = np.abs(branch.period * event.frequency / (2 * np.pi) - 1)
                row = np.argmin(np.abs(branch.parameter - event.parameter) + periods)
                marks.append((event.kind, event.parameter, extreme[row]))
    ax.autoscale_view()
    return marks


def _height(diagram: Diagram, y: Callable | None) -> tuple[Callable[[Any, float], float], str]:
    """A function of x and its energy, and its name."""
    layout = diagram._sheet.header.layout

    def given(x: Any, _: float) -> float:
        value = np.asarray(y(x))  # type: ignore[misc]
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise ValueError(f"y must return one real number, not {value.dtype} of {value.shape}.")
        return float(value.item())

    if y is not None:
        return given, getattr(y, "__name__", "y").replace("<lambda>", "y")
    if any(np.isfinite(branch.energy).any() for branch in diagram.branches):
        return lambda _, energy: energy, "energy"
    if layout.size <= _FEW:
        return lambda x, _: float(layout.flatten(x)[0]), "x" if layout.size == 1 else "x1"
    return lambda x, _: float(np.mean(layout.flatten(x) ** 2) ** 0.5), "root mean square of x"


def _rows(states: Any) -> list:
    """Along their leading axis."""
    leaves, tree = jax.tree.flatten(unknowns_of(states))
    return [jax.tree.unflatten(tree, row) for row in zip(*leaves, strict=True)]


def _line(branch: Branch, height: Callable[[Any, float], float]) -> np.ndarray:
    heights = [height(x, e) for x, e in zip(_rows(branch.x), branch.energy, strict=True)]
    return np.column_stack([branch.parameter, heights])


def _split(branch: Branch | CycleBranch, xy: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """The stretches of one index. An event has the lower of those beside it."""
    stretches, start = [], 0
    for index, steps in itertools.groupby(np.maximum(branch.index[:-1], branch.index[1:])):
        stop = start + len(list(steps))
        stretches.append((int(index), xy[start : stop + 1]))
        start = stop
    return stretches
