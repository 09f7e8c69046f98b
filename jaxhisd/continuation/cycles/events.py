"""Locating and naming what happens between two orbits of a branch."""

from collections.abc import Callable

import numpy as np

from jaxhisd.continuation.arclength import (
    distance,
    interpolated,
    narrowed,
    secant_root,
    zero_between,
)
from jaxhisd.continuation.cycles.collocation import Collocation, Solution

FOLD, BRANCH, DOUBLING, TORUS = KINDS = "cycle fold", "cycle branch", "period doubling", "torus"
_PRECISE, _BRACKET = 1e-8, 1e-3  # of a step; the second is that around a branch point
_TOGETHER = 1e-3  # of the change in a step: multipliers this near the circle cross at once
_REAL = 1e-4


def event_between(
    curve: Collocation, a: Solution, b: Solution
) -> tuple[str, Solution, range] | None:
    """Its kind, its orbit, and the places of the multipliers that cross. One is found at most."""
    branches = a.determinant[0] != b.determinant[0]
    low, high = sorted((a.index, b.index))
    if low == high or a.nullity != b.nullity:
        return _branch_point(curve, a, b) if branches else None

    def moving(one: Solution) -> np.ndarray:
        """The places of all but the multipliers that stay on the circle."""
        return np.sort(np.argsort(np.abs(one.exponents))[a.nullity :])

    def test(one: Solution) -> float:
        return float(np.clip(one.exponents[moving(one)[low]], -1e3, 1e3))

    if branches:
        found = _interpolated(curve, a, b, test)
    else:
        found = zero_between(curve.corrected, a, b, test, _PRECISE)
    places = moving(found)[low:high]
    count = np.sum(np.abs(found.exponents[places[1:]]) <= _TOGETHER * abs(test(a) - test(b))) + 1
    value, modes = found.multipliers[places[0]], range(low, low + count)
    if abs(value.imag) > _REAL:
        return TORUS, found, modes
    if value.real < 0:
        return DOUBLING, found, modes
    return BRANCH if branches or count > 1 else FOLD, found, modes


def _interpolated(curve: Collocation, a: Solution, b: Solution, test: Callable) -> Solution:
    a, b = narrowed(curve.corrected, a, b, test, _BRACKET * distance(a, b))
    return curve.judged(interpolated(a, b, secant_root(a, b, test)), a.tangent)


def _branch_point(curve: Collocation, a: Solution, b: Solution) -> tuple[str, Solution, range]:
    """Where no multiplier crosses: at the tip of a pitchfork, or among neutral orbits."""

    def test(one: Solution) -> float:
        sign, size = one.determinant
        return sign * np.exp(np.clip(size - a.determinant[1], -100, 100))

    found = _interpolated(curve, a, b, test)
    index = int(np.sum(np.delete(found.exponents, np.argmin(np.abs(found.exponents))) > _REAL))
    return BRANCH, found, range(index, index + 1)
