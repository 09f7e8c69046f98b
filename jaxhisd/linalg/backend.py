"""Loops and branches in the form that suits the hardware."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhisd.arrays import xp


def chosen_device() -> Any:
    """The device or the platform's name of a `jax.default_device` block; None outside one."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def on_cpu() -> bool:
    if xp.eager:
        return True
    chosen = chosen_device() or jax.default_backend()
    return getattr(chosen, "platform", chosen) == "cpu"


@functools.cache
def has_avx512() -> bool:
    simd: Any = np.show_config(mode="dicts").get("SIMD Extensions", {})
    features = [*simd.get("baseline", []), *simd.get("found", [])]
    return "AVX512F" in features or "X86_V4" in features  # the name depends on NumPy's release


def mapped(fn: Callable, rows: PyTree) -> PyTree:
    """fn on each row: in turn on a CPU, to stay in its cache, and all at once elsewhere."""
    return xp.map(fn, rows) if on_cpu() else xp.vmap(fn)(rows)


def first_of(cases: Sequence[tuple[Array, Any]], otherwise: int) -> Array:
    """The code of the first case whose condition holds."""
    status = xp.int32(otherwise)
    for condition, code in reversed(cases):
        status = xp.where(condition, code, status).astype(xp.int32)
    return status


def fenced(arrays: Any) -> Any:
    """The same arrays, computed once and whole before anything uses them."""
    if xp.eager:
        return arrays
    # XLA fuses across a barrier, but not into a branch whose condition is behind one.
    always = jax.lax.optimization_barrier(xp.array(True))
    return xp.cond(always, lambda: arrays, lambda: jax.tree.map(xp.negative, arrays))
