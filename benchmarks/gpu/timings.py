"""The main jobs on the device, beside textbook JAX on the same device and beside the CPU's cores.

Contenders take different numbers of starts, so each is rated by the results that it gives a second.
"""

import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxhisd as hs
from benchmarks.harness import once, watch_compiling
from benchmarks.kernels import DT, textbook, textbook_step
from benchmarks.landscapes import lj38_starts
from jaxhisd.linalg.backend import on_cpu
from jaxhisd.parallel.devices import cores

FRAME = np.array([[0.6, 0.8]])
REPEATED = 8  # seconds: a shorter run is repeated, since a first one also loads libraries
TEXTBOOK_SECONDS, TEXTBOOK_FORCE, TEXTBOOK_SHARE = 4, 1e-8, 0.9


class Job(NamedTuple):
    """`ours` and `textbook` take starts, and return how many of them gave a result."""

    count: int
    for_a_core: int  # starts, which keep one core busy for a second or two
    starts: Callable[[int], np.ndarray]
    ours: Callable[[np.ndarray], int]
    textbook: Callable[[np.ndarray], int] | None


def uniform(low: float, high: float, size: int, count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(low, high, (count, size))


def paths(steps: int) -> Job:
    system = hs.models.butterfly()
    plain = textbook(system.fn, steps)

    def ours(xs: np.ndarray) -> int:
        options = {"dt": DT, "t_end": steps * DT, "v0": FRAME, "save_every": None}
        return int(hs.simulate_batch(system, xs, 1, **options).finite.sum())

    def theirs(xs: np.ndarray) -> int:
        return int(np.isfinite(plain(xs, FRAME)).all(axis=1).sum())

    return Job(10**6, 2**27 // steps, partial(uniform, -0.5, 0.5, 2), ours, theirs)


def searches(system: hs.Energy | hs.Field, dt: float, *sizes: object) -> Job:
    """The textbook's search is the paper's dynamics with a step that suits the system."""

    def ours(xs: np.ndarray) -> int:
        return int(hs.find_saddles(system, xs, 1).success.sum())

    @jax.jit
    @jax.vmap
    def advance(x: jax.Array, v: jax.Array) -> tuple:
        def force(flat: jax.Array) -> jax.Array:
            state = flat.reshape(x.shape)
            return (-jax.grad(system.fn)(state) if system.is_gradient else system.fn(state)).ravel()

        state = x.ravel(), v
        end, v = jax.lax.fori_loop(0, 20, lambda _, s: textbook_step(force, dt, *s), state)
        return end.reshape(x.shape), v, jnp.linalg.norm(force(end)) < TEXTBOOK_FORCE

    def theirs(xs: np.ndarray) -> int:
        """Its index is not checked, and it need not wait for its slowest searches."""
        vs = np.random.default_rng(0).normal(size=(len(xs), xs[0].size, 1))
        xs, vs, done = advance(xs, vs / np.linalg.norm(vs, axis=1, keepdims=True))
        deadline = time.perf_counter() + TEXTBOOK_SECONDS
        while np.asarray(done).mean() < TEXTBOOK_SHARE and time.perf_counter() < deadline:
            xs, vs, done = advance(xs, vs)
        return int(np.asarray(done).sum())

    return Job(*sizes, ours, theirs)


def allen_cahn(cells: int) -> Job:
    """The textbook has no entry, since its Hessian would take 9 TB."""
    system = hs.models.allen_cahn(preconditioner=hs.Fourier())
    stripe = 0.7 * np.cos(2 * np.pi * np.arange(cells) / cells)[:, None]
    start = stripe + 0.05 * np.random.default_rng(0).normal(size=(1, cells, cells))
    return Job(
        1, 1, lambda _: start, lambda xs: int(hs.find_saddle(system, xs[0], 1).success), None
    )


JOBS: dict[str, Callable[[], Job]] = {
    "short paths on the butterfly": lambda: paths(1000),
    "long paths on the butterfly": lambda: paths(20_000),
    "searches on the hypercube": lambda: searches(
        hs.models.hypercube(), 0.02, 10**5, 20_000, partial(uniform, -1.2, 1.2, 4)
    ),
    "searches on the three-gene field": lambda: searches(
        hs.models.three_gene(), 0.1, 10**5, 5000, partial(uniform, 0, 7, 3)
    ),
    "searches on LJ38": lambda: searches(hs.models.lennard_jones(), 1e-3, 4096, 8, lj38_starts),
    "a search on Allen-Cahn 1024²": lambda: allen_cahn(1024),
}


def timed(solve: Callable[[np.ndarray], int], xs: np.ndarray) -> dict:
    watch = watch_compiling()
    seconds, results = once(lambda: solve(xs))
    compiling = watch()
    seconds -= compiling
    if seconds < REPEATED:
        seconds, results = once(lambda: solve(xs))
    return {"starts": len(xs), "results": results, "seconds": seconds, "compiling": compiling}


def keep_two_cores() -> None:
    chosen = sorted(os.sched_getaffinity(0))[:2]
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), chosen)


def run(name: str) -> Iterator[dict]:
    job, device = JOBS[name](), jax.devices()[0]

    def starts_for_cores() -> np.ndarray:
        return job.starts(min(job.count, job.for_a_core * cores()))

    xs = starts_for_cores() if device.platform == "cpu" else job.starts(job.count)
    ours = timed(job.ours, xs)
    assert ours["results"] > len(xs) / 2, f"only {ours['results']} of {len(xs)} starts succeeded"
    peak = (device.memory_stats() or {}).get("peak_bytes_in_use")
    yield {"contender": "jaxhisd", **ours, "peak_device_bytes": peak}

    def beside(contender: str, theirs: dict) -> dict:
        """A contender with no result is credited with one, which bounds the ratio from below."""
        rates = [max(one["results"], 1) / one["seconds"] for one in (ours, theirs)]
        return {"contender": contender, **theirs, "jaxhisd_is_faster_by": rates[0] / rates[1]}

    if job.textbook is not None:
        few = xs[: len(xs) // 8] if device.platform == "cpu" else xs
        yield beside("textbook JAX", timed(job.textbook, few))
    if on_cpu():
        return
    with jax.default_device(jax.devices("cpu")[0]):
        yield beside(f"{cores()} CPU cores", timed(job.ours, starts_for_cores()))
        if cores() > 2 and job.count > 1:
            keep_two_cores()
            yield beside("2 CPU cores", timed(job.ours, starts_for_cores()))
