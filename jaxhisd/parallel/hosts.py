"""Several hosts under `jax.distributed`: all run the same script and get the same answer."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.parallel.interrupts import deferred_interrupt

_WELL, _INTERRUPTED, _FAILED = range(3)
_KNOWN = "known_to_all_hosts"  # the mark on an exception that needs no further round


def is_leader() -> bool:
    return jax.process_index() == 0


def own_turns(items: list, idle: Any) -> list:
    """Every n-th item, filled up with `idle` so that all hosts take as many turns."""
    count = jax.process_count()
    return (items + [idle] * (-len(items) % count))[jax.process_index() :: count]


def _exchange(data: np.ndarray) -> np.ndarray:
    """Every host's array, stacked. It travels as bytes, so JAX's precision cannot round it."""
    from jax.experimental import multihost_utils

    raw = np.frombuffer(data.tobytes(), np.uint8)
    parts = np.asarray(multihost_utils.process_allgather(raw)) if raw.size else raw
    return np.frombuffer(parts.tobytes(), data.dtype).reshape(jax.process_count(), *data.shape)


def gather(*arrays: np.ndarray) -> list[np.ndarray]:
    """Each array from every host, stacked. It raises if another host has."""
    if jax.process_count() == 1:
        return [data[None] for data in arrays]
    with deferred_interrupt():  # a host that left halfway would be out of step for good
        states = _exchange(np.array(_WELL))
        if states.any():
            failed = RuntimeError(f"Host {states.argmax()} failed; see its own error.")
            raise _announced(failed if states.max() == _FAILED else KeyboardInterrupt())
        return list(map(_exchange, arrays))


def check() -> None:
    """Raise if another host has."""
    gather()


def _announced(error: BaseException) -> BaseException:
    error.__dict__[_KNOWN] = True
    return error


@contextlib.contextmanager
def together() -> Iterator[None]:
    """An exception or Ctrl-C in this block, on any host, ends the block on all of them.

    Every gather begins with a round of states. A host that fails joins the others' next one.
    """
    try:
        yield
        check()
    except BaseException as error:
        if jax.process_count() > 1 and not hasattr(error, _KNOWN):
            _announced(error)
            state = _INTERRUPTED if isinstance(error, KeyboardInterrupt) else _FAILED
            with deferred_interrupt():
                _exchange(np.array(state))
                raise
        raise


def anywhere(flag: bool) -> bool:
    """Whether any host says so. Decisions that depend on a clock or a signal go through this."""
    return bool(gather(np.array(flag))[0].any())


def require_same(*numbers: int) -> None:
    [everyone] = gather(np.array(numbers))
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
    leaves = jax.tree.leaves(results)
    for whole, parts in zip(leaves, gather(*(leaf[mine] for leaf in leaves)), strict=True):
        for rows, part in zip(shares, parts, strict=True):
            whole[rows] = part[: len(rows)]
    return results
