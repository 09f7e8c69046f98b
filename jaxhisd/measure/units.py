"""A unit for each coordinate.

A coordinate's unit is the distance along it over which its own force bends. Where it never does,
the unit follows from how the coordinate is coupled to the others. Units that are close to each
other are made equal, so a well-scaled system keeps its own geometry.
"""

import functools
import math
from collections.abc import Callable
from typing import cast

import jax
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.backend import on_cpu
from jaxhisd.linalg.vectors import dot, eps, jitter, norm, tiny, unit
from jaxhisd.measure.lengths import Response, dimer_for, reach, respond
from jaxhisd.problem import geometry
from jaxhisd.problem.evaluation.evaluator import call_jax
from jaxhisd.problem.problem import Problem

ALIKE = 16  # units within this factor are one; searches cope with such a difference
_ONE_BY_ONE = 512  # unknowns, beyond which every `_STRIDE`-th is probed in the same call
_STRIDE = 31  # a prime, so that no neighbours on a usual grid are moved together
_ROUNDS = 16  # of balancing: half to halve an error of 32 decades, half to average out the noise
_STIFFER = 1e4  # than the rest, at most, a coordinate with a linear force may stay
_POWERS = 12  # products for a field's fastest rate


def shared_axes(problem: Problem) -> tuple[int, ...]:
    system, ndim = problem.system, len(problem.layout.shapes[0])
    axes = [axis for group in system.symmetry for axis in group.unit_axes(ndim)]
    return (*axes, *system.space.unit_axes)


def has_one_unit(problem: Problem) -> bool:
    """Whether the declared space and symmetry leave nothing to measure."""
    layout = problem.layout
    shape = layout.shapes[0]
    shared = {axis % len(shape) for axis in shared_axes(problem)}
    return layout.is_array and math.prod(shape[axis] for axis in shared) == layout.size


def looks_mixed(problem: Problem, response: Response) -> Array:
    """Whether one displacement of all coordinates moves some forces far more than others."""
    # A field's slope has no unit of length, so only its bending can show one.
    parts = [response.linear] + ([] if problem.system.is_gradient else [response.miss.max(0)])
    return xp.any(xp.stack([xp.max(part) >= ALIKE * xp.min(part) for part in parts]))


def measure_units(problem: Problem, x: Array, guess: Array) -> tuple[Array, Array, Array, Array]:
    """Each coordinate's length, whether it bends there, and the gradients and products spent."""
    n, energy = len(x), problem.system.is_gradient
    force, product = _unconstrained(problem, x)
    at_x, sizes = force(x), xp.full_like(x, guess)
    found = blind = xp.zeros(n, bool)
    probes = xp.int32(0)
    if n <= _ONE_BY_ONE or not energy:
        groups = n if n <= _ONE_BY_ONE else _STRIDE
        members = xp.arange(n) % groups

        def probe(distances: Array, wanted: Array) -> Response:
            def group(k: Array) -> Response:
                moved = members == k
                slope = functools.partial(product, distances)
                own = respond(problem, force, slope, x, at_x, distances * moved)
                return jax.tree.map(lambda part: xp.where(moved, part, 0), own)

            def add(k: Array, whole: Response) -> Response:
                return jax.tree.map(xp.add, whole, group(k))

            if on_cpu():
                return xp.fori_loop(0, groups, add, Response.blank(x))
            return jax.tree.map(lambda rows: rows.sum(0), xp.vmap(group)(xp.arange(groups)))

        sizes, found, response, rounds = reach(probe, xp.abs, at_x, sizes, xp.abs(x))
        # At a point of symmetry a slope may be mere rounding, and the length beside it as well.
        strength = (response.change + xp.abs(at_x) / sizes) * (sizes**2 if energy else 1)
        blind = found & (strength < eps(x) ** 0.75 * xp.max(xp.where(found, strength, 0)))
        found = found & ~blind
        sizes = xp.where(found, sizes, typical_of(sizes, found))
        probes = groups * rounds

    def finite(sizes: Array, v: Array) -> Array:
        return xp.nan_to_num(product(sizes, v), nan=0, posinf=0, neginf=0)

    if energy:
        return _equal_work(finite, sizes, found, blind), found, 1 + 3 * probes, probes + _ROUNDS
    sizes = _driven(finite, sizes, found, xp.nan_to_num(xp.abs(at_x)))
    return sizes, found, 1 + 3 * probes, probes + _POWERS + 1 + _ROUNDS


def _unconstrained(problem: Problem, x: Array) -> tuple[Callable, Callable]:
    """The force without projections, which would mix the units, and `product(sizes, v)` at x.

    The sizes are those of the probes, which a difference quotient must suit.
    """
    system, layout, space = problem.system, problem.layout, problem.system.space

    def force(y: Array) -> Array:
        return system.evaluate(layout, y, problem.args)[1]

    def product(sizes: Array, v: Array) -> Array:
        spacing = dimer_for(problem, sizes).scales.spacing
        return system.product(layout, x, problem.args, v, spacing)

    normals = space.normals(layout, x) if system.is_gradient else None
    if normals is None:
        return force, product
    # An energy may be linear, and get all its curvature from the constraints.
    pull = norm(force(x)) / norm(normals)

    def pulled(y: Array) -> Array:
        return force(y) - dot(pull, cast(Array, space.normals(layout, y)))

    def pulled_product(sizes: Array, v: Array) -> Array:
        return product(sizes, v) - dot(pull, call_jax(geometry.turning, (space, layout), x, v))

    return pulled, pulled_product


def typical_of(values: Array, mask: Array) -> Array:
    """The geometric mean over the mask, or over all positive values if it is empty."""
    mask = xp.where(xp.any(mask & (values > 0)), mask, True) & (values > 0)
    return xp.exp(xp.sum(xp.log(xp.where(mask, values, 1))) / xp.maximum(xp.sum(mask), 1))


def _equal_work(product: Callable, sizes: Array, found: Array, blind: Array) -> Array:
    """Give the other coordinates the length that takes as much work as the found ones do."""
    stiffest = xp.where(found.any(), _STIFFER, 1).astype(sizes.dtype)

    def balance(k: Array, sizes: Array) -> Array:
        work = sizes * xp.abs(product(sizes, sizes * jitter(sizes.shape, sizes.dtype, k)))
        typical = typical_of(work, found)
        excess = work / xp.clip(work, typical, stiffest * typical)
        gain = 0.5 / xp.maximum(k + 2 - _ROUNDS // 2, 1).astype(sizes.dtype)
        return xp.where(found | blind | ~(work > 0), sizes, sizes * excess**-gain)

    return xp.fori_loop(0, _ROUNDS, balance, sizes)


def _driven(product: Callable, sizes: Array, found: Array, push: Array) -> Array:
    """Give a field's other coordinates the length that they are driven in its fastest time."""
    noise = jitter(sizes.shape, sizes.dtype)

    def power(v: Array, _: None) -> tuple[Array, Array]:
        image = product(sizes, v)
        return sizes * unit(image / sizes), norm(image / sizes)

    growth = xp.scan(power, sizes * noise, length=_POWERS)[1]
    rate = xp.maximum(typical_of(growth, xp.arange(_POWERS) >= _POWERS // 3), tiny(sizes))

    def adjust(k: Array, sizes: Array) -> Array:
        # The first round shrinks those that would throw the found coordinates about.
        moved = xp.where((k == 0) & found, 0, sizes * jitter(sizes.shape, sizes.dtype, k))
        drive = xp.abs(product(sizes, moved)) / rate
        shrunk = sizes / xp.maximum(xp.max(found * drive / sizes), 1)
        grown = xp.maximum(sizes, xp.maximum(drive, push / rate) / ALIKE**0.5)
        return xp.where(found, sizes, xp.where(k == 0, shrunk, grown))

    return xp.fori_loop(0, _ROUNDS + 1, adjust, sizes)


def as_units(problem: Problem, sizes: Array, alike: float) -> Array:
    """Powers of two around 1, equal where the symmetry demands it or sizes are within `alike`."""
    layout, axes = problem.layout, shared_axes(problem)
    powers = xp.nan_to_num(xp.log2(sizes), nan=0, posinf=0, neginf=0)

    def shared(leaf: Array) -> Array:
        along = tuple({axis % leaf.ndim for axis in axes})
        return xp.broadcast_to(xp.mean(leaf, along, keepdims=True), leaf.shape)

    def pool(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        powers, left = carry
        group = left & (powers <= xp.min(xp.where(left, powers, xp.inf)) + math.log2(alike))
        return xp.where(group, xp.mean(powers, where=group), powers), left & ~group

    if axes:
        powers = layout.flatten(jax.tree.map(shared, layout.unflatten(powers)))
    if alike > 1:
        powers = xp.while_loop(lambda c: c[1].any(), pool, (powers, powers == powers))[0]
    middle = (xp.max(powers) + xp.min(powers)) / 2
    return xp.ldexp(xp.ones_like(sizes), xp.round(powers - middle).astype(xp.int32))
