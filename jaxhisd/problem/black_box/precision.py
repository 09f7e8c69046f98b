"""A function outside JAX is computed in float64, whatever JAX's setting."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from jaxhisd.linalg.vectors import has_float64
from jaxhisd.problem.evaluation.transfer import on_host
from jaxhisd.problem.layout import in_transformation
from jaxhisd.problem.system import System

Inputs = ParamSpec("Inputs")
Result = TypeVar("Result")

_raised = contextvars.ContextVar("raised", default=False)  # above the caller's own setting


def takes_float64(system: Any) -> bool:
    """Under the caller's `jit` the precision cannot be changed."""
    return isinstance(system, System) and system.on_host and not in_transformation()


@contextlib.contextmanager
def _enabled(x64: bool) -> Iterator[None]:
    token = _raised.set(x64)
    try:
        with jax.enable_x64(x64):
            yield
    finally:
        _raised.reset(token)


def float64_if(wanted: bool) -> contextlib.AbstractContextManager:
    return _enabled(True) if wanted and not has_float64() else contextlib.nullcontext()


def callers_precision() -> contextlib.AbstractContextManager:
    """For a black box's own functions, which may use JAX too."""
    return _enabled(False) if _raised.get() else contextlib.nullcontext()


def black_box_in_float64(fn: Callable[Inputs, Result]) -> Callable[Inputs, Result]:
    """For `fn(system, ...)`. Where JAX would round its results, they are NumPy arrays."""

    @functools.wraps(fn)
    def in_float64(*args: Inputs.args, **keywords: Inputs.kwargs) -> Result:
        if has_float64() or not takes_float64(args[0] if args else keywords.get("system")):
            return fn(*args, **keywords)
        with _enabled(True):
            return on_host(fn(*args, **keywords))

    return in_float64
