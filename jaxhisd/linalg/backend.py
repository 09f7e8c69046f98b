"""Loops and branches in the form that suits the hardware."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree


def chosen_device() -> Any:
    """The device or the platform's name of a `jax.default_device` block; None outside one."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def on_cpu() -> bool:
    chosen = chosen_device() or jax.default_backend()
    return getattr(chosen, "platform", chosen) == "cpu"


@functools.cache
def has_avx512() -> bool:
    simd: Any = np.show_config(mode="dicts").get("SIMD Extensions", {})
    features = [*simd.get("baseline", []), *simd.get("found", [])]
    return "AVX512F" in features or "X86_V4" in features  # the name depends on NumPy's release


def mapped(fn: Callable, rows: PyTree) -> PyTree:
    """fn on each row: in turn on a CPU, to stay in its cache, and all at once elsewhere."""
    return jax.lax.map(fn, rows) if on_cpu() else jax.vmap(fn)(rows)


def choose(mask: Array, a: PyTree, b: PyTree) -> PyTree:
    """a where the mask holds and b elsewhere; the mask covers the leading axes."""

    def leaf(a: Array, b: Array) -> Array:
        return jnp.where(jnp.reshape(mask, mask.shape + (1,) * (jnp.ndim(a) - mask.ndim)), a, b)

    return jax.tree.map(leaf, a, b)


def first_of(cases: Sequence[tuple[Array, Any]], otherwise: int) -> Array:
    """The code of the first case whose condition holds."""
    status = jnp.int32(otherwise)
    for condition, code in reversed(cases):
        status = jnp.where(condition, code, status).astype(jnp.int32)
    return status


def only_if(wanted: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """A branch that `vmap` skips unless some row wants it. It would always run that of a `cond`."""
    return jax.lax.cond(
        eqxi.unvmap_any(wanted), lambda: choose(wanted, compute(), otherwise), lambda: otherwise
    )


def fenced(arrays: Any) -> Any:
    """The same arrays, computed once and whole before anything uses them."""
    # XLA fuses across a barrier, but not into a branch whose condition is behind one.
    always = jax.lax.optimization_barrier(jnp.array(True))
    return jax.lax.cond(always, lambda: arrays, lambda: jax.tree.map(jnp.negative, arrays))
