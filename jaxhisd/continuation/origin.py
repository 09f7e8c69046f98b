"""Where a diagram begins: the value of p at which x0 belongs, and the scales there."""

from collections.abc import Iterator

import numpy as np

from jaxhisd.continuation.parameter import Parameter
from jaxhisd.continuation.sampler import Sample, Sampler
from jaxhisd.landscape.storage.records import Record
from jaxhisd.measure.audit import audit
from jaxhisd.measure.sampling import sample
from jaxhisd.measure.structure import with_structure
from jaxhisd.measure.survey import Measured, measure_on_host
from jaxhisd.problem.problem import Problem

# Of the range. Round values are often special ones, so the inner ones keep clear of those.
PLACES = 0.0, 1.0, 0.5137, 0.2371, 0.7613
_SCAN = 33  # values of p
_STATIONARY, _TELLING = 1e-3, 0.1  # of the typical force at x0
_BESIDE, _ASIDE = 0.1, 0.0137  # of the range or of the length
_FROM_AFAR = 40  # of Newton's steps


def spread_over(over: tuple[float, float], parts: tuple = PLACES) -> list[float]:
    return [over[0] * (1 - part) + over[1] * part for part in parts]


def values_for(
    problem: Problem, parameter: Parameter, x0: np.ndarray, over: tuple, given: list[float]
) -> list[float]:
    """The value of p that suits x0 best, and then up to two others at which it is defined.

    That is one at which x0 is stationary, with the first `given` one preferred. Failing that it is
    the first given one, or one at which the force is remarkably small, or one near the middle.
    """
    from scipy.optimize import minimize_scalar

    def force(p: float) -> float:
        here = parameter.at(problem.probing(), np.asarray(p, x0.dtype))
        size = float(np.linalg.norm(sample(here, x0[None])[2].astype(float)))
        return size if np.isfinite(size) else np.inf

    grid = np.linspace(min(over), max(over), _SCAN)
    forces = {p: force(p) for p in [*given, *spread_over(over, PLACES[2:]), *grid.tolist()]}
    if not (defined := [p for p in forces if forces[p] < np.inf]):
        return []
    typical, best = np.median([forces[p] for p in defined]), min(defined, key=forces.__getitem__)
    if forces[best] > 0:
        around = np.clip(best + np.array([-1, 1]) * (grid[1] - grid[0]), grid[0], grid[-1])
        options = {"xatol": 1e-9 * (grid[1] - grid[0])}
        with np.errstate(all="ignore"):
            least = minimize_scalar(lambda p: force(p) ** 2, bounds=around, options=options)
        forces[float(least.x)] = float(least.fun) ** 0.5
        best = min(best, float(least.x), key=forces.__getitem__)
    usual, enough = defined[0], _STATIONARY if defined[0] in given else _TELLING
    first = best if forces[best] < enough * min(typical, forces[usual] / _STATIONARY) else usual
    return [first, *[p for p in defined if p != first][:2]]


def measured(
    problem: Problem, parameter: Parameter, x0: np.ndarray, values: list[float]
) -> tuple[Problem, np.ndarray]:
    """The problem with its scales, and x0 in its units. No one odd value of p decides them."""
    problems = [parameter.at(problem, np.asarray(p, x0.dtype)) for p in values]
    known = with_structure(problems[-1], x0).scales
    found = []
    for here in problems:
        result = _measured_near(here.with_scales(pattern=known.pattern, symbol=known.symbol), x0)
        here = here.using(result.scales)
        found.append((np.linalg.norm(here.to_user(here.scales.length)), here, result))
    _, here, result = sorted(found, key=lambda one: one[0])[(len(found) - 1) // 2]
    audit(here.using(problem.scales), x0, measured=result)
    return here, np.asarray(result.x)


def _measured_near(problem: Problem, x0: np.ndarray) -> Measured:
    """Where the Jacobian vanishes, rounding passes for noise. A start close by then does better."""
    first = measure_on_host(problem, x0)
    if first.scales.relative_noise < np.finfo(x0.dtype).eps ** 0.5:
        return first
    beside = x0 + _aside(problem.using(first.scales), float(first.scales.length))
    second = measure_on_host(problem, beside.astype(x0.dtype))
    return (
        second if second.scales.relative_noise < _TELLING * first.scales.relative_noise else first
    )


def _aside(problem: Problem, length: float) -> np.ndarray:
    """A step in no special direction, in the user's units."""
    heading = problem.held(np.random.default_rng(0).normal(size=problem.layout.size))
    return problem.to_user(length * heading / (np.linalg.norm(heading) or 1))


def around(p: float, over: tuple[float, float], part: float) -> list[float]:
    """p itself, and the values this part of the range to both sides that lie within it."""
    values = p + part * abs(over[1] - over[0]) * np.array([0, -1, 1])
    return [value for value in values.tolist() if min(over) <= value <= max(over)]


def reached(sampler: Sampler, x: np.ndarray, p: float) -> Sample | None:
    """The point to which Newton's method leads from x, which is in the user's units."""
    return sampler.take(sampler.place(x, p), sampler.axis, sampler.size, steps=_FROM_AFAR)


def attempts(
    sampler: Sampler, x0: np.ndarray, p: float, over: tuple[float, float]
) -> Iterator[tuple[Sample | None, float]]:
    """From x0 at p, and then from close by, since x0 may lie right at an event."""
    for x in x0, x0 + _aside(sampler.problem, _ASIDE * sampler.size):
        yield from ((reached(sampler, x, value), value) for value in around(p, over, _ASIDE))


def size_around(sampler: Sampler, record: Record, p: float, over: tuple[float, float]) -> float:
    """The distance over which the force bends. Neighbours decide, since p may be special."""
    others = [reached(sampler, record.x, q) for q in around(p, over, _BESIDE)[1:]]
    radii = [one.record.radius for one in others if one]
    radius = radii[0] if len(radii) == 1 else float(np.median([record.radius, *radii]))
    return radius / float(sampler.units.max()) if 0 < radius < np.inf else sampler.size
