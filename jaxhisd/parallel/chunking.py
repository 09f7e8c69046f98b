"""How searches are chunked for the hardware at hand."""

from collections.abc import Callable
from typing import Any

from jaxhisd.parallel.batch import Batch, capacity, on_cpu
from jaxhisd.parallel.launch import Effort
from jaxhisd.systems.problem import Problem


def search_batch(
    kernel: Callable,
    problem: Problem,
    setting: Any,
    row_bytes: int,
    count: int = 1,
    often: bool = True,
) -> Batch:
    """A batch of `kernel((problem, setting, width), ...)`, where `width` rows advance together."""
    serial = problem.system.on_host
    if on_cpu() or serial:
        # Slots pay only for tiny systems here, and only if the longer compilation is repaid.
        wide = problem.layout.size <= 6 and count >= 8192 and not serial
        rows = capacity(row_bytes, 4096 if wide else 64)
        width = min(rows, 16) if wide else 1
    else:
        rows = capacity(row_bytes, 2**16 if count > 1024 else 1024)
        width = max(rows // 4, 1)
    effort = Effort.of(problem, often) if width == 1 else Effort.FULL
    shared = problem, setting, width
    return Batch(kernel, shared, rows, skips=True, serial=serial, effort=effort, slots=width > 1)
