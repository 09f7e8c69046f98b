"""Calling Python from compiled code.

XLA does so from a thread of its own, where JAX sees only the global settings. Inside a
`with jax.enable_x64()` it would round every number there, so wide ones travel as pairs of words.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import PyTree

from jaxhisd.arrays import xp
from jaxhisd.problem.evaluation.settings import carrying_settings
from jaxhisd.problem.evaluation.transfer import is_key


def call_back(fn: Callable, result: jax.ShapeDtypeStruct, *inputs: PyTree) -> Array:
    """`fn(*inputs)` with NumPy arrays, one call at a time, under the settings that hold here."""
    leaves, treedef = jax.tree.flatten(inputs)
    sent, readers = zip(*map(_packed, leaves), strict=True)
    wide = result.dtype.itemsize == 8

    @carrying_settings
    def on_host(*received: Any) -> np.ndarray:
        arrays = [read(np.asarray(data)) for read, data in zip(readers, received, strict=True)]
        value = np.asarray(fn(*jax.tree.unflatten(treedef, arrays)))
        return np.ascontiguousarray(value[..., None]).view(np.uint32) if wide else value

    words = jax.ShapeDtypeStruct((*result.shape, 2), np.uint32)
    value = jax.pure_callback(on_host, words if wide else result, *sent, vmap_method="sequential")
    return jax.lax.bitcast_convert_type(value, result.dtype) if wide else value


def call_in_place(fn: Callable, results: PyTree, *inputs: Array) -> PyTree:
    """`fn(*inputs)` on the CPU's own buffers, which it must not keep. It may not use JAX.

    `call_back` copies large inputs on XLA's threads, so it hangs once each of them is in a call.
    """

    if xp.eager:
        shapes, values = jax.tree.leaves(results), jax.tree.leaves(fn(*inputs))
        typed = [np.asarray(a, like.dtype) for like, a in zip(shapes, values, strict=True)]
        return jax.tree.unflatten(jax.tree.structure(results), typed)

    def on_host(_: Any, outputs: PyTree, *buffers: Any) -> None:
        values = fn(*map(np.asarray, buffers))
        for output, value in zip(*map(jax.tree.leaves, (outputs, values)), strict=True):
            np.asarray(output)[...] = value

    return buffer_callback(on_host, results, vmap_method="sequential")(*inputs)


@contextlib.contextmanager
def own_interrupts() -> Iterator[None]:
    """Ctrl-C during `call_in_place` comes through as itself."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise


def _packed(leaf: Any) -> tuple[Any, Callable]:
    """What to send, and how the host reads it."""
    if is_key(leaf):
        kind = jax.random.key_impl(leaf)
        return jax.random.key_data(leaf), lambda data: jax.random.wrap_key_data(data, impl=kind)
    dtype, shape = jax.dtypes.canonicalize_dtype(leaf.dtype), leaf.shape
    if dtype.itemsize < 8 or dtype == np.complex64:
        return leaf, lambda data: data
    parts = jnp.stack([leaf.real, leaf.imag], -1) if dtype.kind == "c" else leaf
    words = jax.lax.bitcast_convert_type(parts, np.uint32)
    return words, lambda data: data.ravel().view(dtype).reshape(shape)
