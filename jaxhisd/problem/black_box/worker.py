"""What runs in a worker. It does not import JAX, so that a worker starts quickly."""

import contextlib
import copy
import functools
import multiprocessing.util
import os
import pickle
import shutil
import signal
import sys
import tempfile
import threading
import time
import traceback
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from jaxhisd.problem.black_box.copying import copied, parts, pickled_exception

_KEPT_PROGRAMS = 2  # a machine-learned potential can fill much of a GPU


class Program(NamedTuple):
    """The user's functions on their way to a worker, which keeps them under `key`."""

    key: str
    functions: bytes | Sequence | None  # pickled for a process; None if it should have them
    x64: bool  # the caller's setting, for functions that use JAX


class WorkerTraceback(Exception):
    """The cause of an exception from a worker, which shows where it was raised."""

    def __init__(self, text: str, places: list[tuple[str | None, int]]):
        super().__init__(text, places)
        self.places = places  # modules and lines, since pickling loses the name of a file

    def __str__(self) -> str:
        return f"\n{self.args[0]}"


class Reply(NamedTuple):
    value: Any = None
    error: Any = None
    origin: WorkerTraceback | None = None  # if there is one, the error is pickled
    lacks_program: bool = False


def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="jaxhisd-")
    # Unlike atexit, this also runs when a process of a pool ends.
    multiprocessing.util.Finalize(None, shutil.rmtree, (folder, True), exitpriority=0)
    return Path(folder)


class _Worker(threading.local):
    """A thread counts as a worker, since Dask's processes may run several."""

    def __init__(self) -> None:
        self.name, self.busy = f"worker-{uuid.uuid4().hex[:8]}", False
        self.programs: dict[str, Sequence[Callable]] = {}
        self.scratch = functools.cache(_temporary_folder)

    def functions(self, program: Program) -> Sequence[Callable]:
        if program.key not in self.programs:
            while len(self.programs) >= _KEPT_PROGRAMS:
                del self.programs[next(iter(self.programs))]
            given = program.functions
            functions = pickle.loads(given) if isinstance(given, bytes) else copied(given)
            for part in parts(functions):
                self._move_to_own_folder(part)
            self.programs[program.key] = functions
        return self.programs[program.key]

    def _move_to_own_folder(self, calculator: Any) -> None:
        old = getattr(calculator, "directory", None) if hasattr(calculator, "get_forces") else None
        if not isinstance(old, str | Path):
            return
        # Every ASE calculator has a directory and creates it, though most write nothing.
        writes = any(hasattr(calculator, name) for name in ("write_input", "write_inputfiles"))
        new = Path(old, self.name) if writes or Path(old) != Path() else self.scratch()
        new.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(AttributeError):  # a wrapper may only show that of its calculator
            calculator.directory = new if isinstance(old, Path) else str(new)


_worker = _Worker()


def worker_folder() -> Path:
    """A folder for the files of a black box's function, which no other worker uses.

    In a worker it is `worker-ID` within the working folder. Elsewhere it is the working folder.

    >>> str(hs.worker_folder())
    '.'
    """
    folder = Path(_worker.name) if _worker.busy else Path()
    folder.mkdir(exist_ok=True)
    return folder


def start_process(print_to_stderr: bool) -> None:
    # A terminal sends Ctrl-C to every process, but only the caller is to act on it.
    signal.signal(signal.SIGINT, lambda *_: None)
    if print_to_stderr:
        os.dup2(2, 1)
    threading.Thread(target=_exit_with, args=(os.getppid(),), daemon=True).start()


def _exit_with(parent: int) -> None:
    """A caller that is killed cannot shut its workers down."""
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def _precision(x64: bool) -> contextlib.AbstractContextManager:
    if "jax" in sys.modules:
        import jax  # waits for another thread that is still importing it

        return jax.enable_x64(x64)
    os.environ["JAX_ENABLE_X64"] = str(int(x64))
    return contextlib.nullcontext()


def serve(program: Program, call: Any) -> Reply:
    """Load the program, and make the call if there is one: (which function, inputs, np.geterr()).

    An executor may know only plain pickle, so a process gets and gives everything as bytes.
    """
    if program.functions is None and program.key not in _worker.programs:
        return Reply(lacks_program=True)
    in_process = isinstance(program.functions, bytes | None)
    try:
        _worker.busy = True
        with _precision(program.x64):
            functions = _worker.functions(program)
            if call is None:
                return Reply()
            which, inputs, errors = pickle.loads(call) if in_process else call
            with np.errstate(**errors):
                value = functions[which](*inputs)
        # The function may use its array again before the caller has read it.
        return Reply(cloudpickle.dumps(value) if in_process else copy.deepcopy(value))
    except Exception as error:
        if not in_process:
            return Reply(error=error)
        frames = traceback.walk_tb(error.__traceback__)
        places = [(frame.f_globals.get("__name__"), line) for frame, line in frames]
        origin = WorkerTraceback(traceback.format_exc(), places)
        return Reply(error=pickled_exception(error), origin=origin)
    finally:
        _worker.busy = False
