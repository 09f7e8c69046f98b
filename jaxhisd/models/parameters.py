"""Checks of the numbers that a model is made from."""

import math
from typing import Any


def finite(value: Any, name: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be one plain real number, not {value!r}.") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}.")
    return number


def positive(value: Any, name: str) -> float:
    number = finite(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}.")
    return number
