"""Line plots: the energy along a way, and the error against the step."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from jaxhisd.dynamics.study import Study
from jaxhisd.landscape.graph import Route
from jaxhisd.landscape.running.connections import Connection
from jaxhisd.paths.transition import Transition
from jaxhisd.plot import canvas, style


def profile(
    connection_or_route: Transition | Connection | Route, *, ax: Axes | None = None
) -> Axes:
    """The energy along a `Transition` or a `Connection`, or at the points of a `Route`.

    >>> land = hs.explore(hs.models.butterfly(), [0.1, 0.1])
    >>> first, *_, last = (point for point in land.points if point.index == 0)
    >>> hs.plot.profile(land.route(first, last)).get_ylabel()
    'energy'
    """
    way = connection_or_route
    if isinstance(way, Transition):
        return _transition(way, ax)
    if isinstance(way, Route):
        return _route(way, canvas.prepare(ax, (7.0, 4.2)))
    if not isinstance(way, Connection):
        raise TypeError(
            "profile draws hs.connect(...), hs.irc(...), land.confirm(edge) or "
            f"land.route(start, end), not {type(way).__name__}."
        )
    xy = np.column_stack([way.arclength, way.energy])
    if not np.isfinite(xy[:, 1]).any():
        raise ValueError(
            "This connection has no energy, as for a field; "
            "draw it with plot.surface(system, paths=connection) instead."
        )
    ax = canvas.prepare(ax, (7.0, 4.2))
    ax.plot(*xy.T, color=style.INK, linestyle="solid" if way.confirmed else "dashed")
    # An unconfirmed descent ends somewhere other than at the edge's target.
    ends = xy[[0, -1]] if way.confirmed else xy[:1]
    ax.scatter(ends[:, 0], ends[:, 1], color=style.INK, s=25)
    canvas.name_points(ax, ends, [way.edge.source, way.edge.target][: len(ends)])
    title = f"From point {way.edge.source} to point {way.edge.target}"
    canvas.annotate(
        ax, title + ("" if way.confirmed else ": not confirmed"), "arc length", "energy"
    )
    ax.margins(0.06, 0.1)
    return ax


def _transition(route: Transition, ax: Axes | None) -> Axes:
    if not route.points:
        raise ValueError(f"There is no path to draw. {route.message}")
    xy, points = np.column_stack([route.arclength, route.energy]), route.points
    if not np.isfinite(xy[:, 1]).any():
        raise ValueError(
            "This route has no energy, as for a field; draw it with plot.surface(system, route)."
        )
    ax = canvas.prepare(ax, (7.0, 4.2))
    for piece in route.pieces:
        ax.plot(*xy[piece].T, color=style.INK)
        if piece.start:
            ends = xy[piece.start - 1 : piece.start + 1]
            ax.plot(*ends.T, color=style.GREY, linestyle="dotted", label="gap")
    size = 8 if len(points) <= 30 else 4
    canvas.mark(ax, xy[route.rows], [point.index for point in points], size)
    canvas.name_points(ax, xy[route.rows], [point.id for point in points])
    outcome = f"barrier {route.barrier:.6g}" if route.success else "not linked"
    title = f"{canvas.shorten(route.landscape.name, 30)}: {outcome}"
    canvas.annotate(ax, title, "arc length", "energy")
    ax.margins(0.06, 0.12)
    canvas.legend(ax)
    return ax


def _route(route: Route, ax: Axes) -> Axes:
    points = route.points
    xy = np.array([(step, point.energy) for step, point in enumerate(points)])
    ax.plot(*xy.T, color=style.GREY)
    canvas.mark(ax, xy, [point.index for point in points], 8 if len(points) <= 60 else 4)
    canvas.name_points(ax, xy, [point.id for point in points], canvas.BESIDE)
    title = f"From point {points[0].id} to point {points[-1].id}: barrier {route.barrier:.6g}"
    canvas.annotate(ax, title, "step along the route", "energy")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.margins(0.06, 0.12)
    canvas.legend(ax)
    return ax


def convergence(study: Study, *, ax: Axes | None = None) -> Axes:
    """The errors of a `convergence_study` against the step, with the order fitted to each.

    Beyond four directions, only the largest of their errors is drawn. Zero errors are left out.

    >>> study = hs.convergence_study(hs.models.eckhardt(), [1.5, 1.2], 1, dts=[2**-5, 2**-6],
    ...                              reference_dt=2**-12, t_end=1)
    >>> hs.plot.convergence(study).get_yscale()
    'log'
    """
    if not isinstance(study, Study):
        raise TypeError(
            f"study must come from hs.convergence_study, not be {type(study).__name__}."
        )
    ax = canvas.prepare(ax, (7.0, 4.5))
    canvas.annotate(ax, study.scheme, "time step", "largest error")
    errors = {f"v{i}": error for i, error in enumerate(study.error_v.T, 1)}
    if len(errors) > 4:
        errors = {"worst v": study.error_v.max(axis=1)}
    order = np.argsort(study.dts)
    dts = study.dts[order]
    looks = zip((style.INK, *style.TINTS), "os^Dv", strict=False)
    for (name, error), (colour, marker) in zip(
        {"x": study.error_x, **errors}.items(), looks, strict=False
    ):
        usable = np.isfinite(error[order]) & (error[order] > 0)
        x, y = dts[usable], error[order][usable]
        if len(set(x)) > 1:
            name += f": order {np.polyfit(np.log(x), np.log(y), 1)[0]:.2f}"
        if len(x):
            ax.loglog(x, y, color=colour, marker=marker, markeredgecolor=style.INK, label=name)
    if not ax.lines:
        canvas.note(ax, "Every error is zero or not finite.")
        return ax
    ticks = [dts[0]]
    for dt in dts[1:]:
        if np.log(dt / ticks[-1]) > np.log(dts[-1] / dts[0]) / 6.5:
            ticks.append(dt)
    ax.set_xticks(ticks, [_step(dt) for dt in ticks])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.grid(color="#e4e4e4")
    canvas.legend(ax)
    return ax


def _step(dt: float) -> str:
    power = np.log2(dt)
    return f"1/{1 / dt:.0f}" if -20 < power < 0 and power.is_integer() else f"{dt:.3g}"
