"""How far the force stays linear: the one length that depends on no unit and no origin."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhisd.linalg.backend import mapped
from jaxhisd.linalg.vectors import eps, norm
from jaxhisd.systems.problem import Problem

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
        return cls(jnp.zeros_like(x), jnp.zeros_like(x), jnp.zeros((3, len(x)), x.dtype))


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
    problem: Problem, force: Callable[[Array], Array], x: Array, at_x: Array, step: Array
) -> Response:
    step = (x + step) - x  # a large coordinate may round its share away
    linear = jax.jvp(force, (x,), (step,))[1]
    sides = jnp.array([[1], [-1], [_SHORT]], x.dtype)
    changes = mapped(force, x + sides * step) - at_x
    miss = changes - sides * linear
    if problem.scales.scatter is not None:  # a miss within the tangent's own noise is no bend
        doubt = _SIGMAS / _DIMER * problem.force_from_user(problem.scales.scatter)
        miss -= jnp.clip(miss, -doubt, doubt)
    return Response(linear, jnp.max(jnp.abs(changes), axis=0), miss)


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
    least = jnp.maximum(jnp.minimum(guess, 1) / span, _LEAST_ULPS * eps(guess) * size)
    most = jnp.maximum(guess, 1) * span**0.75 if grow else guess

    def attempt(last: _Bracket) -> _Bracket:
        h, response = last.distance, probe(last.distance, last.going)
        expected = read(response.linear) + _OFFSET * read(at_x)
        ahead, behind, short = read(response.miss) / expected
        bend = jnp.maximum(ahead, behind)
        # Far beyond a bump the force is linear again, but misses the tangent at every distance.
        saturated = (ahead > _FAINT) & (jnp.abs(jnp.log(short / _SHORT / ahead)) < 1)
        linear = last.going & (bend <= _BENT) & ~saturated
        near = jnp.where(linear, h, last.near)
        # Where no short step is linear, noise may be the cause, and a longer one the cure.
        rising = (near == 0) & (last.rising | (h <= least))
        far = jnp.where(last.going & ~linear, h, last.far)
        far = jnp.where(rising, jnp.inf, far)
        aim = jnp.where(linear, h * _BENT / bend, last.aim)  # if the miss grows as the square
        going = last.going & (jnp.minimum(aim, far) > _CLOSE * near) & (expected != 0)
        stride = jnp.minimum(_CLOSE ** (2.0 ** last.rounds.astype(h.dtype)), 1 / eps(h))
        next_h = jnp.select(
            [rising, near == 0, jnp.isinf(far)],
            [
                _RISE * jnp.maximum(h, guess),
                jnp.maximum(far / stride, least),
                jnp.minimum(aim / 2, near * stride),
            ],
            jnp.sqrt(near) * jnp.sqrt(far),
        )
        going &= jnp.isfinite(far) | (jnp.maximum(h, guess) < most)
        kept = jax.tree.map(
            lambda new, old: jnp.where(linear, jnp.abs(new) / h, old), response, last.response
        )
        next_h = jnp.where(going, jnp.minimum(next_h, most), guess)
        return _Bracket(next_h, near, far, aim, kept, rising, going, last.rounds + 1)

    zero, endless = jnp.zeros_like(guess), jnp.full_like(guess, jnp.inf)
    guess = jnp.maximum(guess, least)
    start = _Bracket(
        guess, zero, endless, endless, Response.blank(at_x), zero > 0, zero == 0, jnp.int32(0)
    )
    last = jax.lax.while_loop(lambda b: b.going.any() & (b.rounds < _MOST_ROUNDS), attempt, start)
    length = jnp.minimum(last.aim, last.far)
    found = (last.near > 0) & (length <= _CLOSE * last.near)
    # At a singularity too short a length is the safe one: it only makes a verdict stricter.
    length = jnp.where(found, length, jnp.where(last.rising, least, guess))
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
        return respond(near, lambda y: near.force(near.retract(y)), x, at_x, distance * heading)

    return reach(probe, read, at_x, guess, jnp.min(jnp.abs(x)), grow)
