"""The cores and devices at hand, their memory, and putting arrays on them."""

import os
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.linalg.backend import chosen_device, on_cpu

_CHUNK_BYTES = 2**28  # on a core, or on a device that does not tell its size
_LONG_TRANSFER = 2**18  # bytes
_DEVICE_SHARE = 4  # room for the running chunk, the next one, and the user's own arrays


def cores() -> int:
    """The cores that this process may use, so that taskset and Slurm are respected."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def chunk_bytes() -> int:
    """The working memory of one chunk on one core or device."""
    stats = None if on_cpu() else used_devices()[0].memory_stats()
    return max((stats or {}).get("bytes_limit", 0) // _DEVICE_SHARE, _CHUNK_BYTES)


def capacity(row_bytes: int, most: int) -> int:
    """Rows to a chunk: a power of two, so that few shapes are ever compiled."""
    rows = max(1, min(most, chunk_bytes() // max(row_bytes, 1)))
    return 1 << (rows.bit_length() - 1)


def share(count: int) -> int:
    """A power of two that holds one core's or one device's part of `count` rows."""
    workers = cores() if on_cpu() else len(used_devices())
    return 1 << (-(-count // workers) - 1).bit_length()


def used_devices(serial: bool = False) -> tuple:
    """All of this host's, unless `jax.default_device` names one, or a platform."""
    chosen = chosen_device()
    devices = [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)
    return tuple(devices[: 1 if serial else None])


def mesh_of(devices: tuple) -> jax.sharding.Mesh:
    return jax.sharding.Mesh(np.array(devices), ("rows",))


def _sharding(devices: tuple, *split: str) -> jax.sharding.NamedSharding | None:
    """None where JAX has only one place to put an array."""
    if jax.local_device_count() == 1 and chosen_device() is None:
        return None
    return jax.sharding.NamedSharding(mesh_of(devices), jax.sharding.PartitionSpec(*split))


def placed(tree: PyTree, devices: tuple) -> PyTree:
    """With each array whole on every one of the devices. One that is there already stays."""
    everywhere = _sharding(devices)

    def place(leaf: Any) -> Any:
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=everywhere)
        stays = not eqx.is_array(leaf) or everywhere is None and isinstance(leaf, jax.Array)
        return leaf if stays else jax.device_put(leaf, everywhere)

    return jax.tree.map(place, tree)


def left_on(shapes: PyTree, devices: tuple) -> PyTree:
    """The shapes of a kernel's results as the next kernel finds them, each row on its device."""
    sharding = _sharding(devices, "rows") if len(devices) > 1 else _sharding(devices)
    return jax.tree.map(lambda like: like.update(sharding=sharding), shapes)


def fetched(tree: PyTree) -> PyTree:
    """As read-only NumPy arrays. A GPU writes to pinned memory many times faster than to other."""

    def pinned(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and leaf.nbytes >= _LONG_TRANSFER and not on_cpu():
            return jax.device_put(leaf, leaf.sharding.with_memory_kind("pinned_host"))
        return leaf

    return jax.device_get(jax.tree.map(pinned, tree))
