"""Moving the arrays of a pytree between the host and the device."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def on_host(tree: PyTree) -> PyTree:
    """With NumPy arrays, but for random keys, which have no such form."""
    return jax.tree.map(lambda a: np.asarray(a) if eqx.is_array(a) and not is_key(a) else a, tree)


def on_device(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda a: jax.device_put(a) if isinstance(a, np.ndarray | np.generic) else a, tree
    )
