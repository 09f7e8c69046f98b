"""The accurate linear solve behind derivatives and implicit steps."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.backend import fenced
from jaxhisd.linalg.krylov import minres, truncated_gmres
from jaxhisd.linalg.operator import ROUNDINGS, Map, products
from jaxhisd.linalg.vectors import dot, eps, full_precision, norm, scatter, tiny, unit

_DIRECT_SIZE = 1000
_PASSES = 20  # of refinement on the true residual, which an iteration's own estimate drifts from
_GMRES_NUMBERS = 2**21  # that its memory may hold, within the limits below
_GMRES_KEPT = 24, 150


def solve_linear(
    apply: Map,
    b: Array,
    *,
    symmetric: bool = False,
    precondition: Map | None = None,
    singular: Array | bool = False,
    most_direct: int = _DIRECT_SIZE,
) -> Array:
    """x with apply(x) = b; NaN if there is none. It is differentiable as far as `apply` is.

    Up to `most_direct` unknowns the matrix is formed, and a `singular` one gives the least-squares
    answer. Beyond, `precondition` is used, which must be symmetric and positive definite.
    """

    def solve(apply: Map, b: Array) -> Array:
        if len(b) <= most_direct:
            return _by_matrix(apply, b, singular)
        return _by_products(apply, b, symmetric, precondition or (lambda r: r))

    backward = solve if symmetric or _is_transposable(apply, b) else None
    return jax.lax.custom_linear_solve(apply, b, solve, backward, symmetric=symmetric)


def _is_transposable(apply: Map, b: Array) -> bool:
    """A product through a `while_loop`, a callback or a difference quotient is not."""
    try:
        jax.eval_shape(lambda v: jax.linear_transpose(apply, v)(v), b)
    except Exception:  # each primitive refuses in its own way
        return False
    return True


def _by_matrix(apply: Map, b: Array, singular: Array | bool) -> Array:
    matrix = products(apply, jnp.eye(len(b), dtype=b.dtype)).T
    # Else XLA computes both anew for the residual, and where terms cancel it rounds them otherwise.
    matrix, b = fenced((matrix, b))
    rows = jnp.maximum(jnp.max(jnp.abs(matrix), axis=1), tiny(b))
    with full_precision():
        x = jnp.linalg.solve(matrix / rows[:, None], b / rows)
        solved = _is_solved(b - dot(matrix, x), b, norm(dot(jnp.abs(matrix), jnp.abs(x))))
        x = jnp.where(solved, x, jnp.nan)
        if singular is False:
            return x
        return xp.only_if(
            jnp.asarray(singular), lambda: dot(jnp.linalg.pinv(matrix, rtol=eps(b) ** 0.7), b), x
        )


def _by_products(apply: Map, b: Array, symmetric: bool, smooth: Map) -> Array:
    tol = eps(b) ** 0.4
    kept = min(max(_GMRES_NUMBERS // len(b), _GMRES_KEPT[0]), _GMRES_KEPT[1])
    # At length 1 and with a matrix of size 1, nothing overflows in any units.
    size = jnp.maximum(norm(apply(unit(scatter(b.shape, b.dtype)))), tiny(b))
    target = unit(b)

    def scaled(v: Array) -> Array:
        return apply(v) / size

    def refine(carry: tuple) -> tuple:
        x, r, _, count = carry
        if symmetric:
            x = x + minres(scaled, smooth, r, tol, 10 * len(b)).x
        else:
            x = x + truncated_gmres(scaled, smooth, r, jnp.inf, tol, kept).x
        return x, target - scaled(x), norm(r), count + 1

    def going(carry: tuple) -> Array:
        _, r, before, count = carry
        return (norm(r) > eps(b) ** 0.75) & (norm(r) < before / 2) & (count < _PASSES)

    start = jnp.zeros_like(b), target, jnp.full_like(size, jnp.inf), 0
    x, r, *_ = jax.lax.while_loop(going, refine, start)
    return jnp.where(_is_solved(r, target, norm(x)), norm(b) / size * x, jnp.nan)


def _is_solved(residual: Array, b: Array, terms: Array) -> Array:
    """Whether the residual is negligible, or is the rounding of `terms` and still well below b."""
    attainable = jnp.minimum(ROUNDINGS * eps(b) * terms, eps(b) ** 0.25 * norm(b))
    return norm(residual) <= eps(b) ** 0.6 * norm(b) + attainable
