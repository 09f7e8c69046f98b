"""Points and paths on the surface, or on a projection of it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from jaxhisd.landscape.graph import Landscape
from jaxhisd.paths.action.result import ActionPath
from jaxhisd.paths.transition import Transition
from jaxhisd.plot import canvas, style, undecided
from jaxhisd.plot.backdrop import Backdrop
from jaxhisd.plot.descents import trace, trace_unasked
from jaxhisd.plot.inputs import (
    checked_landscape,
    listed,
    read_path,
    read_paths,
    state_kind,
    states_of,
)
from jaxhisd.plot.plane import Plane, broken, checked_bounds, enclosing, periods_of, wrap
from jaxhisd.problem.binding import as_system
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.spaces.torus import Torus
from jaxhisd.problem.system import System

_SHORTEST_ARROW = 0.06  # of the axes; on a shorter descent the head would touch the markers


def surface(
    system: Any,
    landscape: Landscape | Transition | ActionPath | None = None,
    *,
    paths: Any = (),
    bounds: Any = None,
    project: Callable | None = None,
    args: Any = None,
    ax: Axes | None = None,
    descents: bool | None = None,
) -> Axes:
    """Stationary points and paths over the contours of an energy or the streamlines of a field.

    One unknown gives a curve. More than two give a projection, without contours.

    Args:
        system: As for `explore`, or None to draw only points and paths.
        landscape: Its points are drawn, and labelled with their ids where there is room.
            The regions that a proof left undecided are marked.
            A `Transition` or an `ActionPath` in its place is drawn with its path.
        paths: One or a list of: a `Path`, a `Saddle` found with `record=True`, a batch of either,
            a `Connection`, a `Transition`, an `ActionPath`, or states along a leading axis.
            A dot marks each start.
        bounds: ((xmin, xmax), (ymin, ymax)), or (xmin, xmax) for one unknown. By default they
            enclose what is drawn, or one period of a torus.
        project: A function from one state to two numbers; by default, principal components.
        args: Parameters, passed on as `fn(x, args)`.
        descents: Whether to integrate the landscape's flow edges and draw them. By default, yes
            for two unknowns, given the system and no `paths`. The landscape is not changed.

    >>> land = hs.explore(hs.models.butterfly(), [0.1, 0.1])
    >>> hs.plot.surface(hs.models.butterfly(), land).get_xlabel()
    'x[0]'
    """
    scene = Scene(system, landscape, paths, bounds, project, args, descents)
    ax = canvas.prepare(ax)
    scene.draw(ax)
    for _, track in scene.descents:
        _descent(ax, scene.line(track), 1.2 if len(scene.descents) <= 40 else 0.6)
    width, alpha = (1.4, 1.0) if len(scene.tracks) <= 20 else (0.6, 0.5)
    for track in scene.tracks:
        ax.plot(
            *scene.line(track).T, color=style.INK, linewidth=width, alpha=alpha, label="path",
            marker="o", markevery=[0] if len(track) else None, markersize=2.5 * width, zorder=3,
        )  # fmt: skip
    canvas.legend(ax)
    return ax


def _descent(ax: Axes, line: np.ndarray, width: float) -> None:
    """A line with an arrowhead a third of the way along, where descents have not yet merged."""
    ax.plot(*line.T, color=style.INK, linewidth=width, label="descent", zorder=3)
    steps = np.nan_to_num(np.diff((ax.transScale + ax.transLimits).transform(line), axis=0))
    travelled = np.cumsum(np.linalg.norm(steps, axis=1))
    if travelled[-1] < _SHORTEST_ARROW:
        return
    i = np.searchsorted(travelled, travelled[-1] / 3)
    beyond = (travelled[i] - travelled[-1] / 3) / np.linalg.norm(steps[i])
    step = line[i + 1] - line[i]
    tip = line[i + 1] - beyond * step
    head = FancyArrowPatch(
        tip - 1e-3 * step, tip, arrowstyle="-|>", mutation_scale=6 + 6 * width, shrinkA=0,
        shrinkB=0, color=style.INK, linewidth=0, zorder=3,
    )  # fmt: skip
    ax.add_artist(head)


class Scene:
    """All of a surface figure but its paths, which an animation draws in its own way.

    `system` may also be the problem that a landscape was explored with.
    """

    def __init__(
        self,
        system: Any,
        landscape: Any,
        paths: Any,
        bounds: Any,
        project: Any,
        args: Any,
        descents: bool | None = None,
    ):
        if isinstance(system, Landscape | Transition):
            raise TypeError("The system comes first: surface(system, land) or surface(None, land).")
        if system is not None and not isinstance(system, Problem):
            system = as_system(system)
        if isinstance(landscape, ActionPath):
            landscape, paths = None, [landscape, *listed(paths)]
        route = landscape if isinstance(landscape, Transition) else None
        if route:
            landscape, paths = route.landscape, [route, *listed(paths)]
        header = None if landscape is None else checked_landscape(landscape)._contents.header
        if descents and (system is None or header is None):
            raise ValueError("descents=True needs both: surface(system, land, descents=True).")
        box = None if bounds is None else checked_bounds(bounds)
        layout, tracks = read_paths(paths, header.layout if header else None)
        layout = layout or _bare_layout(system, box)
        kind: str
        space: Any
        if header:
            self.name, space, kind = header.name, header.space, header.state
        else:
            self.name, space, kind = system.name if system else "", "", "vector"
        if isinstance(system, System):
            space, kind = system.space, state_kind(system)
        self.points = (route or landscape).points if header else []
        self._undecided = landscape.evidence.undecided if header else ()
        self._periods = periods_of(space, layout)

        direct = project is None and layout.size <= 2
        dimension = layout.size if direct else 2
        if box is not None and len(box) != dimension:
            form = "(xmin, xmax)" if dimension == 1 else "((xmin, xmax), (ymin, ymax))"
            raise ValueError(f"bounds must be {form} for this system, not {bounds!r}.")
        origin = box[:, 0] if direct and box is not None else np.zeros(layout.size)
        states = states_of(landscape) if header else np.empty((0, layout.size))
        if route:  # its points stand in their poses on the path
            states = read_path(route, layout)[1][0][route.rows]
        self.states, *self.tracks = (wrap(x, self._periods, origin) for x in [states, *tracks])
        ways = []
        if descents:
            ways = trace(landscape, system, args)
        elif descents is None and system and header and direct and dimension == 2 and not tracks:
            ways = trace_unasked(landscape, system, args)
        flows = (wrap(x, self._periods, origin) for x in read_paths(ways, layout)[1])
        self.descents = [(way.edge, track) for way, track in zip(ways, flows, strict=True)]
        # A path that runs away must not squeeze the landscape into a corner.
        anchors = self.states if len(states) > 2 else np.concatenate([self.states, *self.tracks])
        self._plane = Plane(layout, anchors, project, kind)
        self._backdrop = Backdrop(system, layout, args) if system and direct else None
        self._box = self._default_box(anchors) if box is None else box
        self._has_energy = header is None or header.kind == "energy"

    def _default_box(self, anchors: np.ndarray) -> np.ndarray:
        near = enclosing(self._plane(anchors), 1.0)
        flows = [track for _, track in self.descents]
        xy = self._plane(np.concatenate([self.states, *self.tracks, *flows]))
        xy = xy[((near[:, 0] <= xy) & (xy <= near[:, 1])).all(axis=1)]
        if self._plane.direct:
            xy = np.concatenate([xy, *(region.boxes.mean(axis=1) for region in self._undecided)])
        box = enclosing(xy, 0.22 if self._backdrop else 0.08)
        if self._plane.direct:
            closed = np.isfinite(self._periods)
            box[closed] = np.outer(self._periods[closed], [0, 1])
        return box

    def draw_ground(self, ax: Axes) -> None:
        labels = self._plane.labels
        if len(labels) == 2:
            if self._backdrop:
                self._backdrop.plane(ax, self._box)
            ax.set_ylim(*self._box[1])
        else:
            if self._backdrop:
                self._has_energy = self._backdrop.curve(ax, self._box)
            labels = [*labels, "energy" if self._has_energy else "force"]
            ax.margins(y=0.1)
        ax.set_xlim(*self._box[0])
        canvas.annotate(ax, self.name, *labels)
        ax.locator_params(nbins=6)

    def draw(self, ax: Axes) -> None:
        self.draw_ground(ax)
        undecided.draw(ax, self._undecided, self._plane)
        xy = self._plane(self.states)
        low = self._box[:, 0] - 1e-5 * np.ptp(self._box, axis=1)
        inside = ((low <= xy) & (xy <= self._box[:, 1])).all(axis=1)
        if xy.shape[1] == 1:
            xy = np.column_stack([xy, np.nan_to_num([point.energy for point in self.points])])
        shown = [point for point, seen in zip(self.points, inside, strict=True) if seen]
        size = 8 if len(shown) <= 100 else 4.5
        canvas.mark(ax, xy[inside], [point.index for point in shown], size)
        canvas.name_points(ax, xy[inside], [point.id for point in shown])

    def place(self, track: np.ndarray) -> np.ndarray:
        """Where the states of one of `tracks` are in the figure. Call `draw` first."""
        xy = self._plane(track)
        if xy.shape[1] == 2:
            return xy
        if self._backdrop is None:
            raise ValueError("A path in one unknown is drawn on the curve; pass the system too.")
        return np.column_stack([xy, self._backdrop.height(track, self._has_energy)])

    def line(self, track: np.ndarray, xy: np.ndarray | None = None) -> np.ndarray:
        return broken(self.place(track) if xy is None else xy, track, self._periods)


def _bare_layout(system: Any, box: np.ndarray | None) -> Layout:
    """With no state to go by, x is a vector with an entry for each of the bounds."""
    space = getattr(system, "space", None)
    if system and box is not None:
        return Layout.of(np.zeros(len(box)))
    if isinstance(space, Torus) and len(space.period) <= 2 and np.isfinite(space.period).all():
        return Layout.of(np.zeros(2))
    raise ValueError(
        "There is nothing to tell what to draw; give a landscape, paths, or a system with "
        "bounds=((xmin, xmax), (ymin, ymax))."
    )
