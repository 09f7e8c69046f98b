"""Keeping light work on the CPU, where JAX's default device is a GPU.

A GPU takes far longer to compile a kernel and to start one, so it gains only on long arrays.
"""

from typing import Any

import jax

from jaxhisd.linalg.backend import chosen_device
from jaxhisd.problem.evaluation.inspection import runs_on_cpu
from jaxhisd.problem.evaluation.settings import move_to
from jaxhisd.problem.evaluation.transfer import on_host
from jaxhisd.problem.layout import in_transformation, is_traced
from jaxhisd.problem.problem import Problem

LIGHT = 2**19  # numbers that the forces of all starts compute
_LEAST_WORK = 512  # what the solver's own operations amount to, for each start


def has_accelerator() -> bool:
    return jax.devices()[0].platform != "cpu"


def on_cpu_if_light(problem: Problem, starts: int = 1) -> Problem:
    """If it is light, the rest of the library's call runs on the CPU, and gets NumPy arrays.

    A black box is always light. A user who has chosen a device, or put an array on one, keeps it.
    """
    if chosen_device() is not None or in_transformation() or not has_accelerator():
        return problem
    light = problem.system.on_host or starts * max(problem.scales.work, _LEAST_WORK) <= LIGHT
    if not light or is_traced(problem) or any(map(_is_committed, jax.tree.leaves(problem))):
        return problem
    x = jax.ShapeDtypeStruct((problem.layout.size,), problem.dtype)
    if not (problem.system.on_host or runs_on_cpu(problem.system, problem.args, problem.layout, x)):
        return problem
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return problem
    return on_host(problem) if move_to(cpu) else problem


def _is_committed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.committed
