"""The two kinds of workers: processes that are started here, and the user's executor."""

import atexit
import contextlib
import os
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxhisd.problem.arguments import whole_number
from jaxhisd.problem.black_box.worker import Program, serve, start_process

_IDLE_SECONDS = 120  # after which a process exits; it is started again when it is needed
_RECOUNT_SECONDS = 5  # since a cluster's workers come and go
_UNKNOWN_SIZE = 32  # calls at a time, for an executor that does not tell its size
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


class Pool:
    """The user's executor, which is never shut down here."""

    def __init__(self, executor: Any):
        self._executor = executor
        self.in_threads = isinstance(executor, ThreadPoolExecutor)
        self._size = getattr(executor, "_max_workers", None) or _UNKNOWN_SIZE

    def size(self) -> int:
        return self._size

    def warm_up(self, program: Program) -> None:
        """Have each worker load it ahead of its first call, where that can be arranged."""

    def submit(self, program: Program, call: Any) -> Future:
        return self._executor.submit(serve, program, call)

    def release(self, future: Future) -> None:
        """Its result has been taken, or is no longer wanted."""
        future.cancel()

    def is_death(self, error: BaseException) -> bool:
        """Whether a future's exception means that one worker has died, and the others live."""
        return False


class DaskPool(Pool):
    def __init__(self, executor: Any):
        super().__init__(executor)
        self._counted = -np.inf

    def size(self) -> int:
        if time.monotonic() > self._counted + _RECOUNT_SECONDS:
            self._counted = time.monotonic()
            with contextlib.suppress(Exception):  # a closed client says so at the next call
                self._size = sum(self._executor._client.nthreads().values()) or _UNKNOWN_SIZE
        return self._size

    def submit(self, program: Program, call: Any) -> Future:
        return self._executor.submit(serve, program, call, pure=False)  # equal calls are not one

    def is_death(self, error: BaseException) -> bool:
        return isinstance(error, sys.modules["distributed"].KilledWorker)


class _Spares:
    """Idle processes, which all systems share. Those of another environment are not used."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[tuple[Executor, tuple]] = []
        atexit.register(self._idle.clear)  # an executor cannot be freed once modules are gone

    def take(self, limits: dict[str, str]) -> tuple[Executor, tuple]:
        import loky

        quiet = sys.stdout is sys.stderr  # as in the command, whose output may be JSON
        setting = limits, quiet, os.getcwd(), list(sys.path), dict(os.environ)
        with self._lock:
            while self._idle:
                executor, its_setting = self._idle.pop()
                if its_setting == setting:
                    return executor, setting
                executor.shutdown(wait=False)
        executor = loky.ProcessPoolExecutor(
            1, timeout=_IDLE_SECONDS, initializer=start_process, initargs=(quiet,), env=limits
        )
        return executor, setting

    def put(self, spare: tuple[Executor, tuple]) -> None:
        with self._lock:
            self._idle.append(spare)


_spares = _Spares()


class Processes(Pool):
    """Each has an executor to itself, since a death fails all the calls of its executor."""

    def __init__(self, count: int):
        self._size, self.in_threads, self._warm = count, False, ""
        self._busy: dict[Future, tuple[Any, tuple]] = {}

    def _thread_limits(self) -> dict[str, str]:
        import loky

        share = os.environ.get("OMP_NUM_THREADS") or str(max(loky.cpu_count() // self._size, 1))
        return {name: os.environ.get(name, share) for name in _THREAD_LIMITS}

    def warm_up(self, program: Program) -> None:
        if program.key == self._warm:
            return
        self._warm = program.key
        futures = [self.submit(program, None) for _ in range(self._size)]
        for future in reversed(futures):
            _spares.put(self._busy.pop(future))

    def submit(self, program: Program, call: Any) -> Future:
        while True:
            spare = _spares.take(self._thread_limits())
            with contextlib.suppress(BrokenExecutor):  # it has died while it was idle
                future = spare[0].submit(serve, program, call)
                self._busy[future] = spare
                return future

    def release(self, future: Future) -> None:
        spare = self._busy.pop(future)
        if future.done() and future.exception() is None:
            _spares.put(spare)
        else:  # with the programs that it has started
            spare[0].shutdown(kill_workers=True)

    def is_death(self, error: BaseException) -> bool:
        return isinstance(error, BrokenExecutor)


def pool_of(workers: Any) -> Pool | None:
    if workers is None:
        return None
    if hasattr(workers, "get_executor"):
        workers = workers.get_executor()
    if type(workers).__module__.startswith("distributed.") and hasattr(workers, "_client"):
        return DaskPool(workers)
    if hasattr(workers, "submit") and not isinstance(workers, type):
        return Pool(workers)
    if isinstance(workers, bool) or not isinstance(workers, int | np.integer):
        raise TypeError(
            "workers must be a number of processes, a concurrent.futures executor or a Dask "
            f"Client, not {workers!r}."
        )
    return Processes(whole_number(workers, "workers", 1))
