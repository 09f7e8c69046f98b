"""How searches and paths are chunked for the hardware at hand."""

from collections.abc import Callable
from typing import Any

from jaxhisd.linalg.backend import on_cpu
from jaxhisd.parallel.batch import Batch
from jaxhisd.parallel.devices import capacity, share
from jaxhisd.parallel.launch import Effort
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.system import System

# Searches to a lane on a GPU, in a chunk and in the call, so that the slowest idle few lanes.
_CHUNK_REFILLS, _REFILLS = 4, 16
_FEW_LANES = 256  # a step for a small system is no quicker with fewer: it waits for its launches


def cpu_lanes_pay(problem: Problem, count: int) -> bool:
    """They do only for tiny systems, and only if the longer compilation is repaid."""
    return problem.layout.size <= 6 and count >= 8192 and not problem.system.on_host


def search_batch(
    kernels: dict[Callable, Effort], problem: Problem, setting: Any, row_bytes: int, count: int
) -> Batch:
    """A batch of `kernel((problem, setting, width), ...)` for about `count` searches."""
    if on_cpu() or problem.system.on_host:
        wide = cpu_lanes_pay(problem, count)
        rows = capacity(row_bytes, 4096 if wide else 64)
        width = min(rows, 64) if wide else 1
    else:
        rows = capacity(row_bytes, min(share(count), 2**17))
        width = min(rows // _CHUNK_REFILLS, share(count) // _REFILLS)
        width = min(rows, max(width, _FEW_LANES))
    return Batch(kernels, (problem, setting), rows, width, skips=True, system=problem.system)


def path_rows(row_bytes: int, count: int) -> int:
    """How many of `count` paths a chunk holds, on each device."""
    return capacity(row_bytes, min(share(count), 4096 if on_cpu() else 2**20))


def path_batch(
    kernel: Callable, shared: tuple, state_bytes: int, row_bytes: int, count: int, system: System
) -> Batch:
    """A batch of `kernel((*shared, width), ...)` for `count` paths."""
    rows = path_rows(row_bytes, count)
    # On a CPU, the states of a block should stay in the cache.
    width = min(rows, capacity(state_bytes * 2**12, 1024)) if on_cpu() else rows
    return Batch({kernel: Effort.FULL}, shared, rows, width, skips=False, system=system)
