"""All the measurements at a start, in their order: units, length, noise and invariants."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.lanes import rarely
from jaxhisd.linalg.operator import ROUNDINGS
from jaxhisd.linalg.vectors import dot, eps, jitter, norm, tiny, unit
from jaxhisd.measure import invariants, noise
from jaxhisd.measure.lengths import Response, reach_along
from jaxhisd.measure.units import (
    ALIKE,
    as_units,
    has_one_unit,
    looks_mixed,
    measure_units,
    typical_of,
)
from jaxhisd.parallel.launch import compile_all, execute, prepare, suits_numpy
from jaxhisd.problem.layout import without_gradient
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.scales import Scales

_GUESS = 0.05  # of |x|, or of 1 at the origin: where the search for a length begins
_TIMID = 8  # a first step may be this much shorter than the length
_ONE_HEADING = 32  # unknowns, beyond which one random direction says too little
_HEADINGS = 4
_WORST_NOISE = 1e-2  # beyond this, a difference quotient would span the whole length
_THIRD_ORDER = 0.1  # of the force's change over the length, roughly
_OWN_ROUNDING = 10  # epsilons of the force at the start, which fall with it and so are no noise


class Measured(NamedTuple):
    scales: Scales
    x: Array  # the start, in the measured units and on the space
    gradients: Array
    products: Array


class _Line(NamedTuple):
    """What the probes along a few directions found."""

    x: Array
    force: Array
    length: Array
    found: Array
    response: Response  # the largest over the directions
    rounds: Array


def guessed_length(x: Array) -> Array:
    return _GUESS * xp.where(norm(x) > tiny(x), norm(x), 1)


def first_radius(problem: Problem, x: Any) -> Any:
    """A search's first step at most. Within bounds it follows |x|, which is often telling too."""
    if problem.system.has_model:  # and so knows its scale, wherever the origin is
        return problem.scales.length / 2
    clip, size = (np.clip, np.linalg.norm(x)) if isinstance(x, np.ndarray) else (xp.clip, norm(x))
    return clip(_GUESS * size, problem.scales.length / _TIMID, problem.scales.length)


def measure(problem: Problem, x0: Array) -> Measured:
    """The scales at x0, which is in the user's units."""
    system, probing = problem.system, problem.probing()
    if system.has_model:
        return _from_guess(problem, x0)
    if system.given_spacing is not None:
        probing = probing.with_scales(spacing=xp.asarray(system.given_spacing, x0.dtype))
    rescale = not has_one_unit(problem)
    gradients = products = xp.int32(0)
    spent = 1 + noise.SAMPLES
    if problem.scales.cost and system.scale is None:
        # Differences magnify noise, so it must be known first. No length is needed to see it.
        scatter = noise.measure_noise(probing.with_scales(length=xp.zeros((), x0.dtype)), x0)
        probing, spent = probing.with_scales(scatter=scatter), spent + noise.SAMPLES
    if system.scale is not None:
        sizes = xp.asarray(problem.layout.broadcast(system.scale), x0.dtype)
        probing = probing.with_scales(units=as_units(problem, sizes, 1) if rescale else None)
        line = _probe_line(probing, x0, xp.min(probing.from_user(sizes)), grow=False)
    elif rescale:
        units, _, longest, line, gradients, products, *_ = _probe_units(probing, x0)
        line = line._replace(
            length=xp.minimum(line.length, longest), found=line.found | (longest < xp.inf)
        )
        probing = probing.with_scales(units=units)
    else:
        line = _probe_line(probing, x0, guessed_length(x0))

    x, stiffness = line.x, norm(line.response.change)
    length = line.length
    if system.scale is None:  # a linear force has no length but the way to its zero
        way = xp.nan_to_num(norm(line.force) / stiffness, nan=0, posinf=0)
        length = xp.where(line.found | (way <= eps(x) ** 0.5 * length), length, way)
    probing = probing.with_scales(length=length, stiffness=stiffness, scatter=None)
    errors = noise.measure_noise(probing, x)
    excess = norm(errors) - _OWN_ROUNDING * eps(x) * norm(line.force)
    part = xp.nan_to_num(excess / (stiffness * length), nan=0)
    relative_noise = xp.clip(part, eps(x), _WORST_NOISE)
    probing = probing.with_scales(
        noise=norm(errors), relative_noise=relative_noise, motions=_motion_sizes(probing, x)
    )
    probing = _with_differences(probing, x)
    gradients = gradients + spent + 3 * line.rounds
    if system.conserved:
        weights = invariants.find_invariants(probing, x, errors)
        weights, more = invariants.confirmed(probing, x, weights)
        probing = probing.with_scales(invariants=weights, levels=dot(weights, x))
        gradients = gradients + invariants.sample_count(problem.layout)
        products = products + more
    return Measured(probing.scales, x, gradients, products + line.rounds)


def _from_guess(problem: Problem, x0: Array) -> Measured:
    """A system that knows its scale and roughly its Hessian needs two calls, for the noise."""
    x, length = problem.retract(x0), xp.asarray(problem.system.scale, x0.dtype)
    guess = problem.system.guess_hessian(problem.layout, x)
    stiffness = xp.trace(guess) / len(x)
    problem = problem.with_scales(length=length, stiffness=stiffness)
    error = noise.repeat_error(problem, x)
    relative_noise = xp.clip(error / (stiffness * length), eps(x), 1)
    problem = problem.with_scales(
        noise=error, relative_noise=relative_noise, motions=_motion_sizes(problem, x)
    )
    return Measured(_with_differences(problem, x).scales, x, xp.int32(1), xp.int32(0))


def measure_on_host(problem: Problem, x0: np.ndarray) -> Measured:
    """`measure`, with NumPy arrays for its results."""
    with jax.core.eval_context():  # concrete even under the caller's jit
        return jax.tree.map(np.asarray, execute(measure, problem, x0))


def measure_before(
    problem: Problem, x0: np.ndarray, kernels: Callable[[Measured], list]
) -> Measured:
    """The same, compiled along with the kernels that follow from the shapes of the result."""
    with jax.core.eval_context():
        if suits_numpy(problem):
            measured = measure_on_host(problem, x0)
            compile_all(kernels(measured))
            return measured
        first = prepare(measure, problem, x0)
        compile_all([*kernels(first.result_shapes()), first])
    return measure_on_host(problem, x0)


def with_spacing(problem: Problem, x0: Array) -> tuple[Problem, Measured | None]:
    """The problem in the user's units, knowing only how to take differences if it must.

    With it comes the measurement, if that took one.
    """
    if problem.scales.cost == 0:
        return problem, None
    spacing, measured = problem.system.given_spacing, None
    if spacing is None:
        measured = execute(measure, *without_gradient((problem, x0)))
        spacing = measured.scales.spacing
    return problem.with_scales(spacing=xp.asarray(spacing, x0.dtype)), measured


def _probe_line(problem: Problem, x0: Array, guess: Array, grow: bool = True) -> _Line:
    x = problem.retract(problem.from_user(x0))
    force, count = problem.force(x), 1 if len(x) <= _ONE_HEADING else _HEADINGS

    def along(k: Array, line: _Line) -> _Line:
        noise = jitter(x.shape, x.dtype, k)
        # On a fine grid a rough direction is so stiff that it hides the bending; a smooth one not.
        heading = xp.where(k == _HEADINGS - 1, 1 + eps(x) ** 0.25 * noise, noise)
        new = reach_along(problem, x, force, unit(problem.tangent(x, heading)), line.length, grow)
        shorter = new.found & ~line.found | (new.length < line.length)
        return line._replace(
            length=xp.where(shorter, new.length, line.length),
            found=line.found | new.found,
            response=jax.tree.map(xp.maximum, line.response, new.response),
            rounds=line.rounds + new.rounds,
        )

    start = _Line(x, force, guess, xp.array(False), Response.blank(x), xp.int32(0))
    first = count - 2 if problem.system.on_host else 0  # a rough heading and the smooth one
    return along(xp.int32(0), start) if count == 1 else xp.fori_loop(first, count, along, start)


class _Attempt(NamedTuple):
    units: Array
    guess: Array
    longest: Array
    line: _Line
    gradients: Array
    products: Array
    first: Array
    again: Array


def _probe_units(problem: Problem, x0: Array) -> _Attempt:
    """Probe in the user's units; if those look mixed, measure better ones and probe again."""

    def attempt(last: _Attempt) -> _Attempt:
        line = _probe_line(problem.with_scales(units=last.units), x0, last.guess)
        line = line._replace(rounds=line.rounds + last.line.rounds)
        done = last._replace(line=line, first=xp.array(False), again=xp.array(False))
        placed = xp.isfinite(line.x).all()

        def remeasure() -> _Attempt:
            place = xp.where(placed, line.x, x0)
            sizes, bends, gradients, products = measure_units(problem, place, line.length)
            units = as_units(problem, sizes, ALIKE)
            guess = typical_of(sizes / units, bends)
            # Along all coordinates at once, a stiff linear one would hide the others' bending.
            longest = xp.where(bends.any(), guess * len(x0) ** 0.5, xp.inf)
            return _Attempt(
                units, guess, longest, line, gradients, products, done.first, xp.any(units != 1)
            )

        mixed = last.first & (looks_mixed(problem, line.response) | ~placed)
        return rarely(mixed, remeasure, done)

    count, guess, yes = xp.int32(0), guessed_length(x0), xp.array(True)
    blank = _Line(x0, x0, guess, yes, Response.blank(x0), count)
    start = _Attempt(xp.ones_like(x0), guess, guess + xp.inf, blank, count, count, yes, yes)
    return xp.while_loop(lambda last: last.again, attempt, start)


def _with_differences(problem: Problem, x: Array) -> Problem:
    """Add the error of a product, and the step for one that is a difference."""
    scales, given = problem.scales, problem.system.given_spacing
    resolution = xp.asarray(ROUNDINGS * eps(x), x.dtype)
    if scales.cost == 0:
        return problem.with_scales(resolution=resolution)
    # At this step a central difference errs as much from noise as from bending.
    best = problem.to_user(scales.relative_noise ** (1 / 3) * scales.length)
    spacing = xp.maximum(best if given is None else scales.spacing, problem.system.least_spacing)
    part = xp.minimum(xp.max(problem.from_user(spacing)) / scales.length, 1)
    resolution = resolution + _THIRD_ORDER * part**2 + 2 * scales.relative_noise / part
    return problem.with_scales(spacing=spacing, resolution=xp.minimum(resolution, _WORST_NOISE))


def _motion_sizes(problem: Problem, x: Array) -> Array | None:
    """How much each motion of the symmetry changes over the length, up to that length."""
    here, length = problem.generators(x), problem.scales.length
    if not here:
        return None
    there = problem.generators(problem.retract(x + length * unit(jitter(x.shape, x.dtype))))
    return xp.fmin(norm(xp.stack(there) - xp.stack(here)), length)
