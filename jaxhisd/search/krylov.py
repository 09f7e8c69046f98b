"""Inexact linear solves that stop at a trust radius and count their products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxhisd.linalg.vectors import dot, eps, norm, tiny, unit

_RESTART = 24


def truncated_cg(
    operator: Callable, precondition: Callable, b: Array, radius: Array, tol: float
) -> tuple[Array, Array]:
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
        image = operator(u)
        curvature = dot(u, image)
        along, reach = dot(d, u) / limit, jnp.sum((d / limit) ** 2)
        edge = limit * (jnp.sqrt(jnp.maximum(along**2 + 1 - reach, 0)) - along)
        inside = curvature * edge > overlap / length
        step = jnp.where(inside, overlap / length / curvature, edge)
        r = r - step * image
        return d + step * u, r, p, overlap, count + 1, inside & (dot(r, r) > tol**2)

    zero = jnp.zeros_like(b)
    start = zero, b / size, zero, jnp.ones_like(size), jnp.int32(0), size > radius * tiny(b) * 1e6
    d, *_, count, _ = jax.lax.while_loop(lambda c: c[5] & (c[4] < 2000), iterate, start)
    return size * d, count


def truncated_gmres(
    operator: Callable, precondition: Callable, b: Array, radius: Array, tol: float
) -> tuple[Array, Array]:
    """Restarted GMRES, in its conjugate-residual form, cut back to the radius."""
    size = jnp.maximum(norm(b), tiny(b))

    def iterate(carry: tuple) -> tuple:
        d, r, steps, images, count = carry
        # The oldest pair makes room for the newest.
        slot = count % _RESTART
        steps, images = steps.at[slot].set(0), images.at[slot].set(0)
        step = unit(precondition(r))
        image = operator(step)
        overlaps = dot(images, image)
        step, image = step - dot(overlaps, steps), image - dot(overlaps, images)
        length = jnp.maximum(norm(image), tiny(b) / eps(b))
        step, image = step / length, image / length
        gain = dot(image, r)
        steps, images = steps.at[slot].set(step), images.at[slot].set(image)
        return d + gain * step, r - gain * image, steps, images, count + 1

    def going(carry: tuple) -> Array:
        return (norm(carry[1]) > tol) & (size * norm(carry[0]) < radius) & (carry[4] < 2000)

    room = jnp.zeros((_RESTART, len(b)), b.dtype)
    start = jnp.zeros_like(b), b / size, room, room, jnp.int32(0)
    d, *_, count = jax.lax.while_loop(going, iterate, start)
    return unit(d) * jnp.minimum(size * norm(d), radius), count
