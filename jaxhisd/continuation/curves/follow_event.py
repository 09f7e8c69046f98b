"""One event of a diagram, carried through a plane of two parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxhisd.continuation.corrector import Varying
from jaxhisd.continuation.curves.curve import Curve
from jaxhisd.continuation.curves.tracer import CurveTracer, Point, Step
from jaxhisd.continuation.diagram import Event
from jaxhisd.continuation.parameter import Parameter, checked_range
from jaxhisd.continuation.records import STEADY_KINDS
from jaxhisd.measure.survey import measure_on_host
from jaxhisd.problem.black_box.budget import own_exceptions
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.sweeps import bind_starts

_MOST_UNKNOWNS = 3000

Ranges = dict[Any, tuple[float, float]]


@own_settings()
def follow_event(
    system: Any, event: Event, *, over: Mapping, args: PyTree = None, name: str | None = None
) -> Curve:
    """Follow a fold, a Hopf point or a symmetry-breaking branch point as two parameters change.

    It names the cusps and the Bogdanov-Takens points on the way.

    Args:
        system: As for `follow`, and called as `fn(x, args)`.
        event: One of a diagram's `events`.
        over: The range (low, high) of each of the two parameters, by its key, index or field in
            `args`. One is the diagram's own; if that had no name, it is the first.
        args: All the parameters, as they were for the diagram.
        name: A title for figures and files; by default the function's name.

    >>> cubic = hs.Field(lambda x, args: args["a"] + args["b"] * x - x**3)
    >>> args = {"a": 0.0, "b": 1.0}
    >>> fold = hs.follow(cubic, [0.0], over=(-1, 1), parameter="a", args=args).events[0]
    >>> curve = hs.follow_event(cubic, fold, over={"a": (-1, 1), "b": (-1, 1)}, args=args)
    >>> [(event.kind, abs(round(event.parameters["b"], 6))) for event in curve.events]
    [('cusp', 0.0)]
    """
    _require_followable(event)
    ranges = _checked_ranges(over)
    keys = sorted(ranges, key=lambda key: key not in event.parameters)  # the diagram's own first
    parameters = tuple(Parameter.checked(key, args) for key in keys)
    values = _starting_values(event, parameters, ranges, args)
    for parameter, value in zip(parameters, values, strict=True):
        args = parameter.put(args, value)
    problem, [x] = bind_starts(system, event.x, None, args)
    if len(x) > _MOST_UNKNOWNS:
        raise ValueError(
            f"Events are followed for up to {_MOST_UNKNOWNS} unknowns, and x has {len(x)}. Use a "
            "coarser grid."
        )
    with own_exceptions(problem.system):
        problem = _measured(problem, parameters[0], event)
        here = problem.from_user(x)
        size = max(float(np.linalg.norm(here)), float(problem.scales.length))
        corners = np.array([ranges[key] for key in keys], x.dtype).T.astype(float)
        varying = Varying.of(parameters, corners[1] - corners[0], size, x.dtype)
        z = np.r_[here, np.array(values, x.dtype) * varying.weights].astype(float)
        about = event.kind, event.multiplicity, event.frequency
        tracer = CurveTracer(problem, varying, z, corners * varying.weights, *about)
        steps, ends = _both_sides(tracer, _start(tracer, event, parameters[1]))
    ys, marks = np.array([step.y for step in steps]), [step.event for step in steps]
    places = (ys[:, -2:] / varying.weights)[:, [keys.index(key) for key in ranges]]
    frequencies = event.frequency * np.sqrt(np.abs(ys[:, -3]) / size)
    rows = places, problem.to_user(ys[:, : len(x)]).astype(x.dtype), frequencies
    title = problem.system.name if name is None else str(name)
    return Curve(event.kind, title, ranges, problem.layout, rows, marks, ends)


def _measured(problem: Problem, own: Parameter, event: Event) -> Problem:
    """At a regular sample of the event's branch, since at the event itself a length may vanish."""
    p, x = (np.asarray(part, problem.dtype) for part in event._beside or ())
    return problem.using(measure_on_host(own.at(problem, p), x).scales)


def _require_followable(event: Any) -> None:
    if not isinstance(event, Event):
        raise TypeError(f"event must be one of a diagram's events, not {type(event).__name__}.")
    if event.kind not in STEADY_KINDS:
        raise ValueError(
            f"A {event.kind} point lies on a cycle, and cannot be followed in two parameters. "
            "Give a fold, a branch point or a Hopf point."
        )
    if event.kind == "hopf" and event.multiplicity > 2:
        raise ValueError(
            "Several pairs of eigenvalues cross at this Hopf point, so it cannot be followed. "
            "Restrict the system to the states with one symmetry."
        )


def _checked_ranges(over: Any) -> Ranges:
    if not isinstance(over, Mapping) or len(over) != 2 or None in over:
        raise TypeError(
            "over must give the ranges of two entries of args, as in over={'r': (0, 1), "
            f"'k': (2, 20)}}, not {over!r}."
        )
    return {key: (min(ends := checked_range(given)), max(ends)) for key, given in over.items()}


def _starting_values(
    event: Event, parameters: tuple[Parameter, ...], ranges: Ranges, args: PyTree
) -> list[float]:
    [own] = event.parameters
    if own != "p" and own not in ranges:
        raise ValueError(f"The event was found by varying {own!r}, so over must have that key too.")
    values = [event.parameter, parameters[1].value_in(args)]
    if np.isnan(values[1]):
        raise ValueError(f"args must hold the value of {parameters[1].name} at the event.")
    for parameter, value in zip(parameters, values, strict=True):
        low, high = ranges[parameter.key]
        if not low <= value <= high:
            raise ValueError(
                f"The event lies at {parameter.name} = {value:g}, outside ({low:g}, {high:g}); "
                "give a range in over that holds it."
            )
    return values


def _start(tracer: CurveTracer, event: Event, second: Parameter) -> Point:
    start = tracer.start()
    if start is None:
        raise ValueError(
            f"The system has no regular {event.kind} point at this event. Give the system and args "
            "that follow was called with; a corner or a degenerate point cannot be followed."
        )
    if tracer.is_imperfect(start):
        raise ValueError(
            f"A change in {second.name} breaks this branch point apart. Vary a parameter that "
            "keeps the symmetry, or follow a fold from another value of it."
        )
    return start


def _both_sides(tracer: CurveTracer, start: Point) -> tuple[list[Step], tuple[str, ...]]:
    *back, first_end = tracer.walk(start._replace(tangent=-start.tangent))
    *forth, last_end = ["closed"] if first_end == "closed" else tracer.walk(start)
    return [*back[::-1], Step(start.y), *forth], (first_end, last_end)  # type: ignore
