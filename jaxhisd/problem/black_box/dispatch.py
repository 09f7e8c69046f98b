"""Handing the calls that are waiting to the workers, or to a function that takes a batch."""

import hashlib
import inspect
import math
import pickle
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from jaxhisd.arrays import as_the_caller
from jaxhisd.linalg.vectors import has_float64
from jaxhisd.problem.arguments import whole_number
from jaxhisd.problem.black_box.copying import pickled
from jaxhisd.problem.black_box.pools import Pool
from jaxhisd.problem.black_box.precision import callers_precision
from jaxhisd.problem.black_box.worker import Program
from jaxhisd.problem.evaluation.settings import call, callers_device

_LARGEST_BATCH = 1024  # unless the user says otherwise
_LIGHT = 2**16  # bytes of a program that goes with every call; a larger one goes on request
_POLL = 0.2  # seconds; on Windows, Ctrl-C does not end a wait


class WorkerDied(RuntimeError):
    """Like a program that fails, this means that there is no force at the point."""


class ExecutorFailed(Exception):
    """No further call can be made. It is no RuntimeError, which could pass for a failed SCF."""


class Batching(NamedTuple):
    size: int
    join: Callable[[list], Any]  # states -> the function's input
    split: Callable[[Any, int], Sequence]  # its output for so many states -> one for each


def batch_size(batch: Any) -> int:
    """0 for a function that takes one state."""
    if isinstance(batch, bool | np.bool_):
        return _LARGEST_BATCH * bool(batch)
    return whole_number(batch, "batch", 1)


@dataclass(eq=False)
class Request:
    """One state for one of the functions. Requests of one `kind` may share a batch."""

    which: int
    state: Any
    args: Any
    kind: Any
    errors: Any = field(default_factory=np.geterr)
    done: bool = False
    value: Any = None
    error: Exception | None = None
    blameless: bool = False  # whether the error may be another state's, or the worker's own


class Dispatcher:
    """`functions(in_worker)` gives the user's functions as they are now."""

    def __init__(
        self, functions: Callable[[bool], Sequence], pool: Pool | None, batching: Batching | None
    ):
        self.functions, self.pool, self.batching = functions, pool, batching
        self.open = 0  # requests without an answer
        self.failed: Exception | None = None  # what any further call would raise too
        self._queue: list[Request] = []
        self._sent: dict[Future, list[Request]] = {}
        self._program: Program | None = None

    def forget(self) -> None:
        """The functions may have changed."""
        self._program = self.failed = None

    @property
    def workers(self) -> int:
        return self.pool.size() if self.pool else 1

    @property
    def capacity(self) -> int:
        """The states that can be computed at once."""
        return self.workers * (self.batching.size if self.batching else 1)

    def add(self, request: Request) -> None:
        self._queue.append(request)
        self.open += 1

    def withdraw(self, request: Request) -> None:
        """Give it up, unless it has its answer. A call that nobody waits for is stopped."""
        if request.done:
            return
        self._answer(request)
        self._queue = [other for other in self._queue if other is not request]
        for future, requests in list(self._sent.items()):
            if self.pool and all(one.done for one in requests):
                del self._sent[future]
                self.pool.release(future)

    def advance(self) -> None:
        """Start what can be started, and wait a little for an answer."""
        if self.pool is None:
            self._compute_here(self._next_call(1))
            return
        while self._queue and (idle := self.workers - len(self._sent)) > 0:
            self._send(self.pool, self._next_call(idle))
        for future in wait(self._sent, _POLL, FIRST_COMPLETED).done:
            self._receive(self.pool, future)

    def _next_call(self, idle: int) -> list[Request]:
        """The oldest request, and in a batch one idle worker's share of those like it."""
        if self.batching is None:
            return [self._queue.pop(0)]
        first = self._queue[0]
        alike = [one for one in self._queue if (one.which, one.kind) == (first.which, first.kind)]
        taken = alike[: min(math.ceil(len(alike) / idle), self.batching.size)]
        chosen = set(taken)
        self._queue = [one for one in self._queue if one not in chosen]
        return taken

    def _input(self, requests: list[Request]) -> Any:
        states = [request.state for request in requests]
        return self.batching.join(states) if self.batching else states[0]

    def _compute_here(self, requests: list[Request]) -> None:
        first = requests[0]
        try:
            with (
                as_the_caller(),
                callers_precision(),
                callers_device(),
                np.errstate(**first.errors),
            ):
                value = call(self.functions(False)[first.which], self._input(requests), first.args)
        except Exception as error:
            self._fail(requests, error, blameless=len(requests) > 1)
        else:
            self._succeed(requests, value)

    def _packed(self, pool: Pool) -> Program:
        if self._program is None:
            with callers_precision():
                functions, x64 = self.functions(True), has_float64()
            if pool.in_threads:
                _require_no_shared_calculator(functions)
                self._program = Program(uuid.uuid4().hex, functions, x64)
            else:
                data = pickled(functions)
                self._program = Program(f"{hashlib.sha256(data).hexdigest()} {x64}", data, x64)
            pool.warm_up(self._program)
        return self._program

    def _send(self, pool: Pool, requests: list[Request], whole: bool = False) -> None:
        first = requests[0]
        inputs = (self._input(requests), *([] if first.args is None else [first.args]))
        message: Any = first.which, inputs, first.errors
        try:
            program = self._packed(pool)
            if not pool.in_threads:
                message = _pickled_call(message)
        except TypeError as error:
            self.failed = error
            self._fail(requests, error)
            return
        if isinstance(program.functions, bytes) and len(program.functions) > _LIGHT and not whole:
            program = program._replace(functions=None)
        try:
            self._sent[pool.submit(program, message)] = requests
        except Exception as error:
            self._give_up(requests, error)

    def _receive(self, pool: Pool, future: Future) -> None:
        requests = self._sent.pop(future)
        pool.release(future)
        if error := CancelledError() if future.cancelled() else future.exception():
            if not isinstance(error, Exception):  # the function has called sys.exit, say
                raise error
            if pool.is_death(error):
                died = WorkerDied("A worker died during a call, as from a crash or lack of memory.")
                died.__cause__ = error
                self._fail(requests, died, blameless=True)
            else:
                self._give_up(requests, error)
            return
        reply = future.result()
        if reply.lacks_program:
            self._send(pool, requests, whole=True)
        elif reply.error is None:
            self._succeed(requests, reply.value if pool.in_threads else pickle.loads(reply.value))
        else:
            raised = reply.error
            if reply.origin is not None:
                raised = pickle.loads(raised)
                raised.__cause__ = reply.origin
            self._fail(requests, raised, blameless=len(requests) > 1)

    def _give_up(self, requests: list[Request], cause: Exception) -> None:
        self.failed = ExecutorFailed(
            f"The executor takes no more calls ({type(cause).__name__}: {cause}). Give a new one, "
            "or give workers a number, with which a process that dies is replaced."
        )
        self.failed.__cause__ = cause
        self._fail(requests, self.failed)

    def _succeed(self, requests: list[Request], value: Any) -> None:
        try:
            values = self.batching.split(value, len(requests)) if self.batching else [value]
        except (TypeError, ValueError) as error:
            self._fail(requests, error)
            return
        for request, own in zip(requests, values, strict=True):
            request.value = own
            self._answer(request)

    def _fail(self, requests: list[Request], error: Exception, blameless: bool = False) -> None:
        for request in requests:
            request.error, request.blameless = error, blameless
            self._answer(request)

    def _answer(self, request: Request) -> None:
        self.open -= not request.done
        request.done = True


def _pickled_call(message: tuple) -> bytes:
    try:
        return cloudpickle.dumps(message)
    except Exception as error:
        raise TypeError(
            f"args must be pickled to reach a worker, which failed ({error}). Keep only data in "
            "args, and let the function open what else it needs."
        ) from error


def _require_no_shared_calculator(functions: Sequence) -> None:
    for fn in filter(inspect.isfunction, functions):
        seen = inspect.getclosurevars(fn)
        for name, value in {**seen.globals, **seen.nonlocals}.items():
            if hasattr(value, "get_forces") and not isinstance(value, type):
                raise TypeError(
                    f"Threads would share `{name}`, which your function uses. Give workers a "
                    "number, or use hs.Atomistic, so that each has its own calculator."
                )
