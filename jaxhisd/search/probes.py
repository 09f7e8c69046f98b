"""The verdict's looks at the force around a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.jacobians.axes import SPARE, Axes
from jaxhisd.jacobians.split import SIGMAS, Split, precision
from jaxhisd.linalg.backend import choose, first_of, on_cpu, only_if
from jaxhisd.linalg.eigen import decompose_sorted
from jaxhisd.linalg.operator import products
from jaxhisd.linalg.vectors import dot, eps, jitter, norm, unit, with_row
from jaxhisd.parallel.lanes import each
from jaxhisd.search.status import Status
from jaxhisd.systems.problem import Local

LOUD = 100  # times the noise: a change in the force that no bad estimate of the noise explains
PRODUCTS = 3  # one for the last axis, and two for the surroundings
_BEYOND = 4  # Newton steps: so far out, a simple zero has been passed and a multiple one shows
_LINEAR = 0.4  # the force's change may miss its prediction by this part; a square root's by half
_FARTHEST = 16  # lengths, within which the force must grow
_RETURN = 1e-3, 1e-2, 0.1, 0.3, 0.6, 0.9, 0.99, 0.999  # of the way back to where a force may be


class Sides(NamedTuple):
    """How the force behaves to both sides of x, along an axis."""

    linear: Array
    growing: Array
    level: Array
    radius: Array  # at which that was seen
    looks: Array


class _Look(NamedTuple):
    radius: Array
    linear: Array
    grown: Array  # on each side, at any radius so far
    defined: Array  # at the first radius
    tries: Array


def unseen_modes(split: Split, lenient: bool) -> Array | None:
    """The modes that a model's check has not followed past the zero; None without a model."""
    modes, learnt = split.modes, split.modes.learnt
    if not learnt:
        return None
    force = jnp.maximum(jnp.abs(split.of(split.here.force)[0]) - 2 * learnt.noise, 0)
    return modes.valid & (jnp.abs(modes.values) * learnt.seen <= force * (not lenient))


def if_any(unseen: Array | None, look: Callable[[], Any]) -> Any:
    """What the look finds; zeros, and no call, if every mode has been seen."""
    if unseen is None:
        return look()
    look = jax.jit(look)  # one trace serves the shapes and the branch
    nothing = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(look))
    return only_if(unseen.any(), look, nothing)


def _to_both_sides(here: Local, step: Array) -> Array:
    step = step * here.problem.within_reach(step)
    return here.problem.probing().forces(here.x + jnp.stack([step, -step]))


def look_along(split: Split, axes: Axes, wanted: Array, unseen: Array | None) -> Sides:
    """Try a generous radius. If the force is not linear there, work outward from a tiny one."""
    here, scales, sign = split.here, split.here.problem.scales, jnp.array([-1, 1], axes.size.dtype)
    # An axis that is off by rounding feels this much of the stiffest slope.
    tilt = SPARE * eps(sign) * jnp.minimum(split.modes.scale, split.ordinary)
    generous, distant = jnp.sqrt(scales.blur) * scales.length, _FARTHEST * scales.length

    def along(axis: Axes) -> Sides:
        force, small = jnp.abs(axis.force), jnp.abs(axis.force) <= axis.allowed
        farthest = distant * here.problem.within_reach(distant * axis.push)
        doubt = _BEYOND * (force / 2 + SIGMAS * axis.noise)
        first = jnp.fmin(jnp.fmax(generous, _BEYOND * force / axis.size), farthest)
        least = jnp.fmin(doubt / axis.size, generous)
        least = jnp.where(least > 0, least, generous)

        def look(last: _Look) -> _Look:
            opening, onward = last.tries == 0, _BEYOND * last.radius
            radius = jnp.where(last.tries > 1, onward, jnp.where(opening, first, least))
            radius = jnp.maximum(radius, axis.grain)
            capped = here.problem.within_reach(radius * axis.push) < 1
            radius = jnp.where(capped, farthest, radius)
            forces = _to_both_sides(here, radius * axis.push)
            change, expected = sign * dot(forces - here.force, axis.feel), axis.size * radius
            as_expected = jnp.all(jnp.abs(change - expected) < _LINEAR * expected)
            linear = as_expected & (expected > 2 * force)
            # A force that is accepted only for being below tol may bend long before it grows.
            enough = jnp.maximum(doubt + tilt * radius, small * (1 - _LINEAR) * expected)
            grown = jnp.where(opening, linear, last.grown | (jnp.abs(change) > enough))
            defined = last.defined | opening & jnp.isfinite(change).all()
            return _Look(radius, linear, grown, defined, last.tries + 1)

        def going(last: _Look) -> Array:
            return ~last.grown.all() & ((last.radius < farthest) | (last.tries <= 1))

        no = jnp.array(False)
        seen = jax.lax.while_loop(going, look, _Look(first, no, sign == 0, no, jnp.int32(0)))
        # An inexact zero mode feels a little of the force along the others.
        quiet = force <= axis.allowed + eps(force) ** 0.25 * norm(here.force) * axis.null
        slack = axis.null | (axis.size * scales.length <= doubt)
        growing, level = seen.grown.all(), ~seen.grown.any() & seen.defined & quiet & slack
        return Sides(seen.linear & growing, growing, level, seen.radius, 2 * seen.tries)

    width = 1 if on_cpu() or scales.cost else len(axes.valid)
    if unseen is None:
        return each(along, axes, axes.valid & wanted, width)
    unseen = jnp.append(unseen, False)
    radius = jnp.fmax(generous, (jnp.abs(axes.force) + 2 * axes.noise) / axes.size)
    seen = axes.valid & wanted & ~unseen
    sides = each(along, axes, unseen & wanted, width)
    return choose(seen, sides._replace(linear=seen, growing=seen, radius=radius), sides)


def fades(split: Split, axes: Axes, loose: Array, way: Array) -> tuple[Array, Array]:
    """Whether the loose axes hold a tail, whose force returns on one side alone; and the cost."""
    x, length = split.here.x, split.here.problem.scales.length
    # Retracing x, or the way here, is the likeliest way back to where the system varies.
    wide = jnp.maximum(norm(x), _FARTHEST**2 * length) * unit(jitter(x.shape, x.dtype))
    hints = dot(dot(jnp.stack([x, way, wide]), axes.push.T) * loose, axes.push)
    headings, reaches = unit(hints), jnp.maximum(norm(hints), length)[:, None]
    steps = jnp.hstack([0 * reaches + length, reaches * np.array(_RETURN, x.dtype)])
    feels = axes.feel * loose[:, None]

    def look(n: Array, sides: Array) -> Array:
        i, j = jnp.divmod(n, steps.shape[1])
        forces = _to_both_sides(split.here, steps[i, j] * headings[i])
        return with_row(sides, i, jnp.fmax(sides[i], norm(dot(forces, feels.T))))

    count = jnp.int32(steps.size) * loose.any()
    sides = jax.lax.fori_loop(0, count, look, jnp.zeros((len(hints), 2), x.dtype))
    quiet = 2 * norm(axes.force * loose) + SIGMAS * (norm(axes.noise * loose) + split.rest_noise)
    return jnp.any((sides.min(axis=1) <= quiet) & (sides.max(axis=1) > LOUD * quiet)), 2 * count


def surroundings(split: Split, heading: Array, noise: Array) -> tuple[Array, Array, int]:
    """The status for an edge, pole or cusp beside x, or 0; the slope further out; the cost."""
    here, scales = split.here, split.here.problem.scales
    x, force = here.x, here.whole_force
    anywhere = here.project(jitter(x.shape, x.dtype))
    known = jnp.isfinite(here.curvature(anywhere)).all()
    heading = unit(jnp.where(known, heading, anywhere))
    grain = eps(x) * dot(jnp.abs(heading), jnp.abs(x))
    close = LOUD * jnp.maximum(precision(x) * scales.length, LOUD * grain)
    steps = jnp.stack([close * heading, scales.length * unit(anywhere)])
    beside, around = jax.vmap(lambda step: _to_both_sides(here, step))(steps)
    slope = jnp.fmax(*norm(around - force)) / scales.length
    slope = jnp.where(jnp.isfinite(slope), slope, scales.stiffness)
    expected = jnp.where(known, split.change(steps[0])[0], 0)
    allowed = jnp.where(known, _LINEAR * norm(expected), LOUD * slope * close)
    miss = jnp.max(norm(beside - force - jnp.stack([expected, -expected])))
    kinds = [
        (~jnp.isfinite(beside).all(), Status.UNDEFINED),
        (jnp.all(norm(beside) < norm(force) / 2), Status.POLE),
        (miss > allowed + LOUD * norm(noise) + norm(force) / LOUD, Status.CUSP),
    ]
    return first_of(kinds, 0), slope, len(beside) + len(around)


def drift(
    split: Split, axes: Axes, sides: Sides, near: Array, unseen: Array | None
) -> tuple[Array, Array, Array]:
    """How far each real part moves when x moves to the zero and by its uncertainty.

    Also whether each mode behaves as at a multiple root, and the products spent.
    """
    here, modes = split.here, split.modes
    blur = jnp.minimum(axes.noise / axes.size + axes.grain, sides.radius / SIGMAS)
    seen = jnp.where(sides.growing, sides.radius, 0)
    steps = jnp.where(sides.linear | (sides.looks == 0), axes.force / axes.size + blur, seen)
    rest = split.step(jnp.zeros_like, jnp.where(near, here.problem.scales.length, 0))
    way = dot(jnp.nan_to_num(steps[:-1], posinf=0, neginf=0), axes.push[:-1]) + rest.others
    way *= here.problem.within_reach(way)
    there = Local(here.problem, here.problem.retract(here.x + way))
    asked = modes.valid if unseen is None else unseen & near
    rows = modes.basis if unseen is None else modes.basis * asked[:, None]  # a zero takes no call
    images = products(lambda v: there.curvature(there.project(v)), rows)
    if here.operator.symmetric:
        values = jnp.sum(jnp.where(modes.basis == 0, 0, modes.basis * images), axis=1)
    else:
        padding = jnp.diag(jnp.arange(len(images)) >= here.freedom).astype(way.dtype)
        values = decompose_sorted(dot(modes.basis, images.T), False, padding)[0].real
    # Newton's step on xᵐ leaves q = 1 - 1/m of the way, qᵐ of the force and qᵐ⁻¹ of the slope.
    slope = values / modes.values.real
    q = split.of(there.force)[0] / split.parts / slope
    multiple = (q > 1 / 3) & (jnp.abs(q ** (q / (1 - q)) - slope) < 1 / LOUD)
    spent = len(images) if unseen is None else jnp.sum(asked, dtype=jnp.int32)
    return jnp.abs(values - modes.values.real) * asked, multiple, rest.products + spent


def along_motions(split: Split) -> Array:
    """An energy's curvature along each zero mode of its symmetry."""
    here = split.here
    modes = here.problem.zero_modes(here.x)
    if modes is None:
        return here.x[:0]
    return -jnp.sum(modes * products(here.jvp, modes), axis=1)
