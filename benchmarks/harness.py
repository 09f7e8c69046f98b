"""Running each measurement in a fresh process, on a chosen number of cores."""

import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any


def _enter(cores: int | None) -> None:
    if cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)  # compile times must be real


def machine() -> str:
    import jax

    from jaxhisd.parallel.devices import cores

    device = jax.devices()[0]
    return (
        f"{jax.device_count()} x {device.device_kind} ({device.platform}), {cores()} cores, "
        f"{platform.machine()}, Python {platform.python_version()}, JAX {jax.__version__}, float64"
    )


def fresh(fn: Callable, *args: Any, cores: int | None = None) -> Any:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, initializer=_enter, initargs=(cores,)) as pool:
        return pool.submit(fn, *args).result()


def on_every_core(fn: Callable, inputs: Iterable) -> Iterator:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(None, context, initializer=_enter, initargs=(None,)) as pool:
        yield from pool.map(fn, inputs)


def once(fn: Callable) -> tuple[float, Any]:
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(fn())
    return time.perf_counter() - start, result


def watch_compiling() -> Callable[[], float]:
    """Gives the seconds from now on in which any thread traced, lowered or compiled."""
    import jax

    spans = []

    def listen(event: str, start: float, end: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start, end))

    def seconds() -> float:
        total = reached = 0.0
        for start, end in sorted(spans):
            total += max(end - max(start, reached), 0)
            reached = max(reached, end)
        return total

    jax.monitoring.register_event_time_span_listener(listen)
    return seconds


def race(runners: dict[str, Callable], rounds: int = 5) -> dict[str, tuple[float, float, Any]]:
    """Each runner's best time, compile time and result. Taking turns evens out a noisy machine."""
    first = {name: once(fn) for name, fn in runners.items()}
    best = dict.fromkeys(runners, float("inf"))
    for _ in range(rounds):
        for name, fn in runners.items():
            best[name] = min(best[name], once(fn)[0])
    return {name: (best[name], max(t - best[name], 0), out) for name, (t, out) in first.items()}


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def say(text: str) -> None:
    print(f"  {text}", flush=True)
