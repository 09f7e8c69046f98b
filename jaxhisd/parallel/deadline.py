"""A deadline that compiled loops can see."""

import time
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.problem.evaluation.callbacks import call_in_place

_EPOCH = time.monotonic()  # keeps the seconds small enough for single precision


def now() -> float:
    return time.monotonic() - _EPOCH


def is_past(deadline: Any, count: Array) -> Array | bool:
    """`count` is any number that changes in the loop, so that the clock is read at each turn."""
    if deadline is None:
        return False
    if xp.eager:
        return _is_past(deadline, count)
    return call_in_place(_is_past, jax.ShapeDtypeStruct((), bool), deadline, count)


def _is_past(deadline: np.ndarray, _: Any) -> bool:
    return bool(now() > deadline)
