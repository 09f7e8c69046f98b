"""One kernel over many inputs, in chunks, on every core, device and host."""

import contextlib
import operator
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxhisd.linalg.backend import on_cpu
from jaxhisd.parallel import hosts
from jaxhisd.parallel.devices import (
    capacity,
    chunk_bytes,
    cores,
    fetched,
    left_on,
    mesh_of,
    placed,
    used_devices,
)
from jaxhisd.parallel.lapack import one_blas_thread
from jaxhisd.parallel.launch import Effort, Job, compile_all, eager_settings, run_eagerly
from jaxhisd.problem.black_box.budget import called_here, overlapped
from jaxhisd.problem.evaluation.callbacks import own_interrupts
from jaxhisd.problem.evaluation.settings import carrying_settings
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.system import System

Span = tuple[int, int]


def _spread(
    kernel: Callable, devices: tuple, shared: PyTree, inputs: PyTree, active: Any
) -> PyTree:
    """The kernel; with several devices, each takes an equal share of the rows."""
    if len(devices) == 1:
        return kernel(shared, inputs, active)
    arrays, rest = eqx.partition(shared, eqx.is_array)
    # The partitioner of JAX 0.11 crashes on an empty input, so each device makes its own.
    filled, empty = eqx.partition(inputs, lambda a: a.size > 0)

    def share(arrays: PyTree, filled: PyTree, active: Any) -> PyTree:
        own = jax.tree.map(lambda a: jnp.zeros((len(active), *a.shape[1:]), a.dtype), empty)
        return kernel(eqx.combine(arrays, rest), eqx.combine(filled, own), active)

    rows, whole = jax.sharding.PartitionSpec("rows"), jax.sharding.PartitionSpec()
    return jax.shard_map(
        share, mesh=mesh_of(devices), in_specs=(whole, rows, rows), out_specs=rows, check_vma=False
    )(arrays, filled, active)


class Batch:
    """`kernel((*shared, width), inputs, active)` for any number of rows.

    On each device a kernel sees `rows` rows, so it compiles once, and advances `width` of them
    side by side; `active` marks those that are not padding. `skips` says that padding costs it
    nothing. `system` is the one that it computes, which if it is a black box is not thread-safe.

    Several `kernels` run in turn on a chunk, which stays on its device meanwhile. The inputs of
    each are the pair of the last one's inputs and results.
    """

    def __init__(
        self,
        kernels: dict[Callable, Effort],
        shared: tuple,
        rows: int,
        width: int,
        *,
        skips: bool,
        system: System,
    ):
        self._system, serial = system, system.on_host
        self._kernels, self._devices = kernels, used_devices(serial)
        self._shared = placed(shared, self._devices)
        self._rows, self._width, self._skips, self._serial = rows, width, skips, serial
        # XLA runs one small kernel on one core, so the other cores need host threads.
        self._threads = cores() if on_cpu() and len(self._devices) == 1 and not serial else 1

    @property
    def _size(self) -> int:
        """The rows of a chunk, over all devices."""
        return self._rows * len(self._devices)

    @property
    def lanes(self) -> int:
        """The rows of a chunk that advance side by side."""
        return self._width * len(self._devices)

    def prepare(self, inputs: PyTree) -> Iterator[Job]:
        """The kernels for inputs like these, one by one. Shapes may stand for arrays."""
        rows = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((self._size, *a.shape[1:]), a.dtype), inputs
        )
        shared, active, job = (*self._shared, self._width), np.zeros(self._size, bool), None
        for kernel, effort in self._kernels.items():
            if job is not None:
                rows = rows, left_on(job.result_shapes(), self._devices)
            arguments = kernel, self._devices, shared, rows, active
            yield (job := Job.of(_spread, arguments, effort.options(alone=False)))

    def _fitted(self, inputs: PyTree) -> list[Job]:
        """The kernels, once they fit the memory and the threads."""
        jobs = compile_all(self.prepare(inputs))
        # Only the compiler knows the user's own arrays, of which each lane has a copy.
        while self._width > 1 and (excess := max(job.memory() for job in jobs) // chunk_bytes()):
            factor = min(1 << excess.bit_length(), self._width)
            self._rows, self._width = self._rows // factor, self._width // factor
            jobs = compile_all(self.prepare(inputs))
        if self._devices[0].platform == "cpu" and any(job.splits() for job in jobs):
            busy = max(cores() // 2, 1)  # the other threads take the matrices
            self._threads = min(self._threads, busy)
            if len(self._devices) > busy:
                self._devices, self._serial = self._devices[:busy], True
                self._shared = placed(self._shared, self._devices)
                jobs = compile_all(self.prepare(inputs))
        return jobs

    def callers(self, inputs: PyTree) -> int:
        """How many threads may call it at once, each with a single row like these."""
        self._fitted(inputs)
        return self._threads if jax.process_count() == 1 else 1

    def room(self, chunks: int, row_bytes: int) -> int:
        """The rows that give every core or device so many chunks, if the memory holds them."""
        workers = self._threads * len(self._devices) * jax.process_count()
        return workers * capacity(row_bytes, chunks * self._rows)

    def _spans(self, count: int) -> Iterator[Span]:
        """Shrinking chunks, where they are free, keep all cores busy to the end."""
        start, workers = 0, self._threads * jax.process_count()
        while start < count:
            size = self._size
            if self._skips and workers > 1:
                # Lanes are refilled only within a chunk, so it must hold many times their number.
                least = count // (workers if self._width > 1 else 16 * workers) + 1
                size = min(size, max((count - start) // (2 * workers), least))
            yield start, min(start + size, count)
            start += size

    @property
    def _order(self) -> np.ndarray:
        """Rows are dealt out in turn, so that a part-filled chunk still occupies every device."""
        return np.arange(self._size).reshape(-1, len(self._devices)).T.ravel()

    def _chunk(self, rows: np.ndarray, span: Span) -> np.ndarray:
        """The span's rows, padded with copies of its last one."""
        chunk = rows[slice(*span)]
        if len(chunk) < self._size:
            chunk, part = np.empty((self._size, *rows.shape[1:]), rows.dtype), chunk
            chunk[: len(part)], chunk[len(part) :] = part, rows[max(span[1] - 1, 0)]
        return chunk[self._order] if len(self._devices) > 1 else chunk

    def _start(
        self, jobs: list[Job], inputs: PyTree, span: Span, drive: Callable, over: threading.Event
    ) -> PyTree:
        active = self._order < span[1] - span[0]

        def run(chunk: PyTree, *changed: PyTree) -> PyTree:
            changed = placed(changed, self._devices)
            for job in jobs:
                if over.is_set():
                    raise CancelledError
                *fixed, shared, _, _ = job.arrays
                arrays = *fixed, (*changed, *shared[len(changed) :]), chunk, active
                results = called_here(self._system, job._replace(arrays=arrays).run)
                chunk = chunk, results
            return results

        return drive(run, jax.tree.map(lambda rows: self._chunk(rows, span), inputs))

    def _fetch(self, results: PyTree, span: Span) -> PyTree:
        count = span[1] - span[0]
        back = np.argsort(self._order)[:count] if len(self._devices) > 1 else slice(count)
        return jax.tree.map(lambda a: a[back], fetched(results))

    def _parts(
        self, jobs: list[Job], inputs: PyTree, spans: list[Span], drive: Callable
    ) -> Generator[PyTree, None, None]:
        """The results for each span, in order."""
        over = threading.Event()

        def part(span: Span) -> PyTree:
            with own_interrupts():
                return self._fetch(self._start(jobs, inputs, span, drive, over), span)

        if self._threads > 1 and len(spans) == 1:
            with one_blas_thread():
                yield part(spans[0])
        elif self._threads > 1:
            with one_blas_thread(), contextlib.ExitStack() as stack:
                pool = ThreadPoolExecutor(self._threads)
                stack.callback(pool.shutdown, cancel_futures=True)
                stack.callback(over.set)
                yield from pool.map(carrying_settings(part), spans)
        elif on_cpu() or self._serial:
            yield from map(part, spans)
        else:  # the next chunk is queued before the host waits for this one
            running = self._start(jobs, inputs, spans[0], drive, over)
            for span, following in zip(spans, [*spans[1:], None], strict=True):
                finished = running
                running = following and self._start(jobs, inputs, following, drive, over)
                yield self._fetch(finished, span)

    def __call__(self, inputs: PyTree, bar: Any = None, drive: Callable = operator.call) -> PyTree:
        """`drive(run, chunk)` gives a chunk's results, and may call `run` more than once.

        Further arguments of `run` take the place of the first ones in `shared`.
        """
        count, jobs = len(jax.tree.leaves(inputs)[0]), self._fitted(inputs)
        hosts.require_same(count, self._threads, self._size)
        spans, results = list(self._spans(count)), None
        mine = hosts.own_turns(spans, idle=(0, 0))
        with contextlib.closing(self._parts(jobs, inputs, mine, drive)) as parts:
            for (start, stop), part in zip(mine, parts, strict=True):
                if results is None:
                    results = jax.tree.map(lambda a: np.zeros((count, *a.shape[1:]), a.dtype), part)
                put_rows(results, slice(start, stop), part)
                if bar is not None:
                    bar.update((stop - start) * jax.process_count())
                hosts.check()
        return hosts.merge(results, spans)


class EagerBatch(Batch):
    """The same on NumPy, row by row, for a kernel that is written with `xp`.

    The rows of a black box with workers or batches overlap.
    """

    def __init__(self, kernel: Callable, problem: Problem, setting: Any):
        self._kernel, self._shared = kernel, (problem, setting)
        self._rows, self._threads, self._skips, self._devices = 1, 1, False, (None,)

    def _fitted(self, inputs: PyTree) -> Any:
        return None

    def _parts(
        self, jobs: list[Job], inputs: PyTree, spans: list[Span], drive: Callable
    ) -> Generator[PyTree, None, None]:
        def kernel(problem: Problem, setting: Any, rows: PyTree) -> PyTree:
            return self._kernel((problem, setting, 1), rows, np.ones(1, bool))

        def part(span: Span) -> PyTree:
            start, stop = span
            rows = jax.tree.map(operator.itemgetter(slice(start, start + 1)), inputs)
            results = run_eagerly(kernel, *self._shared, rows)
            return jax.tree.map(operator.itemgetter(slice(stop - start)), results)

        problem = self._shared[0]
        if not problem.system.on_host:
            yield from map(part, spans)
            return
        with eager_settings(problem):  # so that a row that ends takes none from the others
            yield from overlapped(problem.system, part, spans, problem.layout.size)


def rows(batch: PyTree, chosen: Any) -> PyTree:
    return jax.tree.map(lambda a: a[chosen], batch)


def put_rows(batch: PyTree, chosen: Any, values: PyTree) -> None:
    for whole, part in zip(jax.tree.leaves(batch), jax.tree.leaves(values), strict=True):
        whole[chosen] = part


def with_longer_row(whole: np.ndarray, i: int, row: Any) -> np.ndarray:
    """Set a row that may be longer than the others, which are then padded with NaN."""
    if np.ndim(row) and len(row) > whole.shape[1]:
        growth = [(0, 0), (0, len(row) - whole.shape[1])] + [(0, 0)] * (whole.ndim - 2)
        whole = np.pad(whole, growth, constant_values=np.nan)
    whole[(i, slice(len(row))) if np.ndim(row) else i] = row
    return whole
