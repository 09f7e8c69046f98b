"""A gallery of the states themselves."""

import math
from typing import Any

import numpy as np

from jaxhisd.landscape.graph import Landscape
from jaxhisd.plot import canvas, style
from jaxhisd.plot.depiction import Draw, depictions
from jaxhisd.plot.inputs import checked_landscape, lowest_of_each_index, states_of
from jaxhisd.plot.pictures import explain, panel
from jaxhisd.problem.arguments import whole_number


def gallery(
    landscape: Landscape,
    *,
    index: int | None = None,
    max_points: int = 24,
    axes: Any = None,
    draw: Draw = None,
) -> np.ndarray:
    """A panel for each point's state, by index and then by energy.

    Panels share one scale, except that each cluster fills its own.

    Args:
        index: Show only the points of this index.
        max_points: If there are more, show the lowest few of each index.
        axes: Ordinary 2-D axes, at least one for each point. Spare ones are switched off.
        draw: A function `draw(ax, x)` that draws one state, or a ready picture: "complex",
            "density", "phase", "director", "vectors", "spins", "image", "lines", "particles" or
            "bars". By default it is chosen from the state.

    Returns:
        The axes used, as a flat array.

    >>> land = hs.explore(hs.models.butterfly(), [0.1, 0.1])
    >>> len(hs.plot.gallery(land, index=0))
    4
    """
    header = checked_landscape(landscape)._contents.header
    counts = landscape.counts()
    if index is not None and whole_number(index, "index", 0) not in counts:
        raise ValueError(f"No point has index {index}; choose one of {list(counts)}, or None.")
    wanted = [point for point in landscape.points if index in (None, point.index)]
    points, total = lowest_of_each_index(wanted, max_points), len(wanted)
    states = states_of(landscape)[[point.id for point in points]]
    pictures = depictions(header, states, draw)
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

    for ax, point, x, depiction in zip(axes, points, states, pictures, strict=True):
        panel(ax, depiction, style.colour(point.index))(x)
        energy = "" if math.isnan(point.energy) else f"\nE = {point.energy:.7g}"
        ax.set_title(f"point {point.id}, index {point.index}{energy}", fontsize="small")
        for spine in ax.spines.values():
            spine.set(color=style.colour(point.index), linewidth=2)
    explain(axes[0], pictures[0], axes[columns - 1] if own else axes[-1])
    return np.array(axes, object)
