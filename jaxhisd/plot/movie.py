"""A path in motion."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from jaxhisd.dynamics.simulate import Path
from jaxhisd.landscape.running.connections import Connection
from jaxhisd.paths.transition import Transition
from jaxhisd.plot import canvas, style
from jaxhisd.plot.depiction import Depiction, Draw, Subject
from jaxhisd.plot.inputs import read_path, state_kind
from jaxhisd.plot.pictures import explain, panel
from jaxhisd.plot.terrain import Scene
from jaxhisd.problem.arguments import whole_number
from jaxhisd.problem.binding import as_system
from jaxhisd.search.results import Saddle


def animate(
    system: Any,
    path: Any,
    *,
    bounds: Any = None,
    args: Any = None,
    max_frames: int = 100,
    ax: Axes | None = None,
    draw: Draw = None,
) -> FuncAnimation:
    """One path as a matplotlib animation: keep it in a variable, then show or save it.

    With one or two unknowns a dot moves over the surface; otherwise, or given `draw`, the state
    itself changes, drawn as in `gallery`. `path`, `bounds` and `args` are as for `surface`. A
    longer path is thinned to `max_frames`, keeping both ends.

    >>> path = hs.simulate(hs.models.eckhardt(), [1.5, 1.2], 1, dt=0.25, t_end=0.5)
    >>> hs.plot.animate(hs.models.eckhardt(), path).save("path.gif", writer="pillow")
    """
    system = as_system(system)
    layout, tracks = read_path(path, None)
    if len(tracks) != 1:
        raise ValueError(f"path is a batch of {len(tracks)}; pass the states of one, as x[i].")
    [track] = tracks
    if not len(track):
        raise ValueError("path has no finite state; check how it was computed.")
    count = min(len(track), whole_number(max_frames, "max_frames", 2))
    frames = np.linspace(0, len(track) - 1, count).round().astype(int)

    if layout.size <= 2 and draw is None:
        scene = Scene(system, None, [_joined(path)], bounds, None, args)
        ax = canvas.prepare(ax)
        show = _moving_dot(ax, scene)
    else:
        if bounds is not None:
            raise ValueError(
                "bounds applies only to the surface of one or two unknowns; leave it out."
            )
        species = next((g.species for g in system.symmetry if hasattr(g, "species")), ())
        symmetry = ", ".join(map(str, system.symmetry))
        subject = Subject(system.name, layout, state_kind(system), species, symmetry)
        depiction = Depiction(subject, track[frames], draw)
        ax = canvas.prepare(ax, (6.0, 5.0))
        show_state = panel(ax, depiction, style.INK)
        explain(ax, depiction, ax)

        def show(row: int) -> None:
            show_state(track[row])

    def update(row: int) -> list:
        show(row)
        title = f"{canvas.shorten(system.name, 30)}: {_moment(path, row)}"
        ax.set_title(title, fontsize="medium", **canvas.LITERAL)
        return []

    update(0)
    return FuncAnimation(ax.figure, update, frames.tolist(), interval=50)  # type: ignore[arg-type]


def _joined(path: Any) -> Any:
    """A movie runs on across the gaps of a route."""
    return path.x if isinstance(path, Transition) else path


def _moving_dot(ax: Axes, scene: Scene) -> Callable[[int], None]:
    scene.draw(ax)
    [track] = scene.tracks
    xy = scene.place(track)
    [trail] = ax.plot([], [], color=style.INK, linewidth=1.4, gid="trail")
    [dot] = ax.plot([], [], "o", color="white", markeredgecolor=style.INK, markersize=8, gid="dot")

    def show(row: int) -> None:
        trail.set_data(*scene.line(track[: row + 1], xy[: row + 1]).T)
        dot.set_data(*xy[row : row + 1].T)

    return show


def _moment(path: Any, row: int) -> str:
    if isinstance(path, Path):
        return f"t = {np.asarray(path.t)[row]:.4g}"
    if isinstance(path, Connection | Transition):
        return f"arc length {np.asarray(path.arclength)[row]:.4g}"
    return f"{'step' if isinstance(path, Saddle) else 'state'} {row}"
