"""Running one task in a process of its own, so that no crash or hang stops the others."""

import multiprocessing
import os
import time
import traceback
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import NamedTuple

import jax

from benchmarks.harness import machine


class Task(NamedTuple):
    """`run(name)` yields its figures, as they come."""

    run: Callable[[str], Iterator[dict]]
    name: str
    double: bool = True
    virtual: bool = False


def describe(_: str) -> Iterator[dict]:
    device = jax.devices()[0]
    yield {"machine": machine(), "device": device.device_kind, "platform": device.platform}


def _work(task: Task, pipe: Connection) -> None:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several processes share the device
    if platforms := jax.config.jax_platforms:
        jax.config.update("jax_platforms", ",".join(dict.fromkeys([*platforms.split(","), "cpu"])))
    jax.config.update("jax_enable_x64", task.double)
    jax.config.update("jax_enable_compilation_cache", False)  # compile times must be real
    if task.virtual:
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", 2)
        os.environ["PJRT_NPROC"] = "16"  # threads to spare, so that two devices cannot deadlock
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
        jax.default_backend = lambda: "gpu"
    try:
        for figures in task.run(task.name):
            pipe.send({"status": "passed", **figures})
    except Exception:
        pipe.send({"status": "failed", "error": traceback.format_exc()})


def outcomes(task: Task, deadline: float) -> Iterator[dict]:
    """The task's figures, each with a status. The deadline is on the clock of `time.monotonic`."""
    if time.monotonic() >= deadline:
        yield {"status": "out of time"}
        return
    context = multiprocessing.get_context("spawn")
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(task, writer))
    process.start()
    writer.close()
    try:
        while reader.poll(max(deadline - time.monotonic(), 0)):
            yield reader.recv()
        yield {"status": "out of time"}
    except EOFError:
        process.join(max(deadline - time.monotonic(), 1))
        if process.exitcode:
            yield {"status": "failed", "error": f"The process ended with code {process.exitcode}."}
    finally:
        process.kill()
        process.join()
