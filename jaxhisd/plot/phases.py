"""The phase diagram: where the events lie in a plane of two parameters."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from jaxhisd.continuation.curves.curve import Curve
from jaxhisd.continuation.parameter import Parameter
from jaxhisd.plot import canvas, style
from jaxhisd.plot.branches import mark_events

_LOOKS = {
    "fold": ("folds", style.colour(0), "solid"),
    "branch": ("branch points", style.colour(2), "dashdot"),
    "hopf": ("Hopf points", style.colour(1), "dashed"),
}


def phase_diagram(curves: Curve | Sequence[Curve], *, ax: Axes | None = None) -> Axes:
    """The curves from `follow_event`, with their cusps and Bogdanov-Takens points.

    >>> cubic = hs.Field(lambda x, args: args["a"] + args["b"] * x - x**3)
    >>> args = {"a": 0.0, "b": 1.0}
    >>> fold = hs.follow(cubic, [0.0], over=(-1, 1), parameter="a", args=args).events[0]
    >>> curve = hs.follow_event(cubic, fold, over={"a": (-1, 1), "b": (-1, 1)}, args=args)
    >>> hs.plot.phase_diagram(curve).get_ylabel()
    'b'
    """
    curves = list(curves) if isinstance(curves, list | tuple) else [curves]  # type: ignore
    if not (curves and all(isinstance(curve, Curve) for curve in curves)):
        raise TypeError("curves must be a result of hs.follow_event, or a list of them.")
    first = curves[0]
    if any(curve.over.keys() != first.over.keys() for curve in curves):
        raise ValueError("The curves have different parameters; draw each plane by itself.")
    (across, up), ax, marks = first.over, canvas.prepare(ax), []
    for curve in curves:
        label, colour, dashes = _LOOKS[curve.kind]
        places = curve.parameters[across], curve.parameters[up]
        ax.plot(*places, color=colour, linestyle=dashes, label=label)
        marks += [(e.kind, e.parameters[across], e.parameters[up]) for e in curve.events]
    mark_events(ax, marks)
    ax.set(xlim=first.over[across], ylim=first.over[up])
    canvas.annotate(ax, first.name, Parameter(across).name, Parameter(up).name)
    canvas.legend(ax)
    return ax
