"""Iterative linear solves that count their products and report failure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhisd.linalg.operator import Map
from jaxhisd.linalg.vectors import dot, eps, norm, tiny, unit, with_row

_MOST_PRODUCTS = 2000


class Solution(NamedTuple):
    x: Array
    products: Array
    solved: Array  # whether the norm of the residual fell to `tol` times that of b


def truncated_cg(apply: Map, precondition: Map, b: Array, radius: Array, tol: float) -> Solution:
    """Steihaug's conjugate gradients: negative curvature or a long step ends at the radius."""
    size = jnp.maximum(norm(b), tiny(b))
    limit = radius / size

    def iterate(carry: tuple) -> tuple:
        d, r, p, previous, count, _ = carry
        z = precondition(r)
        overlap = dot(r, z)
        p = z + overlap / previous * p
        length = jnp.sqrt(dot(p, p))
        u = p / length
        image = apply(u)
        curvature = dot(u, image)
        along, reach = dot(d, u) / limit, jnp.sum((d / limit) ** 2)
        edge = limit * (jnp.sqrt(jnp.maximum(along**2 + 1 - reach, 0)) - along)
        inside = curvature * edge > overlap / length
        step = jnp.where(inside, overlap / length / curvature, edge)
        r = r - step * image
        return d + step * u, r, p, overlap, count + 1, inside & (dot(r, r) > tol**2)

    zero = jnp.zeros_like(b)
    start = zero, b / size, zero, jnp.ones_like(size), jnp.int32(0), (size > tiny(b)) & (radius > 0)
    d, r, *_, count, _ = jax.lax.while_loop(
        lambda carry: carry[5] & (carry[4] < _MOST_PRODUCTS), iterate, start
    )
    return Solution(size * d, count, (norm(r) <= tol) | (size <= tiny(b)))


def truncated_gmres(
    apply: Map, precondition: Map, b: Array, radius: Array | float, tol: float, kept: int = 24
) -> Solution:
    """GMRES in its conjugate-residual form, remembering `kept` directions, cut at the radius."""
    size = jnp.maximum(norm(b), tiny(b))

    def iterate(carry: tuple) -> tuple:
        d, r, steps, images, count = carry
        # The oldest pair makes room for the newest.
        slot = count % kept
        steps, images = (with_row(rows, slot, jnp.zeros_like(b)) for rows in (steps, images))
        step = unit(precondition(r))
        image = apply(step)
        overlaps = dot(images, image)
        step, image = step - dot(overlaps, steps), image - dot(overlaps, images)
        length = jnp.maximum(norm(image), tiny(b) / eps(b))
        step, image = step / length, image / length
        gain = dot(image, r)
        steps, images = with_row(steps, slot, step), with_row(images, slot, image)
        return d + gain * step, r - gain * image, steps, images, count + 1

    def going(carry: tuple) -> Array:
        d, r, *_, count = carry
        return (norm(r) > tol) & (size * norm(d) < radius) & (count < _MOST_PRODUCTS)

    room = jnp.zeros((kept, len(b)), b.dtype)
    start = jnp.zeros_like(b), b / size, room, room, jnp.int32(0)
    d, r, *_, count = jax.lax.while_loop(going, iterate, start)
    length = size * norm(d)
    solved = (norm(r) <= tol) & (length <= radius)
    return Solution(unit(d) * jnp.minimum(length, radius), count, solved)


class _Term(NamedTuple):
    """What one step of MINRES hands to the next two."""

    v: Array  # the Lanczos vector
    beta: Array  # its length
    cos: Array  # with `sin`, the rotation that keeps the Lanczos matrix triangular
    sin: Array
    w: Array  # the direction in which x moved


class _Minres(NamedTuple):
    x: Array
    z: Array  # the last Lanczos vector, preconditioned
    before: _Term
    last: _Term
    left: Array  # the residual's length, with a sign
    products: Array


def minres(apply: Map, precondition: Map, b: Array, tol: float, most: int) -> Solution:
    """Paige and Saunders' method, for a symmetric matrix of any signs."""
    size = jnp.maximum(norm(b), tiny(b))

    def iterate(state: _Minres) -> _Minres:
        before, last = state.before, state.last
        z = state.z / last.beta
        image = apply(z)
        alpha = dot(image, z)
        v = image - alpha / last.beta * last.v - last.beta / before.beta * before.v
        z_next = precondition(v)
        beta = jnp.sqrt(jnp.abs(dot(z_next, v)))
        diagonal = last.cos * alpha - before.cos * last.sin * last.beta
        above = last.sin * alpha + before.cos * last.cos * last.beta
        pivot = jnp.hypot(diagonal, beta)
        w = (z - before.sin * last.beta * before.w - above * last.w) / pivot
        new = _Term(v, beta, diagonal / pivot, beta / pivot, w)
        x = state.x + new.cos * state.left * w
        return _Minres(x, z_next, last, new, -new.sin * state.left, state.products + 1)

    v, none = b / size, jnp.zeros_like(b)
    z = precondition(v)
    first, zero, one = jnp.sqrt(dot(z, v)), jnp.zeros_like(size), jnp.ones_like(size)
    terms = _Term(none, one, one, zero, none), _Term(v, first, one, zero, none)
    end = jax.lax.while_loop(
        lambda state: (jnp.abs(state.left) > tol * first) & (state.products < most),
        iterate,
        _Minres(none, z, *terms, first, jnp.int32(0)),
    )
    return Solution(size * end.x, end.products, jnp.abs(end.left) <= tol * first)
