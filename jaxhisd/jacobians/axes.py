"""The force along each axis of the Jacobian, with its noise and the part that counts as none."""

from typing import NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.jacobians.split import SIGMAS, Split, precision
from jaxhisd.linalg.eigen import singular_axes
from jaxhisd.linalg.vectors import dot, eps, norm, unit

SPARE = 10  # times the error at which a search stops: what a verdict still accepts


class Axes(NamedTuple):
    """A step along `push` lowers the force along `feel` by `size` times its length.

    The last axis stands for all the modes that are not tracked.
    """

    push: Array
    feel: Array
    size: Array
    force: Array
    noise: Array
    allowed: Array  # the force that counts as none
    attainable: Array  # the same, once the force has been seen to follow the size
    null: Array  # whether the size cannot be told from zero
    grain: Array  # the shortest step that the rounding of x leaves alone
    valid: Array


def axes_of(split: Split, noise: Array) -> Axes:
    here, modes, scales = split.here, split.modes, split.here.problem.scales
    left, size, right = singular_axes(modes, here.operator.symmetric)
    rest = split.jacobian.outside(modes, here.force + (split.rest == 0) * here.project(noise))
    image = -split.change(unit(rest))[0]
    push = xp.vstack([dot(right, modes.basis), unit(rest)])
    feel = xp.vstack([dot(left, modes.basis), unit(image)])
    force = xp.append(dot(feel[:-1], here.force), split.rest)
    grain = eps(size) * dot(xp.abs(push), xp.abs(here.x))
    rounding = xp.append(size * grain[:-1], split.rest_rounding)
    noise = dot(xp.abs(xp.vstack([feel[:-1], push[-1]])), noise) + rounding
    if modes.learnt:
        own = xp.append(modes.learnt.seen > 0, False)
        noise = xp.where(own, rounding, noise) + modes.learnt.scatter
    gross = xp.append(dot(xp.abs(left), modes.gross), modes.scale)
    slope = precision(size) * xp.append(size, split.rest_size)
    stop = SPARE * slope * scales.length
    # A curvature below rounding cannot lead a search any further.
    unseen = SPARE * eps(size) * xp.minimum(gross, split.ordinary) * scales.length
    size = xp.append(size, norm(image))
    valid = xp.append(modes.valid, xp.any(rest != 0) & (modes.count < here.freedom))
    allowed = xp.where(valid, 2 * SIGMAS * noise + stop + unseen, 0)
    # No search tries to lower the force along an idle mode, so that force need not be noise.
    untried = xp.append(split.idle, False) & here.operator.symmetric
    attainable = stop + 2 * SIGMAS * xp.where(untried, rounding, noise)
    error = xp.append(modes.errors, 0) + scales.resolution * xp.fmax(gross, scales.stiffness)
    null = size <= error
    force, grain = force * valid, 2 * SIGMAS * grain
    return Axes(push, feel, size, force, noise, allowed, attainable, null, grain, valid)
