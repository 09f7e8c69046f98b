"""Products, norms and Gram-Schmidt on flat vectors and on blocks of rows."""

import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxhisd.arrays import precision_of, xp
from jaxhisd.linalg.backend import on_cpu

_CONSTANT_SIZE = 2**16  # up to which fixed noise is compiled in as numbers, not as its formula
_TINY_MATRIX = 64  # entries


def dot(a: Any, b: Any) -> Array:
    if on_cpu() or max(np.size(a), np.size(b)) > _TINY_MATRIX or np.ndim(b) > 2:
        return xp.matmul(a, b)
    # A GPU fuses such a sum with its neighbours, where a product is a kernel of its own.
    a, b = xp.asarray(a), xp.asarray(b)
    return xp.sum(a * b, axis=-1) if b.ndim == 1 else xp.sum(a[..., None] * b, axis=-2)


def full_precision() -> AbstractContextManager:
    """No TF32 products in the user's function either, unless they have chosen a precision."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")


def has_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


@functools.cache
def _limits(dtype: np.dtype) -> tuple[float, float]:
    info = np.finfo(dtype)
    return float(info.eps), 1e-150 if dtype == np.float64 else float(info.tiny)


def eps(x: Array | np.ndarray) -> float:
    return _limits(precision_of(x))[0]


def tiny(x: Array | np.ndarray) -> float:
    """The smallest length that `norm` can measure."""
    return _limits(precision_of(x))[1]


def _is_long(v: Array) -> bool:
    """Where XLA's CPU backend is much quicker at vector products than at sums or skinny matmuls."""
    return v.shape[-1] >= 2048 and on_cpu() and not xp.eager


def inner(a: Array, b: Array) -> Array:
    """The scalar product along the last axis."""
    if xp.eager:
        return xp.vecdot(a, b)
    if not _is_long(a):
        return xp.sum(a * b, axis=-1)
    return dot(a, b) if a.ndim == 1 else xp.map(lambda pair: inner(*pair), (a, b))


def overlaps(a: Array, b: Array) -> Array:
    """a bᵀ, for two blocks of rows."""
    if _is_long(a) and len(a) <= 8:
        return xp.map(lambda row: dot(b, row), a)
    return dot(a, b.T)


def _divisor(size: Array) -> Array:
    """1 in place of zero. XLA merges v / a / b into v / (a b), where two tiny floors give 0 / 0."""
    return xp.where(size < tiny(size), 1, size)


def _traced_once(fn: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """For a function that is called in so many places that tracing it in each would be slow."""
    jitted = jax.jit(fn)
    return functools.wraps(fn)(lambda v: fn(v) if xp.eager else jitted(v))


@_traced_once
def norm(v: Array) -> Array:
    """The length along the last axis."""
    if v.dtype == np.float64:
        return xp.sqrt(inner(v, v))
    # Forces in physical units easily leave the range in which float32 can square them.
    top = _divisor(xp.max(xp.abs(v), axis=-1, keepdims=True))
    return top[..., 0] * xp.sqrt(inner(v / top, v / top))


@_traced_once
def unit(v: Array) -> Array:
    """v at length one; zero stays zero."""
    return v / _divisor(norm(v))[..., None]


def without(rows: Array, v: Any) -> Array:
    """Remove from a vector, or from each row of a block, its part along orthonormal rows."""
    return v - dot(dot(rows, v) if v.ndim == 1 else dot(v, rows.T), rows)


def orthonormalise(rows: Array, floor: Array | float) -> Array:
    """Gram-Schmidt in order. A row that adds less than its `floor` in length becomes zero."""
    floors = xp.broadcast_to(floor, len(rows))

    def add(i: Array, done: Array) -> Array:
        row = without(done, without(done, rows[i]))
        square = inner(row, row)
        keep = square > floors[i] ** 2
        return xp.with_row(done, i, xp.where(keep, row, 0) * xp.rsqrt(xp.where(keep, square, 1)))

    return xp.fori_loop(0, len(rows), add, xp.zeros_like(rows)) if len(rows) else rows


def orthonormalising(gram: Array, floor: float) -> tuple[Array, Array]:
    """The mix of unit rows that is orthonormal, from their Gram matrix; and which of it is in use.

    This is SVQB (Stathopoulos and Wu, 2002), for blocks in no order. A direction whose squared
    length is below `floor` becomes zero.
    """
    squares, mix = xp.linalg.eigh(gram)
    used = squares > floor
    return (mix * xp.where(used, xp.rsqrt(squares), 0)).T, used


def central_difference(fn: Callable, x: Any, v: Any, h: Any) -> Any:
    """The derivative of fn at x along v, from its values at x ± h v."""
    ahead, behind = fn(x + h * v), fn(x - h * v)
    return jax.tree.map(lambda a, b: (a - b) / (2 * h), ahead, behind)


def scatter(shape: tuple[int, ...], dtype: np.dtype, seed: Array | int = 0) -> Array:
    """Reproducible noise in [-1, 1). A hash, because jax.random is slow to compile."""
    return xp.asarray(_hashed(shape, dtype, seed))


def jitter(shape: tuple[int, ...], dtype: np.dtype, seed: Array | int = 0) -> Array:
    """Noise of size 1/2 to 1 and either sign, so that it moves every coordinate."""
    noise = _hashed(shape, dtype, seed)
    return xp.asarray((noise + 1 - 2 * (noise < 0).astype(dtype)) / 2)


def _hashed(shape: tuple[int, ...], dtype: np.dtype, seed: Array | int) -> Any:
    size = math.prod(shape)
    library = np if isinstance(seed, int) and size <= _CONSTANT_SIZE else xp
    bits = library.arange(size, dtype=np.uint32)
    bits = bits + (library.asarray(seed).astype(np.uint32).reshape(1) + 1) * np.uint32(0x9E3779B9)
    for shift, odd in (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 0x27D4EB2F):
        bits = (bits ^ (bits >> shift)) * np.uint32(odd)
    return (bits >> 8).astype(dtype).reshape(shape) / 2**23 - 1
