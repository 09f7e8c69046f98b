"""Where a path of least action gathers its action."""

import numpy as np
from matplotlib.axes import Axes

from jaxhisd.paths.action.result import ActionPath
from jaxhisd.plot import canvas, style


def action(path: ActionPath, *, ax: Axes | None = None) -> Axes:
    """The action that a path of `least_action` has gathered, against its length.

    The curve rises where the noise works, and is flat where the path follows the flow.
    `surface(system, paths=path)` draws the path itself.

    >>> path = hs.least_action(lambda x: (x[0] ** 2 - 1) ** 2, [-1.0], [1.0])
    >>> hs.plot.action(path).get_ylabel()
    'action so far'
    """
    if not isinstance(path, ActionPath):
        raise TypeError(f"path must come from hs.least_action, not be {type(path).__name__}.")
    xy = np.column_stack([path.arclength, path.accumulated])
    ax = canvas.prepare(ax, (7.0, 4.2))
    ax.plot(*xy.T, color=style.INK, linestyle="solid" if path.success else "dashed")
    ax.scatter(xy[[0, -1], 0], xy[[0, -1], 1], color=style.INK, s=25)
    outcome = f"action {path.action:.5g}" if path.success else "not converged"
    canvas.annotate(
        ax, f"{canvas.shorten(path.name, 30)}: {outcome}", "arc length", "action so far"
    )
    ax.margins(0.06, 0.12)
    return ax
