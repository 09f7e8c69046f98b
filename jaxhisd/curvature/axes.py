"""The force along each axis of the Jacobian, with its noise and the part that counts as none."""

from typing import NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature.split import SIGMAS, Split, precision
from jaxhisd.linalg.eigen import singular_axes
from jaxhisd.linalg.vectors import dot, eps, norm, unit

SPARE = 10  # times the error at which a search stops: what a verdict still accepts


class Axes(NamedTuple):
    """A step along `right` lowers the force along `left` by `size` times its length.

    These are singular vectors. The last axis stands for all the modes that are not tracked.
    """

    right: Array
    left: Array
    size: Array
    force: Array
    noise: Array
    allowed: Array  # the force that counts as none
    attainable: Array  # the same, once the force has been seen to follow the size
    null: Array  # whether the size cannot be told from zero
    spacing: Array  # the shortest step that the rounding of x leaves alone
    valid: Array


def axes_of(split: Split, noise: Array) -> Axes:
    here, modes, scales = split.here, split.modes, split.here.problem.scales
    u, size, v = singular_axes(modes, here.operator.symmetric)
    rest = split.jacobian.outside(modes, here.force + (split.rest == 0) * here.project(noise))
    image = -split.change(unit(rest))[0]
    right = xp.vstack([dot(v, modes.basis), unit(rest)])
    left = xp.vstack([dot(u, modes.basis), unit(image)])
    force = xp.append(dot(left[:-1], here.force), split.rest)
    spacing = eps(size) * dot(xp.abs(right), xp.abs(here.x))
    rounded_force = xp.append(size * spacing[:-1], split.rest_rounding)
    noise = dot(xp.abs(xp.vstack([left[:-1], right[-1]])), noise) + rounded_force
    if modes.quasi_newton:
        own = xp.append(modes.quasi_newton.seen > 0, False)
        noise = xp.where(own, rounded_force, noise) + modes.quasi_newton.scatter
    term_size = xp.append(dot(xp.abs(u), modes.term_size), modes.scale)
    slope = precision(size) * xp.append(size, split.rest_size)
    stop = SPARE * slope * scales.length
    # A curvature below rounding cannot lead a search any further.
    unseen = SPARE * eps(size) * xp.minimum(term_size, split.ordinary) * scales.length
    size = xp.append(size, norm(image))
    valid = xp.append(modes.valid, xp.any(rest != 0) & (modes.count < here.freedom))
    allowed = xp.where(valid, 2 * SIGMAS * noise + stop + unseen, 0)
    # No search tries to lower the force along an idle mode, so that force need not be noise.
    untried = xp.append(split.idle, False) & here.operator.symmetric
    attainable = stop + 2 * SIGMAS * xp.where(untried, rounded_force, noise)
    error = xp.pad(modes.errors, (0, 1)) + scales.resolution * xp.fmax(term_size, scales.stiffness)
    null = size <= error
    force, spacing = force * valid, 2 * SIGMAS * spacing
    return Axes(right, left, size, force, noise, allowed, attainable, null, spacing, valid)
