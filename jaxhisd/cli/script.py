"""A system from the user's Python file, and the errors raised in it."""

import re
import sys
import traceback
import types
from pathlib import Path
from typing import Any

import cloudpickle

from jaxhisd.problem.binding import as_system
from jaxhisd.problem.black_box.worker import WorkerTraceback
from jaxhisd.problem.system import System

_MODULE = "_jaxhisd_script"


def names_script(text: str) -> bool:
    return bool(re.search(r"\.py(:[^:]*)?$", text, re.IGNORECASE))


def load_script(text: str) -> tuple[System, Any]:
    """The system that FILE.py:NAME names, and the file's own x0 if it has one."""
    file, _, name = text.rpartition(":")
    if not file.lower().endswith(".py") or not name:
        raise ValueError(f"Name the function too, as in {text.rstrip(':')}:energy.")
    path = Path(file).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"{file} does not exist; check the name and the working folder.")
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(path)
    cloudpickle.register_pickle_by_value(module)  # a worker cannot import it
    if str(path.resolve().parent) not in sys.path:  # as `python FILE` does, for its imports
        sys.path.insert(0, str(path.resolve().parent))
    try:
        code = compile(path.read_bytes(), str(path), "exec")
    except SyntaxError as error:
        raise ValueError(f"{file}, line {error.lineno or 1}: SyntaxError: {error.msg}") from None
    try:
        exec(code, vars(module))
    except SystemExit:
        raise ValueError(
            f"{file} exits when imported; put its script part under `if __name__ == '__main__':`."
        ) from None
    found = getattr(module, name, None)
    if not isinstance(found, System) and (not callable(found) or isinstance(found, type)):
        offered = [
            key
            for key, value in vars(module).items()
            if isinstance(value, System) or getattr(value, "__module__", None) == _MODULE
        ]
        raise ValueError(
            f"{file} has no function, hs.Energy, hs.Field or hs.BlackBox called {name}; "
            f"it has {', '.join(offered) or 'none'}."
        )
    return as_system(found), getattr(found, "x0", getattr(module, "x0", None))


def blame(error: BaseException) -> str | None:
    """The error in brief, with its place, if it or its cause passed through the user's file."""
    cause: BaseException | None = error
    while cause is not None:
        places = [
            f"{frame.f_code.co_filename}, line {line}"
            for frame, line in traceback.walk_tb(cause.__traceback__)
            if frame.f_globals.get("__name__") == _MODULE
        ]
        if isinstance(cause, WorkerTraceback):
            lines = [line for module, line in cause.places if module == _MODULE]
            places = [f"{sys.modules[_MODULE].__file__}, line {line}" for line in lines]
        if places:
            summary = str(error).strip().partition("\n")[0]
            return f"{places[-1]}: {type(error).__name__}: {summary}".removesuffix(": ")
        cause = cause.__cause__
    return None
