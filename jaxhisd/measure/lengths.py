"""How far the force stays linear: the one length that depends on no unit and no origin."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.operator import Map
from jaxhisd.linalg.vectors import eps, norm
from jaxhisd.problem.problem import Problem

_BENT = 0.3  # the force has left its tangent when it misses it by this part of its change
_OFFSET = 0.01  # the force itself counts this much, so that an inflection has a length too
_CLOSE = 4  # a length is known well enough within this factor
_RISE = 32  # short enough not to skip the distances between noise and bending
_LEAST_ULPS = 64  # a shorter displacement is mostly the rounding of x
_SHORT = 1 / 16  # of the displacement: a second look, which tells bending from a bump long passed
_FAINT = 1e-3  # a smaller miss may be noise, and shows no bump
_DIMER = 1 / 8  # a black box takes its tangent over this part of the displacement
_SIGMAS = 4  # by which a noisy tangent may be off
_MOST_ROUNDS = 24  # the stride doubles in its logarithm, so these cover any float


class Response(NamedTuple):
    """What a displacement does to each component of the force, to either side."""

    linear: Array  # as the tangent predicts it
    change: Array  # the largest, in magnitude
    miss: Array  # (3, N): the departure from the tangent on each side, and for a shorter step

    @classmethod
    def blank(cls, x: Array) -> "Response":
        return cls(xp.zeros_like(x), xp.zeros_like(x), xp.zeros((3, len(x)), x.dtype))


class Reach(NamedTuple):
    length: Array
    found: Array  # False where the force is linear for ever, or at no distance at all
    response: Response  # at the last distance where it was linear, in magnitude, over that distance
    rounds: Array


class _Bracket(NamedTuple):
    distance: Array  # to try next
    near: Array  # the longest that was linear, or 0
    far: Array  # the shortest that was not, or infinity
    aim: Array
    response: Response
    rising: Array
    going: Array
    rounds: Array


def respond(
    problem: Problem, force: Map, product: Map, x: Array, at_x: Array, step: Array
) -> Response:
    """`product` is that with the force's Jacobian at x."""
    step = (x + step) - x  # a large coordinate may round its share away
    linear = product(step)
    sides = xp.array([[1], [-1], [_SHORT]], x.dtype)
    changes = problem.system.each(force, x + sides * step) - at_x
    miss = changes - sides * linear
    if problem.scales.scatter is not None:  # a miss within the tangent's own noise is no bend
        doubt = _SIGMAS / _DIMER * problem.force_from_user(problem.scales.scatter)
        miss = miss - xp.clip(miss, -doubt, doubt)
    return Response(linear, xp.max(xp.abs(changes), axis=0), miss)


def dimer_for(problem: Problem, distance: Array) -> Problem:
    """The problem with differences that suit a probe of this distance."""
    if problem.scales.cost == 0 or problem.system.given_spacing is not None:
        return problem
    return problem.with_scales(spacing=problem.to_user(_DIMER * distance))


def reach(
    probe: Callable[[Array, Array], Response],
    read: Callable[[Array], Array],
    at_x: Array,
    guess: Array,
    size: Array,
    grow: bool = True,
) -> Reach:
    """Search in the logarithm for the distances at which the force bends, one for each guess.

    `probe(distances, wanted)` displaces x, whose coordinates have the given `size`, and `read`
    turns a vector of forces into one magnitude for each guess.
    """
    span = eps(guess) ** -1.5  # of the units that can be told apart from the guess, or from 1
    least = xp.maximum(xp.minimum(guess, 1) / span, _LEAST_ULPS * eps(guess) * size)
    most = xp.maximum(guess, 1) * span**0.75 if grow else guess

    def attempt(last: _Bracket) -> _Bracket:
        h, response = last.distance, probe(last.distance, last.going)
        expected = read(response.linear) + _OFFSET * read(at_x)
        ahead, behind, short = read(response.miss) / expected
        bend = xp.maximum(ahead, behind)
        # Far beyond a bump the force is linear again, but misses the tangent at every distance.
        saturated = (ahead > _FAINT) & (xp.abs(xp.log(short / _SHORT / ahead)) < 1)
        linear = last.going & (bend <= _BENT) & ~saturated
        near = xp.where(linear, h, last.near)
        # Where no short step is linear, noise may be the cause, and a longer one the cure.
        rising = (near == 0) & (last.rising | (h <= least))
        far = xp.where(last.going & ~linear, h, last.far)
        far = xp.where(rising, xp.inf, far)
        aim = xp.where(linear, h * _BENT / bend, last.aim)  # if the miss grows as the square
        going = last.going & (xp.minimum(aim, far) > _CLOSE * near) & (expected != 0)
        stride = xp.minimum(_CLOSE ** (2.0 ** last.rounds.astype(h.dtype)), 1 / eps(h))
        next_h = xp.select(
            [rising, near == 0, xp.isinf(far)],
            [
                _RISE * xp.maximum(h, guess),
                xp.maximum(far / stride, least),
                xp.minimum(aim / 2, near * stride),
            ],
            xp.sqrt(near) * xp.sqrt(far),
        )
        going = going & (xp.isfinite(far) | (xp.maximum(h, guess) < most))
        kept = jax.tree.map(
            lambda new, old: xp.where(linear, xp.abs(new) / h, old), response, last.response
        )
        next_h = xp.where(going, xp.minimum(next_h, most), guess)
        return _Bracket(next_h, near, far, aim, kept, rising, going, last.rounds + 1)

    zero, endless = xp.zeros_like(guess), xp.full_like(guess, xp.inf)
    guess = xp.maximum(guess, least)
    start = _Bracket(
        guess, zero, endless, endless, Response.blank(at_x), zero > 0, zero == 0, xp.int32(0)
    )
    last = xp.while_loop(lambda b: b.going.any() & (b.rounds < _MOST_ROUNDS), attempt, start)
    length = xp.minimum(last.aim, last.far)
    found = (last.near > 0) & (length <= _CLOSE * last.near)
    # At a singularity too short a length is the safe one: it only makes a verdict stricter.
    length = xp.where(found, length, xp.where(last.rising, least, guess))
    return Reach(length, found, last.response, last.rounds)


def reach_along(
    problem: Problem,
    x: Array,
    at_x: Array,
    heading: Array,
    guess: Array,
    grow: bool = True,
    read: Callable[[Array], Array] = norm,
) -> Reach:
    """The length along one unit vector."""

    def probe(distance: Array, _: Array) -> Response:
        near = dimer_for(problem, distance)
        force, product = lambda y: near.force(near.retract(y)), functools.partial(near.product, x)
        return respond(near, force, product, x, at_x, distance * heading)

    return reach(probe, read, at_x, guess, xp.min(xp.abs(x)), grow)
