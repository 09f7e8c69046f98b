"""Iterative linear solves that count their products and report failure."""

from typing import NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.operator import Map
from jaxhisd.linalg.vectors import dot, eps, norm, tiny, unit

_MOST_PRODUCTS = 2000


class Solution(NamedTuple):
    x: Array
    products: Array
    solved: Array  # whether the norm of the residual fell to `tol` times that of b


def truncated_cg(apply: Map, precondition: Map, b: Array, radius: Array, tol: float) -> Solution:
    """Steihaug's conjugate gradients: negative curvature or a long step ends at the radius."""
    size = xp.maximum(norm(b), tiny(b))
    limit = radius / size

    def iterate(carry: tuple) -> tuple:
        d, r, p, previous, count, _ = carry
        z = precondition(r)
        overlap = dot(r, z)
        p = z + overlap / previous * p
        length = xp.sqrt(dot(p, p))
        u = p / length
        image = apply(u)
        curvature = dot(u, image)
        along, reach = dot(d, u) / limit, xp.sum((d / limit) ** 2)
        edge = limit * (xp.sqrt(xp.maximum(along**2 + 1 - reach, 0)) - along)
        inside = curvature * edge > overlap / length
        step = xp.where(inside, overlap / length / curvature, edge)
        r = r - step * image
        return d + step * u, r, p, overlap, count + 1, inside & (dot(r, r) > tol**2)

    zero = xp.zeros_like(b)
    start = zero, b / size, zero, xp.ones_like(size), xp.int32(0), (size > tiny(b)) & (radius > 0)
    d, r, *_, count, _ = xp.while_loop(
        lambda carry: carry[5] & (carry[4] < _MOST_PRODUCTS), iterate, start
    )
    return Solution(size * d, count, (norm(r) <= tol) | (size <= tiny(b)))


def truncated_gmres(
    apply: Map, precondition: Map, b: Array, radius: Array | float, tol: float, kept: int = 24
) -> Solution:
    """GMRES in its conjugate-residual form, remembering `kept` directions, cut at the radius."""
    size = xp.maximum(norm(b), tiny(b))

    def iterate(carry: tuple) -> tuple:
        d, r, steps, images, count = carry
        # The oldest pair makes room for the newest.
        slot = count % kept
        steps, images = (xp.with_row(rows, slot, xp.zeros_like(b)) for rows in (steps, images))
        step = unit(precondition(r))
        image = apply(step)
        overlaps = dot(images, image)
        step, image = step - dot(overlaps, steps), image - dot(overlaps, images)
        length = xp.maximum(norm(image), tiny(b) / eps(b))
        step, image = step / length, image / length
        gain = dot(image, r)
        steps, images = xp.with_row(steps, slot, step), xp.with_row(images, slot, image)
        return d + gain * step, r - gain * image, steps, images, count + 1

    def going(carry: tuple) -> Array:
        d, r, *_, count = carry
        return (norm(r) > tol) & (size * norm(d) < radius) & (count < _MOST_PRODUCTS)

    room = xp.zeros((kept, len(b)), b.dtype)
    start = xp.zeros_like(b), b / size, room, room, xp.int32(0)
    d, r, *_, count = xp.while_loop(going, iterate, start)
    length = size * norm(d)
    solved = (norm(r) <= tol) & (length <= radius)
    return Solution(unit(d) * xp.minimum(length, radius), count, solved)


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
    size = xp.maximum(norm(b), tiny(b))

    def iterate(state: _Minres) -> _Minres:
        before, last = state.before, state.last
        z = state.z / last.beta
        image = apply(z)
        alpha = dot(image, z)
        v = image - alpha / last.beta * last.v - last.beta / before.beta * before.v
        z_next = precondition(v)
        beta = xp.sqrt(xp.abs(dot(z_next, v)))
        diagonal = last.cos * alpha - before.cos * last.sin * last.beta
        above = last.sin * alpha + before.cos * last.cos * last.beta
        pivot = xp.hypot(diagonal, beta)
        w = (z - before.sin * last.beta * before.w - above * last.w) / pivot
        new = _Term(v, beta, diagonal / pivot, beta / pivot, w)
        x = state.x + new.cos * state.left * w
        return _Minres(x, z_next, last, new, -new.sin * state.left, state.products + 1)

    v, none = b / size, xp.zeros_like(b)
    z = precondition(v)
    first, zero, one = xp.sqrt(dot(z, v)), xp.zeros_like(size), xp.ones_like(size)
    terms = _Term(none, one, one, zero, none), _Term(v, first, one, zero, none)
    end = xp.while_loop(
        lambda state: (xp.abs(state.left) > tol * first) & (state.products < most),
        iterate,
        _Minres(none, z, *terms, first, xp.int32(0)),
    )
    return Solution(size * end.x, end.products, xp.abs(end.left) <= tol * first)
