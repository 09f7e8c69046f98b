"""The verdict's looks at the force around a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature.axes import SPARE, Axes
from jaxhisd.curvature.split import SIGMAS, Split, precision
from jaxhisd.linalg.backend import first_of
from jaxhisd.linalg.eigen import decompose_sorted
from jaxhisd.linalg.lanes import each_of_one, rarely
from jaxhisd.linalg.vectors import dot, eps, jitter, norm, unit
from jaxhisd.problem.local import Local
from jaxhisd.search.status import Status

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
    modes, quasi_newton = split.modes, split.modes.quasi_newton
    if not quasi_newton:
        return None
    force = xp.maximum(xp.abs(split.of(split.here.force)[0]) - 2 * quasi_newton.noise, 0)
    return modes.valid & (xp.abs(modes.values) * quasi_newton.seen <= force * (not lenient))


def if_any(unseen: Array | None, look: Callable[[], Any], nothing: Any) -> Any:
    """What the look finds; `nothing`, and no call, if every mode has been seen."""
    return look() if unseen is None else xp.only_if(unseen.any(), look, nothing)


def _to_both_sides(here: Local, step: Array) -> Array:
    step = step * here.problem.within_reach(step)
    return here.problem.probing().forces(here.x + xp.stack([step, -step]))


def look_along(split: Split, axes: Axes, wanted: Array, unseen: Array | None) -> Sides:
    """Try a generous radius. If the force is not linear there, work outward from a tiny one."""
    here, scales, sign = split.here, split.here.problem.scales, xp.array([-1, 1], axes.size.dtype)
    # An axis that is off by rounding picks up this much of the stiffest slope.
    tilt = SPARE * eps(sign) * xp.minimum(split.modes.scale, split.ordinary)
    no = xp.array(False)
    generous, distant = xp.sqrt(scales.relative_noise) * scales.length, _FARTHEST * scales.length

    def along(axis: Axes) -> Sides:
        force, small = xp.abs(axis.force), xp.abs(axis.force) <= axis.allowed
        farthest = distant * here.problem.within_reach(distant * axis.right)
        doubt = _BEYOND * (force / 2 + SIGMAS * axis.noise)
        first = xp.fmin(xp.fmax(generous, _BEYOND * force / axis.size), farthest)
        least = xp.fmin(doubt / axis.size, generous)
        least = xp.where(least > 0, least, generous)

        def look(last: _Look) -> _Look:
            opening, onward = last.tries == 0, _BEYOND * last.radius
            radius = xp.where(last.tries > 1, onward, xp.where(opening, first, least))
            radius = xp.maximum(radius, axis.spacing)
            capped = here.problem.within_reach(radius * axis.right) < 1
            radius = xp.where(capped, farthest, radius)
            forces = _to_both_sides(here, radius * axis.right)
            change, expected = sign * dot(forces - here.force, axis.left), axis.size * radius
            as_expected = xp.all(xp.abs(change - expected) < _LINEAR * expected)
            linear = as_expected & (expected > 2 * force)
            stray = tilt * radius * (1 + radius / scales.length)  # that slope changes on the way
            # A force that is accepted only for being below tol may bend long before it grows.
            enough = xp.maximum(doubt + stray, small * (1 - _LINEAR) * expected)
            grown = xp.where(opening, linear, last.grown | (xp.abs(change) > enough))
            defined = last.defined | opening & xp.isfinite(change).all()
            return _Look(radius, linear, grown, defined, last.tries + 1)

        def going(last: _Look) -> Array:
            return ~last.grown.all() & ((last.radius < farthest) | (last.tries <= 1))

        seen = xp.while_loop(going, look, _Look(first, no, sign == 0, no, xp.int32(0)))
        # An inexact zero mode feels a little of the force along the others.
        quiet = force <= axis.allowed + eps(force) ** 0.25 * norm(here.force) * axis.null
        slack = axis.null | (axis.size * scales.length <= doubt)
        growing, level = seen.grown.all(), ~seen.grown.any() & seen.defined & quiet & slack
        return Sides(seen.linear & growing, growing, level, seen.radius, 2 * seen.tries)

    blank = Sides(no, no, no, 0 * generous, xp.int32(0))
    in_turn = scales.cost > 0  # a spare lane would cost calls
    if unseen is None:
        return each_of_one(along, axes, axes.valid & wanted, blank, in_turn)
    unseen = xp.append(unseen, False)
    radius = xp.fmax(generous, (xp.abs(axes.force) + 2 * axes.noise) / axes.size)
    seen = axes.valid & wanted & ~unseen
    sides = each_of_one(along, axes, unseen & wanted, blank, in_turn)
    return xp.choose(seen, sides._replace(linear=seen, growing=seen, radius=radius), sides)


def fades(split: Split, axes: Axes, loose: Array, way: Array) -> tuple[Array, Array]:
    """Whether the loose axes hold a tail, whose force returns on one side alone; and the cost."""
    x, length = split.here.x, split.here.problem.scales.length
    # Retracing x, or the way here, is the likeliest way back to where the system varies.
    wide = xp.maximum(norm(x), _FARTHEST**2 * length) * unit(jitter(x.shape, x.dtype))
    hints = dot(dot(xp.stack([x, way, wide]), axes.right.T) * loose, axes.right)
    headings, reaches = unit(hints), xp.maximum(norm(hints), length)[:, None]
    steps = xp.hstack([0 * reaches + length, reaches * np.array(_RETURN, x.dtype)])
    lefts = axes.left * loose[:, None]

    def look(n: Array, sides: Array) -> Array:
        i, j = xp.divmod(n, steps.shape[1])
        forces = _to_both_sides(split.here, steps[i, j] * headings[i])
        return xp.with_row(sides, i, xp.fmax(sides[i], norm(dot(forces, lefts.T))))

    count, none = xp.int32(steps.size) * loose.any(), xp.zeros((len(hints), 2), x.dtype)
    sides = rarely(loose.any(), lambda: xp.fori_loop(0, count, look, none), none)
    quiet = 2 * norm(axes.force * loose) + SIGMAS * (norm(axes.noise * loose) + split.rest_noise)
    return xp.any((sides.min(axis=1) <= quiet) & (sides.max(axis=1) > LOUD * quiet)), 2 * count


def surroundings(split: Split, heading: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The status for an edge, pole or cusp beside x, or 0; the slope further out; the cost."""
    here, scales = split.here, split.here.problem.scales
    x, force = here.x, here.whole_force
    anywhere = here.project(jitter(x.shape, x.dtype))
    known = xp.isfinite(here.curvature(anywhere)).all()
    heading = unit(xp.where(known, heading, anywhere))
    spacing = eps(x) * dot(xp.abs(heading), xp.abs(x))
    close = LOUD * xp.maximum(precision(x) * scales.length, LOUD * spacing)
    steps = xp.stack([close * heading, scales.length * unit(anywhere)])
    beside, around = xp.vmap(lambda step: _to_both_sides(here, step))(steps)
    slope = xp.fmax(*norm(around - force)) / scales.length
    slope = xp.where(xp.isfinite(slope), slope, scales.stiffness)
    expected = xp.where(known, split.change(steps[0])[0], 0)
    allowed = xp.where(known, _LINEAR * norm(expected), LOUD * slope * close)
    miss = xp.max(norm(beside - force - xp.stack([expected, -expected])))
    kinds = [
        (~xp.isfinite(beside).all(), Status.UNDEFINED),
        (xp.all(norm(beside) < norm(force) / 2), Status.POLE),
        (miss > allowed + LOUD * norm(noise) + norm(force) / LOUD, Status.CUSP),
    ]
    return first_of(kinds, 0), slope, xp.int32(len(beside) + len(around))


def drift(
    split: Split, axes: Axes, sides: Sides, near: Array, unseen: Array | None
) -> tuple[Array, Array, Array]:
    """How far each real part moves when x moves to the zero and by its uncertainty.

    Also whether each mode behaves as at a multiple root, and the products spent.
    """
    here, modes = split.here, split.modes
    uncertainty = xp.minimum(axes.noise / axes.size + axes.spacing, sides.radius / SIGMAS)
    seen = xp.where(sides.growing, sides.radius, 0)
    steps = xp.where(sides.linear | (sides.looks == 0), axes.force / axes.size + uncertainty, seen)
    rest = split.step(xp.zeros_like, xp.where(near, here.problem.scales.length, 0))
    way = dot(xp.nan_to_num(steps[:-1], posinf=0, neginf=0), axes.right[:-1]) + rest.others
    way = way * here.problem.within_reach(way)
    there = Local(here.problem, here.problem.retract(here.x + way))
    asked = modes.valid if unseen is None else unseen & near
    before = modes.values.real
    rows = modes.basis if unseen is None else modes.basis * asked[:, None]  # a zero takes no call
    images = here.products(lambda v: there.curvature(there.project(v)), rows)
    if here.operator.symmetric:
        values = xp.sum(xp.where(modes.basis == 0, 0, modes.basis * images), axis=1)
    else:
        unused = (xp.arange(len(images)) >= here.freedom) | ~modes.basis.any(axis=1)
        padding = xp.diag(unused).astype(way.dtype)
        values = decompose_sorted(dot(modes.basis, images.T), False, padding)[0].real
        if split.jacobian.tracked:  # a basis of nearly parallel modes errs alike at both points
            before = decompose_sorted(modes.matrix, False, padding)[0].real
    spent = len(images) if unseen is None else xp.sum(asked, dtype=xp.int32)
    if modes.conditioning:
        # The basis mixes the coordinates, which undoes what balancing has gained.
        def afresh() -> tuple[Array, Array, Array]:
            moved, more = split.jacobian.lowest_modes(there, modes, modes.count - 1, True)
            return modes.values.real, moved.values.real, spent + more

        in_basis = before, values, xp.int32(spent)
        before, values, spent = xp.only_if(modes.conditioning.balanced, afresh, in_basis)
    # Newton's step on xᵐ leaves q = 1 - 1/m of the way, qᵐ of the force and qᵐ⁻¹ of the slope.
    slope = values / modes.values.real
    q = split.of(there.force)[0] / split.parts / slope
    multiple = (q > 1 / 3) & (xp.abs(q ** (q / (1 - q)) - slope) < 1 / LOUD)
    return xp.abs(values - before) * asked, multiple, rest.products + spent


def along_motions(split: Split) -> Array:
    """An energy's curvature along each zero mode of its symmetry."""
    here = split.here
    modes = here.problem.zero_modes(here.x)
    if modes is None:
        return here.x[:0]
    return -xp.sum(modes * here.products(here.jvp, modes), axis=1)
