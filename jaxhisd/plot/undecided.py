"""The regions that a proof has left open."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from jaxhisd.landscape.storage.records import Region
from jaxhisd.plot.plane import Plane

_COLOUR = "#c1121f"
_MOST_MARKS = 500  # of one region in a projection
_SPECK = 0.01  # of the axes: a smaller region gets a cross


def draw(ax: Axes, regions: Sequence[Region], plane: Plane) -> None:
    """Call it once the limits of the axes are set."""
    for region in regions:
        boxes = region.boxes
        style: dict[str, Any] = {"color": _COLOUR, "label": f"undecided: {region.cause}"}
        if not plane.direct:  # the image of a box is no box
            middles = boxes[:: 1 + len(boxes) // _MOST_MARKS].mean(axis=1)
            ax.plot(*plane(middles).T, "x", markersize=4, zorder=2.5, **style)
            continue
        transform, extent = ax.transData, np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
        if boxes.shape[2] == 1:  # a band over the whole height
            boxes = np.dstack([boxes, np.broadcast_to([0, 1], boxes.shape[:2])])
            transform = ax.get_xaxis_transform()
        elif np.all(np.ptp(boxes, axis=(0, 1)) < _SPECK * np.abs(extent)):
            ax.plot(*boxes.mean(axis=(0, 1)), "x", markersize=13, zorder=2.5, **style)
            continue
        corners = np.stack([boxes[:, [0, 1, 1, 0], 0], boxes[:, [0, 0, 1, 1], 1]], axis=-1)
        patches = PolyCollection(list(corners), linewidth=1.5, alpha=0.45, zorder=2.5, **style)
        patches.set_transform(transform)
        ax.add_collection(patches, autolim=False)
