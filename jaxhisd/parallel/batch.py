"""One kernel over many inputs, in chunks, on every core, device and host."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.parallel import hosts
from jaxhisd.parallel.launch import Effort, jitted
from jaxhisd.parallel.progress import progress_bar
from jaxhisd.parallel.settings import carrying_settings

CHUNK_BYTES = 2**28  # the working memory of one chunk on one core or device


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def cores() -> int:
    """The cores that this process may use, so that taskset and Slurm are respected."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def capacity(row_bytes: int, most: int) -> int:
    """Rows to a chunk: a power of two, so that few shapes are ever compiled."""
    rows = max(1, min(most, CHUNK_BYTES // max(row_bytes, 1)))
    return 1 << (rows.bit_length() - 1)


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads the LAPACK that JAX calls)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _spread(
    kernel: Callable, devices: tuple, shared: PyTree, inputs: PyTree, active: Any
) -> PyTree:
    """The kernel; with several devices, each takes an equal share of the rows."""
    if len(devices) == 1:
        return kernel(shared, inputs, active)
    arrays, rest = eqx.partition(shared, eqx.is_array)
    rows, whole = jax.sharding.PartitionSpec("rows"), jax.sharding.PartitionSpec()
    return jax.shard_map(
        lambda arrays, inputs, active: kernel(eqx.combine(arrays, rest), inputs, active),
        mesh=jax.sharding.Mesh(np.array(devices), ("rows",)),
        in_specs=(whole, rows, rows),
        out_specs=rows,
        check_vma=False,
    )(arrays, inputs, active)


class Batch:
    """`kernel(shared, inputs, active)` for any number of rows.

    The kernel always sees `rows` rows, so it compiles once; `active` marks those that are not
    padding. `skips` says that padding costs it nothing, `slots` that it advances several rows side
    by side, and `serial` that it is not thread-safe.
    """

    def __init__(
        self,
        kernel: Callable,
        shared: PyTree,
        rows: int,
        *,
        skips: bool,
        serial: bool = False,
        effort: Effort = Effort.FULL,
        slots: bool = False,
    ):
        devices = tuple(jax.local_devices()[: 1 if serial else None])
        self._fixed, self._options = (kernel, devices, shared), effort.options(alone=False)
        self._devices, self._rows, self._skips = len(devices), rows * len(devices), skips
        # XLA runs one small kernel on one core, so the other cores need host threads.
        self._threads = cores() if on_cpu() and len(devices) == 1 and not serial else 1
        self._slots = slots

    def prepare(self, inputs: PyTree) -> tuple[Any, PyTree]:
        """The kernel for inputs like these, for `compile_all`. Shapes may stand for arrays."""
        rows = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((self._rows, *a.shape[1:]), a.dtype), inputs
        )
        return jitted(_spread, (*self._fixed, rows, np.zeros(self._rows, bool)), self._options)

    def _chunk(self, kernel: tuple, inputs: PyTree, start: int, stop: int) -> PyTree:
        # Deal the rows out in turn, so that a part-filled chunk still occupies every device.
        order = np.arange(self._rows).reshape(-1, self._devices).T.ravel()
        rows = np.minimum(start + order, max(stop - 1, 0))
        call, (*fixed, _, _) = kernel
        results = call((*fixed, jax.tree.map(lambda a: a[rows], inputs), start + order < stop))
        back = np.argsort(order)[: stop - start] if self._devices > 1 else slice(stop - start)
        return jax.tree.map(lambda a: np.asarray(a)[back], results)

    def _spans(self, count: int) -> Iterator[tuple[int, int]]:
        """Shrinking chunks, where they are free, keep all cores busy to the end."""
        start, workers = 0, self._threads * jax.process_count()
        while start < count:
            size = self._rows
            if self._skips and workers > 1:
                # Slots are refilled only within a chunk, so it must hold many times their number.
                least = count // workers + 1 if self._slots else count // (16 * workers) + 1
                size = min(size, max((count - start) // (2 * workers), least))
            yield start, min(start + size, count)
            start += size

    def __call__(self, inputs: PyTree, progress: bool | None = False) -> PyTree:
        count = len(jax.tree.leaves(inputs)[0])
        hosts.require_same(count, self._threads, self._rows)
        spans = list(self._spans(count))
        mine = spans[jax.process_index() :: jax.process_count()] or [(0, 0)]
        kernel, results = self.prepare(inputs), None
        with contextlib.ExitStack() as stack:
            bar = stack.enter_context(progress_bar(progress, total=count, unit="start"))
            apply: Callable = map
            if self._threads > 1 and len(mine) > 1:
                # LAPACK's own threads would fight ours for the cores.
                stack.enter_context(_blas().limit(limits=1, user_api="blas"))
                pool = ThreadPoolExecutor(self._threads)
                stack.callback(pool.shutdown, cancel_futures=True)
                apply = pool.map
            parts = apply(carrying_settings(lambda span: self._chunk(kernel, inputs, *span)), mine)
            for (start, stop), part in zip(mine, parts, strict=True):
                if results is None:
                    results = jax.tree.map(lambda a: np.zeros((count, *a.shape[1:]), a.dtype), part)
                for whole, piece in zip(*map(jax.tree.leaves, (results, part)), strict=True):
                    whole[start:stop] = piece
                bar.update((stop - start) * jax.process_count())
        return hosts.merge(results, spans)
