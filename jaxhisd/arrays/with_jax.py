"""`xp` for traced code: `jax.numpy`, with JAX's loops and branches."""

import functools
from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, jit, vmap  # noqa: F401
from jax.lax import (  # noqa: F401
    cond,
    fori_loop,
    map,
    rsqrt,
    scan,
    stop_gradient,
    switch,
    while_loop,
)
from jaxtyping import PyTree

eager = False
# A GPU would otherwise run float32 products as TF32, with three decimal digits.
matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)
solve_triangular = jax.scipy.linalg.solve_triangular


def __getattr__(name: str) -> Any:
    return getattr(jnp, name)


def eig(matrix: Array) -> list[Array]:
    """By LAPACK on any device, since cuSOLVER takes a batch one matrix at a time."""
    lapack = jax.lax.linalg.EigImplementation.LAPACK
    return jax.lax.linalg.eig(matrix, compute_left_eigenvectors=False, implementation=lapack)


def with_row(rows: Array, i: Array, row: Array) -> Array:
    """`rows.at[i].set(row)` is a scatter, which compiles to a loop."""
    return jax.lax.dynamic_update_index_in_dim(rows, row, i, 0, allow_negative_indices=False)


def with_rows(rows: Array, first: Array, block: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(rows, block, first, 0)


def choose(mask: Array, a: PyTree, b: PyTree) -> PyTree:
    """a where the mask holds and b elsewhere; the mask covers the leading axes."""

    def leaf(a: Array, b: Array) -> Array:
        return jnp.where(jnp.reshape(mask, mask.shape + (1,) * (jnp.ndim(a) - mask.ndim)), a, b)

    return jax.tree.map(leaf, a, b)


def only_if(wanted: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """A branch that `vmap` skips unless some row wants it. It would always run that of a `cond`."""
    return cond(
        eqxi.unvmap_any(wanted), lambda: choose(wanted, compute(), otherwise), lambda: otherwise
    )
