"""What the figures have in common: axes, markers, legends and labels that keep apart."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox, TransformedBbox

from jaxhisd.plot import style

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_LABELS = 60
_AROUND = ((1, 1), (-1, 1), (1, -1), (-1, -1))
BESIDE = ((1, 0), (-1, 0), *_AROUND)


def new_figure(size: tuple[float, float]) -> Figure:
    # Importing pyplot picks a backend, which the report and callers with axes can do without.
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def prepare(ax: Axes | None, size: tuple[float, float] = (7.0, 5.0)) -> Axes:
    if ax is None:
        return new_figure(size).add_subplot()
    if not isinstance(ax, Axes) or ax.name != "rectilinear":
        raise TypeError(
            f"ax must be one ordinary matplotlib Axes, not {type(ax).__name__}; "
            "take it from plt.subplots(), or leave it out."
        )
    return ax


def shorten(text: str, most: int) -> str:
    """One printable line."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return text if len(text) <= most else text[: most - 1] + "…"


def annotate(ax: Axes, title: str, x: str, y: str) -> None:
    ax.set_title(shorten(title, 56), fontsize="medium", **LITERAL)
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)


def note(ax: Axes, text: str) -> None:
    """Say why the axes are empty."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=style.GREY)
    ax.set(xticks=[], yticks=[])


def legend(ax: Axes, title: str | None = None) -> None:
    """To the right of the axes, where it hides nothing."""
    pairs = dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True))
    if not pairs:
        return
    box = ax.legend(
        list(pairs.values()), list(pairs), title=title, loc="upper left", bbox_to_anchor=(1.01, 1),
        borderaxespad=0, frameon=False, fontsize="small", title_fontsize="small",
        ncols=1 + (len(pairs) - 1) // 20,
    )  # fmt: skip
    for text in box.get_texts():
        text.update(LITERAL)


def mark(ax: Axes, xy: np.ndarray, indices: Sequence[int], size: float = 8.0) -> None:
    """Stationary points, in the colour and shape of their index. `size` is in points."""
    x, y = xy.T
    # A little wider than the axes, since a torus has points on its very edge.
    frame = TransformedBbox(Bbox([[-0.02, -0.02], [1.02, 1.02]]), ax.transAxes)
    for index in sorted(set(indices)):
        corners = style.shape(index)
        points = ax.scatter(
            x[np.equal(indices, index)],
            y[np.equal(indices, index)],
            s=(size * np.abs(corners).max()) ** 2,  # matplotlib scales a marker to its box
            marker=Path(np.vstack([corners, corners[:1]]), closed=True),  # type: ignore[arg-type]
            facecolors=style.colour(index),
            edgecolors=style.INK,
            linewidths=size / 16,
            label=f"index {index}",
            zorder=4 + 0.5 / (1 + index),
        )
        points.set_clip_box(frame)


def name_points(
    ax: Axes, xy: np.ndarray, names: Sequence[Any], places: Sequence[tuple[int, int]] = _AROUND
) -> None:
    """Label points, unless there are too many to read. `places` are the directions to try."""
    if len(names) > _MOST_LABELS:
        return
    halo = [withStroke(linewidth=2, foreground="white", alpha=0.8)]
    labels = [
        ax.annotate(
            str(name), tuple(at), (0, 0), textcoords="offset points", fontsize="small",
            color=style.INK, zorder=5, in_layout=False, path_effects=halo, **LITERAL,
        )
        for at, name in zip(xy, names, strict=True)
    ]  # fmt: skip
    ax.add_artist(_Placer(ax, labels, places))


class _Placer(Artist):
    """Moves each label to a free place, or hides it. Only at drawing time is the scale known."""

    def __init__(self, ax: Axes, labels: list[Annotation], places: Sequence[tuple[int, int]]):
        super().__init__()
        self._ax, self._labels, self._places = ax, labels, places
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        frame, radius = self._ax.bbox, renderer.points_to_pixels(3.5)
        centres = [self._ax.transData.transform(label.xy) for label in self._labels]
        taken = [Bbox([centre - radius, centre + radius]) for centre in centres]
        for label in self._labels:
            label.set_visible(True)
            for right, up in self._places:
                gap = 4.5 if right and up else 7
                label.set_position((gap * right, gap * up))
                label.set(ha=("center", "left", "right")[right], va=("center", "bottom", "top")[up])
                box = label.get_window_extent(renderer)
                inside = frame.contains(*box.min) and frame.contains(*box.max)
                if inside and not box.count_overlaps(taken):
                    taken.append(box.padded(radius / 3))
                    break
            else:
                label.set_visible(False)
