"""The disconnectivity graph: at which energy the basins of the minima merge."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxhisd.landscape.graph import Landscape
from jaxhisd.plot import canvas, style
from jaxhisd.plot.inputs import checked_landscape


@dataclass(eq=False)
class _Basin:
    energy: float  # of the minimum, or of the saddle at which the parts merge
    floor: float  # of its lowest minimum
    minima: list[int]  # from left to right
    parts: tuple["_Basin", ...] = ()
    x: float = 0.0


def disconnectivity(landscape: Landscape, *, ax: Axes | None = None) -> Axes:
    """A tree whose leaves are the minima. Branches join at the lowest saddle that links them.

    Heights are exact, not binned. Groups that no known saddle links end in dotted stems.

    >>> land = hs.explore(hs.models.butterfly(), [0.1, 0.1])
    >>> hs.plot.disconnectivity(land).get_ylabel()
    'energy'
    """
    points = checked_landscape(landscape).points
    if landscape._contents.header.kind == "field" or any(math.isnan(p.energy) for p in points):
        raise ValueError(
            "A disconnectivity graph needs energies, and this landscape has none; "
            "use plot.graph instead."
        )
    ax = canvas.prepare(ax)
    canvas.annotate(ax, landscape.name, "minima", "energy")
    leaves, merges, roots = _merge(landscape)
    if not leaves:
        canvas.note(ax, "No minima were found.")
        return ax

    order = [number for root in roots for number in root.minima]
    for x, number in enumerate(order):
        leaves[number].x = x
    branches = []
    for basin in merges:
        left, right = basin.parts
        basin.x = (left.x + right.x) / 2
        top = [(left.x, basin.energy), (right.x, basin.energy)]
        branches.append([(left.x, left.energy), *top, (right.x, right.energy)])
    size = float(np.clip(50 / math.sqrt(len(order)), 2, 8))
    ax.add_collection(LineCollection(branches, colors=style.INK, linewidths=size / 7, gid="merges"))

    low, high = roots[0].floor, max(root.energy for root in roots)
    span = (high - low) or 1.0
    stems = [[(root.x, root.energy), (root.x, high + 0.08 * span)] for root in roots]
    dots = "dotted" if len(roots) > 1 else "solid"
    ax.add_collection(
        LineCollection(stems, colors=style.INK, linewidths=size / 7, linestyles=dots, gid="stems")
    )
    xy = np.array([(basin.x, basin.energy) for basin in [*leaves.values(), *merges]])
    canvas.mark(ax, xy, [0] * len(leaves) + [1] * len(merges), size)
    canvas.name_points(ax, xy[: len(leaves)], list(leaves), [(0, -1)])
    ax.set(xlim=(-0.7, len(order) - 0.3), ylim=(low - 0.1 * span, high + 0.08 * span), xticks=[])
    canvas.legend(ax)
    return ax


def _merge(landscape: Landscape) -> tuple[dict[int, _Basin], list[_Basin], list[_Basin]]:
    """Kruskal's algorithm: the minima by id, the merges in rising order, and the unmerged rest."""
    points = landscape.points
    leaves = {p.id: _Basin(p.energy, p.energy, [p.id]) for p in points if p.index == 0}
    below = defaultdict(list)
    for edge in landscape.edges:
        if points[edge.source].index == 1 and edge.target in leaves:
            below[edge.source].append(edge.target)
    owner, merges = dict(leaves), []
    for saddle in sorted(below, key=lambda number: points[number].energy):
        first, *others = below[saddle]
        for other in others:
            if owner[first] is owner[other]:
                continue
            left, right = sorted((owner[first], owner[other]), key=lambda basin: basin.floor)
            basin = _Basin(
                points[saddle].energy, left.floor, left.minima + right.minima, (left, right)
            )
            owner.update(dict.fromkeys(basin.minima, basin))
            merges.append(basin)
    return leaves, merges, sorted(dict.fromkeys(owner.values()), key=lambda basin: basin.floor)
