"""The landscape as a graph, in one layer for each index."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxhisd.landscape.graph import Landscape
from jaxhisd.plot import canvas, style
from jaxhisd.plot.inputs import checked_landscape

_ONE_ROW = 40  # points; a fuller layer is staggered over several rows


def graph(landscape: Landscape, *, ax: Axes | None = None) -> Axes:
    """The points in layers by index, and the edges: solid for a flow, dashed for a search.

    In a large graph the searches are faint instead of dashed, and ids are left out.

    >>> land = hs.explore(hs.models.butterfly(), [0.1, 0.1])
    >>> [label.get_text() for label in hs.plot.graph(land).get_yticklabels()]
    ['0', '1', '2']
    """
    points, counts = checked_landscape(landscape).points, landscape.counts()
    widest = max(counts.values(), default=1)
    ax = canvas.prepare(ax, (7.0, 5.0) if widest <= 20 and len(counts) <= 8 else (11.0, 7.5))
    canvas.annotate(ax, landscape.name, "points, placed near their neighbours", "index")
    if not points:
        canvas.note(ax, "No points were found.")
        return ax

    xy = arrange(landscape)
    xy[:, 1] += np.searchsorted(list(counts), [point.index for point in points])
    handles = []
    for kind in ("flow", "search"):
        pairs = sorted({(e.source, e.target) for e in landscape.edges if e.kind == kind})
        if not pairs:
            continue
        few = len(pairs) <= 150
        dashes = "dashed" if kind == "search" and few else "solid"
        colour = style.INK if kind == "flow" else style.GREY
        fade = min(1.0, (60 / len(pairs)) ** 0.4)
        lines = LineCollection(
            list(xy[pairs,]), colors=colour, linestyles=dashes, linewidths=0.3 + 0.7 * fade,
            alpha=fade, gid=kind,
        )  # fmt: skip
        ax.add_collection(lines)
        # The lines themselves may be too faint to serve in the legend.
        handles += ax.plot([], [], color=colour, linestyle=dashes, linewidth=1, label=kind)
    indices = np.array([point.index for point in points])
    for index, count in counts.items():
        size = float(np.clip(60 / math.sqrt(count), 2, 9))
        canvas.mark(ax, xy[indices == index], [index] * count, size)
    canvas.name_points(ax, xy, [point.id for point in points], canvas.BESIDE)

    every = 1 + len(counts) // 24
    ax.set_yticks(range(0, len(counts), every), [str(index) for index in counts][::every])
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.5, len(counts) - 0.5), xticks=[])
    totals = ax.secondary_yaxis("right")
    totals.set_yticks(range(0, len(counts), every), [str(n) for n in counts.values()][::every])
    totals.set_ylabel("number of points")
    if handles:
        ax.legend(handles=handles, loc="upper right", fontsize="small", ncols=2, frameon=False)
        ax.set_ylim(top=len(counts) - 0.5 + 0.04 * len(counts))
    return ax


def arrange(landscape: Landscape) -> np.ndarray:
    """Each point's place across, in (0, 1), and its offset from its layer, within ±0.3."""
    index = np.array([point.index for point in landscape.points], int)
    energy = np.nan_to_num([point.energy for point in landscape.points])
    ends = np.array([(e.source, e.target) for e in landscape.edges], int).reshape(-1, 2)
    here, there = np.concatenate([ends, ends[:, ::-1]]).T
    degree = np.bincount(here, minlength=len(index))
    layers = [np.flatnonzero(index == k) for k in np.unique(index)]
    x, offset = np.zeros(len(index)), np.zeros(len(index))

    def spread(layer: np.ndarray, key: np.ndarray) -> None:
        n, rank = len(layer), np.arange(len(layer))
        rows = 1 if n <= _ONE_ROW else math.ceil(math.sqrt(n / 20))
        order = layer[np.argsort(key[layer], kind="stable")]
        x[order] = (rank + 0.5) / n
        offset[order] = (rank % rows - (rows - 1) / 2) * min(0.14, 0.6 / rows)

    for layer in layers:
        spread(layer, energy)
    # Sugiyama's barycentre sweeps, up and down: each point moves to the mean of its neighbours.
    for layer in (layers + layers[::-1]) * 4:
        pull = np.bincount(here, x[there], len(index))
        spread(layer, (pull + 0.01 * x) / (degree + 0.01))
    return np.column_stack([x, offset])
