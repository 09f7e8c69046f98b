"""What a solver may ask of any system about its calls. Only a black box has some to count."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxhisd.problem.arguments import whole_number
from jaxhisd.problem.black_box.precision import (
    Inputs,
    Result,
    black_box_in_float64,
)
from jaxhisd.problem.black_box.system import BlackBox
from jaxhisd.problem.evaluation.settings import carrying_settings
from jaxhisd.problem.layout import in_transformation
from jaxhisd.problem.system import System


def budgeted(fn: Callable[Inputs, Result]) -> Callable[Inputs, Result]:
    """`fn(system, ...)` calls a black box at most `max_calls` times, and once at any one point."""

    @black_box_in_float64
    @functools.wraps(fn)
    def within_budget(*args: Inputs.args, **keywords: Inputs.kwargs) -> Result:
        with budget(args[0] if args else keywords.get("system"), keywords.get("max_calls")):
            return fn(*args, **keywords)

    return within_budget


def budget(system: Any, max_calls: Any) -> contextlib.AbstractContextManager:
    boxed = isinstance(system, BlackBox) and not in_transformation()
    if max_calls is not None and not boxed:
        raise TypeError(
            "max_calls counts the calls of a BlackBox or Atomistic, outside jit and vmap. Use "
            "max_steps to limit a search, and max_seconds to limit explore."
        )
    most = np.inf if max_calls is None else whole_number(max_calls, "max_calls", 1)
    return system._host.calls.task(most) if boxed else contextlib.nullcontext()


@contextlib.contextmanager
def calls_until(system: System, is_late: Callable[[], bool] | None) -> Iterator[None]:
    """Within the block, a black box gives NaN without a call once it `is_late`."""
    if not isinstance(system, BlackBox):
        yield
        return
    system._host.calls.is_late = is_late
    try:
        yield
    finally:
        system._host.calls.is_late = None


def overlaps(system: System, searches: int, size: int) -> bool:
    """Whether so many searches in `size` unknowns would now run at once."""
    return isinstance(system, BlackBox) and system._host.calls.affords_searches(searches, size)


def overlapped(system: System, search: Callable, items: Sequence, size: int) -> Iterator:
    """`map(search, items)`. With workers or batches, several are under way at once."""
    if isinstance(system, BlackBox):
        return system._host.calls.searches(search, items, size)
    return map(search, items)


def raise_failure(system: System) -> None:
    """For a start at which the force is undefined: there is no step to take back."""
    if isinstance(system, BlackBox) and system._host.calls.failure is not None:
        raise system._host.calls.failure


def calls_made(system: System) -> int:
    return system.calls if isinstance(system, BlackBox) else 0


def calls_left(system: System) -> float:
    """Of the `budget` in force."""
    return system._host.calls.left if isinstance(system, BlackBox) else np.inf


def undefined_points(system: System) -> list[np.ndarray]:
    """The last flat states, in the user's units, at which a black box had no force."""
    return list(system._host.calls.undefined) if isinstance(system, BlackBox) else []


def over_budget(system: System) -> bool:
    """Whether the `budget` in force has refused a call."""
    return isinstance(system, BlackBox) and system._host.calls.refused


@contextlib.contextmanager
def own_exceptions(system: System) -> Iterator[None]:
    """Let an exception in a black box reach the caller as itself, not wrapped by XLA.

    The block must wait for its results before it ends.
    """
    if not isinstance(system, BlackBox):
        yield
        return
    host = system._host.calls
    outer, host.catching = host.catching, True
    try:
        with host.held():
            yield
    except Exception:
        raise_if_failed(system)  # the NaN that it left behind is the cause of the later error
        raise
    finally:
        host.catching = outer
    raise_if_failed(system)


def called_here(system: System, run: Callable[[], Result]) -> Result:
    """Run compiled code to its end. Its calls of a black box are made on this thread."""
    if not isinstance(system, BlackBox):
        return run()
    calls = system._host.calls

    def interrupted(error: BaseException) -> None:
        calls.error = error

    finish = carrying_settings(lambda: jax.block_until_ready(run()))
    return calls.relay.serve(finish, interrupted)


def raise_if_failed(system: System) -> None:
    """Within `own_exceptions`, raise now what would be raised at its end."""
    if isinstance(system, BlackBox) and system._host.calls.error is not None:
        error, system._host.calls.error = system._host.calls.error, None
        raise error from error.__cause__
