"""A deadline that compiled loops can see."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.problem.evaluation.callbacks import call_in_place

_EPOCH = time.monotonic()  # keeps the seconds small enough for single precision


class OutOfTime(Exception):
    """The deadline has cut a verdict short. Like Ctrl-C, this ends the run without it."""


def now() -> float:
    return time.monotonic() - _EPOCH


def is_past(deadline: Any, count: Array) -> Array | bool:
    """`count` is any number that changes in the loop, so that the clock is read at each turn."""
    if deadline is None:
        return False
    if xp.eager:
        return has_passed(deadline, count)
    return call_in_place(has_passed, jax.ShapeDtypeStruct((), bool), deadline, count)


def has_time(deadline: Any, count: Array) -> Array | bool:
    return deadline is None or xp.logical_not(is_past(deadline, count))


def has_passed(deadline: np.ndarray, _: Any = None) -> bool:
    """On the host."""
    return bool(now() > deadline)


def with_clock(fn: Callable) -> Callable:
    """For a host function whose last input says whether time is left. It then takes a deadline."""
    return lambda *inputs: fn(*inputs[:-1], lambda: not has_passed(inputs[-1]))
