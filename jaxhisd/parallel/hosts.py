"""Several hosts under `jax.distributed`: all run the same script and get the same answer."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree


def is_leader() -> bool:
    return jax.process_index() == 0


def gather(data: np.ndarray) -> np.ndarray:
    """Every host's array, stacked. It travels as bytes, so JAX's precision cannot round it."""
    if jax.process_count() == 1:
        return data[None]
    from jax.experimental import multihost_utils

    raw = np.frombuffer(data.tobytes(), np.uint8)
    parts = np.asarray(multihost_utils.process_allgather(raw)) if raw.size else raw
    return np.frombuffer(parts.tobytes(), data.dtype).reshape(jax.process_count(), *data.shape)


def anywhere(flag: bool) -> bool:
    """Whether any host says so. Decisions that depend on a clock or a signal go through this."""
    return bool(gather(np.array(flag)).any())


def require_same(*numbers: int) -> None:
    everyone = gather(np.array(numbers))
    if (everyone != everyone[0]).any():
        raise ValueError(
            "The hosts differ in their number of starts, cores or devices "
            f"({everyone.tolist()}); run the same script on equal allocations."
        )


def merge(results: PyTree, spans: list[tuple[int, int]]) -> PyTree:
    """Complete the results, of which each host has computed every n-th span."""
    count = jax.process_count()
    if count == 1:
        return results
    owners = np.repeat(np.arange(len(spans)) % count, [stop - start for start, stop in spans])
    shares = [np.flatnonzero(owners == host) for host in range(count)]
    mine = np.resize(np.r_[shares[jax.process_index()], 0], max(map(len, shares)))

    def complete(whole: Any) -> np.ndarray:
        for rows, part in zip(shares, gather(whole[mine]), strict=True):
            whole[rows] = part[: len(rows)]
        return whole

    return jax.tree.map(complete, results)
