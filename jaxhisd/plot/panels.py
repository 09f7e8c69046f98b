"""The states themselves: one in a panel, and a gallery of them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jaxhisd.landscape.graph import Landscape, Point
from jaxhisd.plot import canvas, style
from jaxhisd.plot.depiction import Depiction, bonds
from jaxhisd.plot.inputs import checked_landscape, coordinate_names, states_of
from jaxhisd.systems.arguments import whole_number

Show = Callable[[np.ndarray], None]


def gallery(
    landscape: Landscape, *, index: int | None = None, max_points: int = 24, axes: Any = None
) -> np.ndarray:
    """A panel for each point's state, by index and then by energy.

    Grids are curves or images, particles are balls and sticks, and anything else is bars.
    Panels share one scale, except that each cluster fills its own.

    Args:
        index: Show only the points of this index.
        max_points: If there are more, show the lowest few of each index.
        axes: Ordinary 2-D axes, at least one for each point. Spare ones are switched off.

    Returns:
        The axes used, as a flat array.

    >>> land = hs.explore(hs.models.butterfly(), [0.1, 0.1])
    >>> len(hs.plot.gallery(land, index=0))
    4
    """
    header = checked_landscape(landscape)._contents.header
    points, total = _chosen(landscape, index, whole_number(max_points, "max_points", 1))
    states = states_of(landscape)[[point.id for point in points]]
    depiction = Depiction(header.layout, header.state, states, header.species)
    own, count = axes is None, max(len(points), 1)
    if own:
        columns = min(count, math.ceil(math.sqrt(1.4 * count)))
        rows = math.ceil(count / columns)
        figure = canvas.new_figure((max(2.2 * columns + 0.9, 5.0), 2.3 * rows + 0.5))
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
        part = f": {len(points)} of {total} points" if len(points) < total else ""
        figure.suptitle(canvas.shorten(landscape.name, 30) + part, **canvas.LITERAL)
    axes = [canvas.prepare(ax) for ax in np.ravel(np.array(axes, object))]
    if len(axes) < count:
        raise ValueError(
            f"There are {len(axes)} axes for {count} points; give more, or lower max_points."
        )
    for spare in axes[count:]:
        spare.set_axis_off()
    axes = axes[:count]
    if not points:
        canvas.annotate(axes[0], "", "component", "x")
        canvas.note(axes[0], "No points were found.")
        return np.array(axes, object)

    for ax, point, x in zip(axes, points, states, strict=True):
        if depiction.form == "particles":  # or one long chain would shrink all the others
            depiction = Depiction(header.layout, header.state, x[None], header.species)
        panel(ax, depiction, style.colour(point.index))(x)
        energy = "" if math.isnan(point.energy) else f"\nE = {point.energy:.7g}"
        ax.set_title(f"point {point.id}, index {point.index}{energy}", fontsize="small")
        for spine in ax.spines.values():
            spine.set(color=style.colour(point.index), linewidth=2)
    explain(axes, depiction, axes[columns - 1] if own else axes[-1])
    return np.array(axes, object)


def _chosen(landscape: Landscape, index: int | None, most: int) -> tuple[list[Point], int]:
    counts = landscape.counts()
    if index is not None and whole_number(index, "index", 0) not in counts:
        raise ValueError(f"No point has index {index}; choose one of {list(counts)}, or None.")
    layers = [
        sorted((p for p in landscape.points if p.index == k), key=lambda p: np.nan_to_num(p.energy))
        for k in counts
        if index in (None, k)
    ]
    turns = sorted((rank, k) for k, layer in enumerate(layers) for rank in range(len(layer)))
    return [layers[k][rank] for k, rank in sorted(t[::-1] for t in turns[:most])], len(turns)


def panel(ax: Axes, depiction: Depiction, colour: str) -> Show:
    """Set up the axes, and return the function that shows a flat state in them."""
    ax.tick_params(labelsize="small")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axis.label.set_fontsize("small")
    draw = {"particles": _particles, "image": _image, "lines": _lines, "bars": _bars}
    show = draw[depiction.form](ax, depiction, colour)
    return lambda x: show(depiction.shown(x))


def explain(axes: list[Axes], depiction: Depiction, beside: Axes) -> None:
    """The colour bar or the key to the species, once for all panels."""
    if depiction.form == "image":
        bar = beside.inset_axes((1.06, 0, 0.06, 1))
        beside.figure.colorbar(axes[0].images[-1], cax=bar, label=depiction.caption)
        bar.tick_params(labelsize="small")
    elif depiction.form == "particles" and len(set(depiction.species)) > 1:
        kinds = list(dict.fromkeys(depiction.species))[: len(style.TINTS)]
        look: dict[str, Any] = {"marker": "o", "linestyle": "", "markeredgecolor": style.INK}
        key = beside.legend(
            [Line2D([], [], color=tint, **look) for tint in style.TINTS[: len(kinds)]],
            ["?"] * len(kinds), loc="upper left", bbox_to_anchor=(1, 1), frameon=False,
            fontsize="small",
        )  # fmt: skip
        # Set afterwards, because a legend skips a label that starts with an underscore.
        for text, kind in zip(key.get_texts(), kinds, strict=True):
            text.set(text=canvas.shorten(kind, 12), **canvas.LITERAL)


def _particles(ax: Axes, depiction: Depiction, colour: str) -> Show:
    tints = np.take(style.TINTS, depiction.species_numbers(), mode="wrap")
    sticks = LineCollection([], colors=style.GREY, linewidths=1.5, zorder=1)
    balls = EllipseCollection(
        [], [], 0, units="xy", offsets=np.empty((0, 2)), offset_transform=ax.transData,
        edgecolors=style.INK, linewidths=0.6, zorder=2,
    )  # fmt: skip
    ax.add_collection(sticks, autolim=False)
    ax.add_collection(balls, autolim=False)
    limits = depiction.low, depiction.high
    across, up = ("x", "y") if depiction.layout.shapes[0][1] == 2 else ("view x", "view y")
    ax.set(xlim=limits, ylim=limits, aspect="equal", xlabel=across, ylabel=up)

    def show(x: np.ndarray) -> None:
        depth = x[:, 2] if x.shape[1] == 3 else np.zeros(len(x))
        order = np.argsort(depth, kind="stable")
        widths = 0.42 * depiction.spacing * (1 + 0.35 * depth[order] / depiction.high)
        balls.set(offsets=x[order, :2], widths=widths, heights=widths, facecolor=tints[order])
        sticks.set_segments(list(x[bonds(x), :2]))

    return show


def _image(ax: Axes, depiction: Depiction, colour: str) -> Show:
    first = depiction.shown(np.zeros(depiction.layout.size))
    oblong = max(first.shape) > 2 * min(first.shape)
    image = ax.imshow(
        first.T, origin="lower", cmap=depiction.colour_map, vmin=depiction.low, vmax=depiction.high,
        interpolation="nearest", aspect="auto" if oblong else "equal",
    )  # fmt: skip
    ax.set(xlabel="cell i", ylabel="cell j")
    ax.locator_params(integer=True)
    return lambda x: image.set_data(x.T)


def _lines(ax: Axes, depiction: Depiction, colour: str) -> Show:
    first = depiction.shown(np.zeros(depiction.layout.size))
    lines = [
        ax.plot(row, color=colour, linestyle=dashes)[0]
        for row, dashes in zip(first, ("solid", "dashed", "dotted"), strict=False)
    ]
    ax.set(xlabel="entry", ylabel=depiction.caption, ylim=_padded(depiction))

    def show(x: np.ndarray) -> None:
        for line, row in zip(lines, x, strict=True):
            line.set_ydata(row)

    return show


def _bars(ax: Axes, depiction: Depiction, colour: str) -> Show:
    layout = depiction.layout
    bars = ax.bar(range(layout.size), 0.0, color=colour)
    ax.axhline(0, color=style.INK, linewidth=0.6)
    ax.set(xlabel="component", ylabel="x", ylim=_padded(depiction))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    if not layout.is_array and layout.size <= 8:
        names = [canvas.shorten(name[1:].lstrip("."), 10) for name in coordinate_names(layout)]
        ax.set_xticks(range(layout.size), names, rotation=90, **canvas.LITERAL)

    def show(x: np.ndarray) -> None:
        for bar, value in zip(bars, x, strict=True):
            bar.set_height(value)

    return show


def _padded(depiction: Depiction) -> tuple[float, float]:
    pad = 0.06 * (depiction.high - depiction.low)
    return depiction.low - pad, depiction.high + pad
