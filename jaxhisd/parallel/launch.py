"""The one way to compile a kernel and call it."""

import enum
import functools
import weakref
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.parallel.settings import carrying_settings
from jaxhisd.systems.blackbox import own_exceptions
from jaxhisd.systems.layout import in_transformation
from jaxhisd.systems.problem import Problem

# Compiled code takes megabytes and hundreds of memory maps, of which Linux allows 65,530.
_KEPT_KERNELS = 64
_SHORT = 32  # unknowns, up to which a kernel is many operations on short vectors
_PREPARED: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()  # the shapes, for each kernel


class Effort(enum.Enum):
    """How hard the CPU's compiler works. Most of a search's time is compilation."""

    LEAST = 0  # for short vectors and few calls
    SOME = 1  # for a search: hundreds of operations, none of which dominates
    FULL = 2  # for a time loop, or searches side by side

    @classmethod
    def of(cls, problem: Problem, often: bool = False) -> "Effort":
        light = problem.layout.size <= _SHORT and not problem.scales.heavy
        return cls.LEAST if light and not often else cls.SOME

    def options(self, alone: bool) -> dict[str, Any]:
        """`alone` says that no other kernel runs meanwhile."""
        if jax.default_backend() != "cpu":
            return {}
        # Where each core has a chunk of its own, splitting an operation only adds waiting.
        passes = [] if alone and self is not Effort.LEAST else ["cpu-parallel-task-assigner"]
        if self is Effort.FULL:
            options: dict[str, Any] = {} if alone else {"xla_cpu_prefer_vector_width": 512}
        else:
            options = {"xla_backend_optimization_level": self.value}
            options["xla_cpu_parallel_codegen_split_count"] = 2  # each part takes time to set up
            if jax.__version_info__[:2] == (0, 10):  # halves that release's compile time
                options["xla_cpu_use_fusion_emitters"] = False
        if self is Effort.LEAST:
            passes += ["while-loop-invariant-code-motion", "simplify-while-loops"]
        return options | ({"xla_disable_hlo_passes": ",".join(passes)} if passes else {})


@functools.lru_cache(_KEPT_KERNELS)
def _jitted(kernel: Callable, treedef: Any, static: tuple, options: tuple) -> Callable:
    """JAX keeps code for as long as the function lives, so each system gets one of its own."""
    rest = jax.tree.unflatten(treedef, [leaf for leaf, _ in static])

    def call(arrays: PyTree) -> PyTree:
        return kernel(*eqx.combine(arrays, rest))

    call.__name__ = getattr(kernel, "__name__", "kernel")
    return jax.jit(call, compiler_options=dict(options) or None)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct)


def jitted(kernel: Callable, inputs: tuple, options: dict[str, Any]) -> tuple[Any, PyTree]:
    """`kernel(*inputs)` as a jitted function of the arrays among them, and those arrays."""
    arrays, rest = eqx.partition(inputs, _is_array)
    leaves, treedef = jax.tree.flatten(rest)
    static: Any = tuple((leaf, type(leaf)) for leaf in leaves)  # 1, 1.0 and True are equal as keys
    # JAX takes compiler options only outside every transformation.
    chosen = () if in_transformation() else tuple(options.items())
    return _jitted(kernel, treedef, static, chosen), arrays


def launch(kernel: Callable, problem: Problem, *inputs: Any, effort: Effort | None = None) -> Any:
    """`kernel(problem, *inputs)`, compiled. A black box's exception comes through as itself."""
    call, arrays = prepare(kernel, problem, *inputs, effort=effort)
    if not problem.system.on_host or in_transformation():
        return call(arrays)
    with own_exceptions(problem.system):
        return jax.block_until_ready(call(arrays))


def prepare(kernel: Callable, problem: Problem, *inputs: Any, effort: Effort | None = None) -> Any:
    """What `launch` would run, for `compile_all`. Shapes may stand for arrays."""
    return jitted(kernel, (problem, *inputs), (effort or Effort.of(problem)).options(True))


def compile_all(kernels: Iterable[tuple[Any, PyTree]]) -> None:
    """Trace each in turn. The compiler lets go of Python's lock, so it works meanwhile."""
    with ThreadPoolExecutor() as pool:
        jobs = [
            pool.submit(carrying_settings(call.lower(arrays).compile))
            for call, arrays in kernels
            if _is_new(call, arrays)
        ]
        for job in jobs:
            job.result()


def _is_new(call: Any, arrays: PyTree) -> bool:
    shapes = tuple((a.shape, a.dtype) for a in jax.tree.leaves(arrays))
    seen = _PREPARED.setdefault(call, set())
    new = shapes not in seen
    seen.add(shapes)
    return new
