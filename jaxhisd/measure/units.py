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
import jax.numpy as jnp
from jax import Array

from jaxhisd.linalg.backend import on_cpu
from jaxhisd.linalg.vectors import dot, eps, jitter, norm, tiny, unit
from jaxhisd.measure.lengths import Response, dimer_for, reach, respond
from jaxhisd.systems.problem import Problem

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
    return jnp.any(jnp.stack([jnp.max(part) >= ALIKE * jnp.min(part) for part in parts]))


def measure_units(problem: Problem, x: Array, guess: Array) -> tuple[Array, Array, Array, Array]:
    """Each coordinate's length, whether it bends there, and the gradients and products spent."""
    n, energy = len(x), problem.system.is_gradient
    force = _unconstrained(problem, x)
    at_x, sizes = force(guess)(x), jnp.full_like(x, guess)
    found = blind = jnp.zeros(n, bool)
    probes = jnp.int32(0)
    if n <= _ONE_BY_ONE or not energy:
        groups = n if n <= _ONE_BY_ONE else _STRIDE
        members = jnp.arange(n) % groups

        def probe(distances: Array, wanted: Array) -> Response:
            def group(k: Array) -> Response:
                moved = members == k
                own = respond(problem, force(distances), x, at_x, distances * moved)
                return jax.tree.map(lambda part: jnp.where(moved, part, 0), own)

            def add(k: Array, whole: Response) -> Response:
                return jax.tree.map(jnp.add, whole, group(k))

            if on_cpu():
                return jax.lax.fori_loop(0, groups, add, Response.blank(x))
            return jax.tree.map(lambda rows: rows.sum(0), jax.vmap(group)(jnp.arange(groups)))

        sizes, found, response, rounds = reach(probe, jnp.abs, at_x, sizes, jnp.abs(x))
        # At a point of symmetry a slope may be mere rounding, and the length beside it as well.
        strength = (response.change + jnp.abs(at_x) / sizes) * (sizes**2 if energy else 1)
        blind = found & (strength < eps(x) ** 0.75 * jnp.max(jnp.where(found, strength, 0)))
        found &= ~blind
        sizes = jnp.where(found, sizes, typical_of(sizes, found))
        probes = groups * rounds

    def product(sizes: Array, v: Array) -> Array:
        return jnp.nan_to_num(jax.jvp(force(sizes), (x,), (v,))[1], nan=0, posinf=0, neginf=0)

    if energy:
        return _equal_work(product, sizes, found, blind), found, 1 + 3 * probes, probes + _ROUNDS
    sizes = _driven(product, sizes, found, jnp.nan_to_num(jnp.abs(at_x)))
    return sizes, found, 1 + 3 * probes, probes + _POWERS + 1 + _ROUNDS


def _unconstrained(problem: Problem, x: Array) -> Callable[[Array], Callable[[Array], Array]]:
    """The force without projections, which would mix the units, for probes of a given size."""
    system, layout = problem.system, problem.layout

    def plain(distances: Array) -> Callable[[Array], Array]:
        spacing = dimer_for(problem, distances).scales.spacing
        return lambda y: system.evaluate(layout, y, problem.args, spacing)[1]

    normals = system.space.normals(layout, x) if system.is_gradient else None
    if normals is None:
        return plain
    # An energy may be linear, and get all its curvature from the constraints.
    pull = norm(plain(x)(x)) / norm(normals)

    def pulled(distances: Array, y: Array) -> Array:
        return plain(distances)(y) - dot(pull, cast(Array, system.space.normals(layout, y)))

    return lambda distances: functools.partial(pulled, distances)


def typical_of(values: Array, mask: Array) -> Array:
    """The geometric mean over the mask, or over all positive values if it is empty."""
    mask = jnp.where(jnp.any(mask & (values > 0)), mask, True) & (values > 0)
    return jnp.exp(jnp.sum(jnp.log(jnp.where(mask, values, 1))) / jnp.maximum(jnp.sum(mask), 1))


def _equal_work(product: Callable, sizes: Array, found: Array, blind: Array) -> Array:
    """Give the other coordinates the length that takes as much work as the found ones do."""
    stiffest = jnp.where(found.any(), _STIFFER, 1).astype(sizes.dtype)

    def balance(k: Array, sizes: Array) -> Array:
        work = sizes * jnp.abs(product(sizes, sizes * jitter(sizes.shape, sizes.dtype, k)))
        typical = typical_of(work, found)
        excess = work / jnp.clip(work, typical, stiffest * typical)
        gain = 0.5 / jnp.maximum(k + 2 - _ROUNDS // 2, 1).astype(sizes.dtype)
        return jnp.where(found | blind | ~(work > 0), sizes, sizes * excess**-gain)

    return jax.lax.fori_loop(0, _ROUNDS, balance, sizes)


def _driven(product: Callable, sizes: Array, found: Array, push: Array) -> Array:
    """Give a field's other coordinates the length that they are driven in its fastest time."""
    noise = jitter(sizes.shape, sizes.dtype)

    def power(v: Array, _: None) -> tuple[Array, Array]:
        image = product(sizes, v)
        return sizes * unit(image / sizes), norm(image / sizes)

    growth = jax.lax.scan(power, sizes * noise, length=_POWERS)[1]
    rate = jnp.maximum(typical_of(growth, jnp.arange(_POWERS) >= _POWERS // 3), tiny(sizes))

    def adjust(k: Array, sizes: Array) -> Array:
        # The first round shrinks those that would throw the found coordinates about.
        moved = jnp.where((k == 0) & found, 0, sizes * jitter(sizes.shape, sizes.dtype, k))
        drive = jnp.abs(product(sizes, moved)) / rate
        shrunk = sizes / jnp.maximum(jnp.max(found * drive / sizes), 1)
        grown = jnp.maximum(sizes, jnp.maximum(drive, push / rate) / ALIKE**0.5)
        return jnp.where(found, sizes, jnp.where(k == 0, shrunk, grown))

    return jax.lax.fori_loop(0, _ROUNDS + 1, adjust, sizes)


def as_units(problem: Problem, sizes: Array, alike: float) -> Array:
    """Powers of two around 1, equal where the symmetry demands it or sizes are within `alike`."""
    layout, axes = problem.layout, shared_axes(problem)
    powers = jnp.nan_to_num(jnp.log2(sizes), nan=0, posinf=0, neginf=0)

    def shared(leaf: Array) -> Array:
        along = tuple({axis % leaf.ndim for axis in axes})
        return jnp.broadcast_to(jnp.mean(leaf, along, keepdims=True), leaf.shape)

    def pool(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        powers, left = carry
        group = left & (powers <= jnp.min(jnp.where(left, powers, jnp.inf)) + math.log2(alike))
        return jnp.where(group, jnp.mean(powers, where=group), powers), left & ~group

    if axes:
        powers = layout.flatten(jax.tree.map(shared, layout.unflatten(powers)))
    if alike > 1:
        powers = jax.lax.while_loop(lambda c: c[1].any(), pool, (powers, powers == powers))[0]
    middle = (jnp.max(powers) + jnp.min(powers)) / 2
    return jnp.ldexp(jnp.ones_like(sizes), jnp.round(powers - middle).astype(jnp.int32))
