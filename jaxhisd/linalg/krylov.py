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


def minres(apply: Map, precondition: Map, b: Array, tol: float, most: int) -> Solution:
    """Paige and Saunders' method, for a symmetric matrix of any signs."""
    size = jnp.maximum(norm(b), tiny(b))

    def iterate(carry: tuple) -> tuple:
        x, (v_old, v), z, (beta_old, beta), (c_old, c), (s_old, s), (w_old, w), left, count = carry
        # A Lanczos step, then the rotation that keeps its matrix triangular.
        z = z / beta
        image = apply(z)
        alpha = dot(image, z)
        v_new = image - alpha / beta * v - beta / beta_old * v_old
        z_new = precondition(v_new)
        beta_new = jnp.sqrt(jnp.abs(dot(z_new, v_new)))
        diagonal = c * alpha - c_old * s * beta
        pivot = jnp.hypot(diagonal, beta_new)
        w_new = (z - s_old * beta * w_old - (s * alpha + c_old * c * beta) * w) / pivot
        c_new, s_new = diagonal / pivot, beta_new / pivot
        pairs = (beta, beta_new), (c, c_new), (s, s_new), (w, w_new)
        return x + c_new * left * w_new, (v, v_new), z_new, *pairs, -s_new * left, count + 1

    v, none = b / size, jnp.zeros_like(b)
    z = precondition(v)
    first, zero, one = jnp.sqrt(dot(z, v)), jnp.zeros_like(size), jnp.ones_like(size)
    pairs = (one, first), (one, one), (zero, zero), (none, none)
    x, *_, left, count = jax.lax.while_loop(
        lambda carry: (jnp.abs(carry[-2]) > tol * first) & (carry[-1] < most),
        iterate,
        (none, (none, v), z, *pairs, first, jnp.int32(0)),
    )
    return Solution(size * x, count, jnp.abs(left) <= tol * first)
