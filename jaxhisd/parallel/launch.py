"""The one way to compile a kernel and call it."""

import contextlib
import enum
import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.arrays import as_the_caller, rounded
from jaxhisd.linalg.backend import on_cpu
from jaxhisd.parallel.lapack import one_blas_thread, splits_a_stack
from jaxhisd.problem.black_box.budget import called_here, own_exceptions
from jaxhisd.problem.black_box.precision import float64_if
from jaxhisd.problem.evaluation.cache_key import CacheKey, split_off_arrays
from jaxhisd.problem.evaluation.callbacks import own_interrupts
from jaxhisd.problem.evaluation.code import Code
from jaxhisd.problem.evaluation.evaluator import eager_run
from jaxhisd.problem.evaluation.settings import carrying_settings, own_settings
from jaxhisd.problem.layout import in_transformation
from jaxhisd.problem.placement import on_cpu_if_light
from jaxhisd.problem.problem import Problem

# Compiled code takes megabytes and hundreds of memory maps, of which Linux allows 65,530.
_KEPT_KERNELS = 64
_SHORT = 32  # unknowns, up to which a kernel is many operations on short vectors
# Unoptimised code is half as fast, and compiles in a third of the time. That pays up to this work
# in all. A search takes some hundreds of products if it is preconditioned, and else thousands.
_BRIEF, _FEW_PRODUCTS, _MANY_PRODUCTS = 2e9, 400, 10_000
_LONGEST = 2**14  # unknowns of an eager run; compiled code makes fewer passes over longer vectors
_PASSES = 40  # of the solver itself over a vector, for each product


class Effort(enum.Enum):
    """How hard the CPU's compiler works. Most of a search's time is compilation."""

    LEAST = 0  # for a kernel that would run for less time than optimising it takes
    SOME = 1  # for many searches: hundreds of operations, none of which dominates
    FULL = 3  # for a time loop, or searches side by side

    @classmethod
    def of(cls, problem: Problem, often: bool = False) -> "Effort":
        """For a kernel that runs for many points."""
        light = problem.layout.size <= _SHORT and not problem.scales.heavy
        return cls.LEAST if light and not often else cls.SOME

    @classmethod
    def once(cls, problem: Problem) -> "Effort":
        """For a kernel that does one search at most."""
        work = max(problem.scales.work, _PASSES * problem.layout.size)
        products = _FEW_PRODUCTS if problem.is_aided else _MANY_PRODUCTS
        return cls.LEAST if work * products <= _BRIEF else cls.SOME

    def options(self, alone: bool) -> dict[str, Any]:
        """`alone` says that no other kernel runs meanwhile."""
        if not on_cpu():
            return {}
        # Where each core has a chunk of its own, splitting an operation only adds waiting.
        passes = [] if alone and self is not Effort.LEAST else ["cpu-parallel-task-assigner"]
        options: dict[str, Any] = {"xla_backend_optimization_level": self.value}
        if jax.__version_info__[:2] == (0, 10):  # these double that release's compile time
            options["xla_cpu_use_fusion_emitters"] = self is Effort.FULL
        if self is not Effort.FULL:
            options["xla_cpu_parallel_codegen_split_count"] = 2  # each part takes time to set up
        elif not alone:
            options["xla_cpu_prefer_vector_width"] = 512
            options["xla_cpu_copy_insertion_use_region_analysis"] = True  # one copy less a step
        if self is Effort.LEAST:
            passes += ["while-loop-invariant-code-motion", "simplify-while-loops"]
        return options | ({"xla_disable_hlo_passes": ",".join(passes)} if passes else {})


class _Code(Code):
    def __init__(self, kernel: Callable, key: CacheKey, options: tuple):
        def call(arrays: PyTree) -> PyTree:
            return kernel(*key.filled(arrays))

        call.__name__ = getattr(kernel, "__name__", "kernel")
        super().__init__(call, options)
        self.bytes: int | None = None  # of scratch space and results on a device, once compiled
        self.splits: bool | None = None  # whether it hands stacks of matrices to other threads

    def compile(self, lowered: Any) -> None:
        memory = lowered.compile().memory_analysis()  # None where the backend does not tell
        self.bytes = memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0


_kept_code = functools.lru_cache(_KEPT_KERNELS)(_Code)


class Job(NamedTuple):
    """A kernel with its inputs. To compile it, shapes may stand for their arrays."""

    code: _Code
    arrays: tuple

    @classmethod
    def of(cls, kernel: Callable, inputs: tuple, options: dict[str, Any]) -> "Job":
        key, arrays = split_off_arrays(inputs)
        # JAX takes compiler options only outside every transformation.
        chosen = () if in_transformation() else tuple(options.items())
        return cls(_kept_code(kernel, key, chosen), arrays)

    @own_settings()
    def run(self) -> Any:
        return self.code.safe_for(self.arrays)(self.arrays)

    @own_settings()
    def traced(self) -> Any:
        return self.code.safe_for(self.arrays).trace(self.arrays)

    @own_settings()
    def result_shapes(self) -> Any:
        return self.code.call.eval_shape(self.arrays)

    def splits(self) -> bool:
        if self.code.splits is None:
            self.code.splits = splits_a_stack(self.traced().jaxpr.jaxpr)
        return self.code.splits

    def memory(self) -> int:
        """The bytes that it takes on each device beyond its inputs, after `compile_all`."""
        return self.code.bytes or 0


def launch(kernel: Callable, problem: Problem, *inputs: Any, effort: Effort | None = None) -> Any:
    """`kernel(problem, *inputs)`, compiled. A black box's exception comes through as itself."""
    job = prepare(kernel, problem, *inputs, effort=effort)
    factors = problem.scales.pattern is not None
    if not (problem.system.on_host or factors) or in_transformation():
        return job.run()
    if factors:
        with one_blas_thread(), own_interrupts():
            return jax.block_until_ready(job.run())
    with own_exceptions(problem.system):
        return called_here(problem.system, job.run)


def suits_numpy(problem: Problem) -> bool:
    """Whether one search takes so few passes over its vectors that compiling them would not pay."""
    return not in_transformation() and (problem.system.on_host or _is_quick(problem))


def _is_quick(problem: Problem) -> bool:
    return problem.is_small or problem.is_aided and is_short(problem)


def is_short(problem: Problem) -> bool:
    """Whether NumPy passes over its vectors about as fast as compiled code."""
    return problem.layout.size <= _LONGEST and on_cpu()


@contextlib.contextmanager
def eager_settings(problem: Problem) -> Iterator[Problem]:
    """JAX's settings for an eager run, and the problem on the device that they choose."""
    with own_settings():
        problem = on_cpu_if_light(problem)
        with float64_if(problem.dtype == np.float64):
            yield problem


def run_eagerly(kernel: Callable, problem: Problem, *inputs: Any) -> Any:
    """`kernel(problem, *inputs)` on NumPy, for a kernel that is written with `xp`."""
    # A black box may need all of BLAS's threads.
    threads = contextlib.nullcontext() if problem.system.on_host else one_blas_thread()
    with threads, eager_settings(problem) as problem:
        options = Effort.of(problem).options(True)
        with eager_run(problem.dtype, options):
            results = kernel(problem.using(rounded(problem.scales)), *rounded(inputs))
            return rounded(results, np.int32)


def launch_within(kernel: Callable, problem: Problem, *inputs: Any) -> Any:
    """From an eager run, launch a loop that is written in JAX and takes many steps."""
    problem, inputs = problem.using(rounded(problem.scales)), rounded(inputs, np.int32)
    with as_the_caller():
        return jax.device_get(launch(kernel, problem, *inputs, effort=Effort.SOME))


def execute(
    kernel: Callable,
    problem: Problem,
    *inputs: Any,
    effort: Effort | None = None,
    often: bool = False,
) -> Any:
    """Run a kernel that is written with `xp`: eagerly where that suits, and else compiled.

    `often` says that it samples the system at so many points that compiling it pays.
    """
    if suits_numpy(problem) and (problem.system.on_host or not often):
        return run_eagerly(kernel, problem, *inputs)
    return launch(kernel, problem, *inputs, effort=effort)


def prepare(kernel: Callable, problem: Problem, *inputs: Any, effort: Effort | None = None) -> Job:
    """What `launch` would run."""
    return Job.of(kernel, (problem, *inputs), (effort or Effort.once(problem)).options(True))


@own_settings()
def compile_all(jobs: Iterable[Job]) -> list[Job]:
    """Trace each in turn. The compiler lets go of Python's lock, so it works meanwhile."""
    seen, compilations = [], []
    with ThreadPoolExecutor() as pool:
        for job in jobs:
            seen.append(job)
            if job.code.bytes is None:
                compile_one = carrying_settings(job.code.compile)
                compilations.append(pool.submit(compile_one, job.traced().lower()))
        for compilation in compilations:
            compilation.result()
    return seen
