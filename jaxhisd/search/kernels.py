"""How searches are compiled and chunked for the hardware at hand."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from jaxhisd.parallel.batch import Batch, capacity, compiler_options, on_cpu
from jaxhisd.search.loop import Loop
from jaxhisd.search.solve import solve_one
from jaxhisd.systems.layout import in_transformation
from jaxhisd.systems.problem import Problem


def _is_small(problem: Problem) -> bool:
    return problem.layout.size <= 32


@functools.cache
def _jitted(small: bool) -> Callable:
    options = {"compiler_options": compiler_options(True)} if small else {}
    return eqx.filter_jit(solve_one, **options)  # type: ignore[call-overload]


def search_kernel(problem: Problem) -> Callable:
    """One search. JAX takes compiler options only outside every transformation."""
    return _jitted(_is_small(problem) and not in_transformation())


def search_batch(
    kernel: Callable, problem: Problem, setting: Any, loop: Loop, x: np.ndarray, count: int = 1
) -> Batch:
    """A batch of `kernel((problem, setting, width), ...)`, where `width` rows advance together."""
    row_bytes = x.nbytes * (16 * (loop.block or len(x)) + 4 * loop.record)
    serial = problem.is_black_box
    if on_cpu() or serial:
        # Slots pay only for tiny systems here, and only if the longer compilation is repaid.
        wide = len(x) <= 6 and count >= 8192 and not serial
        rows = capacity(row_bytes, 4096 if wide else 64)
        width = min(rows, 16) if wide else 1
    else:
        rows = capacity(row_bytes, 2**16 if count > 1024 else 1024)
        width = max(rows // 4, 1)
    small = _is_small(problem) and width == 1
    return Batch(
        kernel,
        (problem, setting, width),
        rows,
        skips=True,
        serial=serial,
        small=small,
        slots=width > 1,
    )
