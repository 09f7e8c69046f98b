"""The bifurcation diagram."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxhisd.continuation.diagram import Branch, Diagram
from jaxhisd.plot import canvas, style
from jaxhisd.problem.networks import unknowns_of

_EVENTS = {"fold": ("o", "fold"), "branch": ("s", "branch point"), "hopf": ("*", "Hopf point")}
_FEW = 3  # unknowns, up to which a field is shown by its first


def bifurcation(
    diagram: Diagram,
    y: Callable[[Any], Any] | None = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The branches against the parameter, coloured by index. Unstable stretches are dashed.

    Args:
        y: A function from x to the number to draw. By default the energy; without one, the first
            of up to three unknowns, or else the root mean square of x.
        label: For that axis.

    >>> diagram = hs.follow(hs.Field(lambda x, p: p + x - x**3), [0.0], over=(-1, 1))
    >>> hs.plot.bifurcation(diagram, lambda x: x[0] ** 2, label="x²").get_ylabel()
    'x²'
    """
    if not isinstance(diagram, Diagram):
        raise TypeError(f"diagram must be the result of hs.follow, not {type(diagram).__name__}.")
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
    for kind, (marker, words) in _EVENTS.items():
        if marks := [
            (e.parameter, height(e.x, e.energy)) for e in diagram.events if e.kind == kind
        ]:
            size = 90 if marker == "*" else 24
            look: dict[str, Any] = {"facecolors": "white", "edgecolors": style.INK, "zorder": 4}
            p, heights = np.transpose(marks)
            ax.scatter(p, heights, size, marker=marker, label=words, **look)
    canvas.annotate(ax, diagram.name, diagram.parameter, name if label is None else label)
    canvas.legend(ax)
    return ax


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


def _line(branch: Branch, height: Callable[[Any, float], float]) -> np.ndarray:
    leaves, tree = jax.tree.flatten(unknowns_of(branch.x))
    states = (jax.tree.unflatten(tree, row) for row in zip(*leaves, strict=True))
    heights = [height(x, energy) for x, energy in zip(states, branch.energy, strict=True)]
    return np.column_stack([branch.parameter, heights])


def _split(branch: Branch, xy: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """The stretches of one index. An event has the lower of those beside it."""
    stretches, start = [], 0
    for index, steps in itertools.groupby(np.maximum(branch.index[:-1], branch.index[1:])):
        stop = start + len(list(steps))
        stretches.append((int(index), xy[start : stop + 1]))
        start = stop
    return stretches
