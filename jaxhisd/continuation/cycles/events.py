"""Locating and naming what happens between two orbits of a branch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxhisd.continuation.arclength import (
    distance,
    interpolated,
    narrowed,
    secant_root,
    zero_between,
)
from jaxhisd.continuation.cycles.collocation import Collocation, Solution

FOLD, BRANCH, DOUBLING, TORUS = "cycle fold", "cycle branch", "period doubling", "torus"
_PRECISE, _BRACKET = 1e-10, 1e-3  # of a step; the second is that around a branch point
_TOGETHER = 1e-3  # of the change in a step: multipliers this near the circle cross at once
_REAL = 1e-4  # a smaller imaginary part, or logarithm of a modulus, counts as none
_RANGE = 100  # of the logarithm of a test


class Found(NamedTuple):
    kind: str
    solution: Solution
    modes: range  # the places of the multipliers that cross, by falling modulus


def is_tangled(a: Solution, b: Solution) -> bool:
    """Whether more has happened between them than one test each can account for."""
    if a.nullity != b.nullity:
        return False
    reals = sum(_determinant(a, a, level)[0] != _determinant(b, a, level)[0] for level in (1, -1))
    spirals = [np.sum(one.multipliers[: one.index].imag != 0) for one in (a, b)]
    return abs(a.index - b.index) > (reals or 2) or bool(reals and spirals[0] != spirals[1])


def events_between(curve: Collocation, a: Solution, b: Solution) -> list[Found]:
    """In their order."""
    branches, found = a.determinant[0] != b.determinant[0], list[Found]()
    if a.nullity == b.nullity:
        found += _at(curve, a, b, 1, BRANCH if branches else FOLD)
        found += _at(curve, a, b, -1, DOUBLING)
        if not found and a.index != b.index:
            found.append(_in_pairs(curve, a, b))
    if branches and not any(event.kind == BRANCH for event in found):
        found.append(_branch_point(curve, a, b))
    return sorted(found, key=lambda event: distance(a, event.solution))


def _moving(one: Solution, neutral: int) -> np.ndarray:
    """All but the multipliers that stay on the unit circle."""
    return one.multipliers[np.sort(np.argsort(np.abs(one.exponents))[neutral:])]


def _determinant(one: Solution, like: Solution, level: int) -> tuple[float, float]:
    """Sign and logarithm of the product of μ - level, less as many as `like` has neutral."""
    factors = _moving(one, like.nullity) - level
    with np.errstate(divide="ignore"):
        return np.prod(np.sign(factors[factors.imag == 0].real)), np.log(np.abs(factors)).sum()


def _at(curve: Collocation, a: Solution, b: Solution, level: int, kind: str) -> list[Found]:
    """Where a real multiplier passes 1 or -1. It may pass both in a step, and keep the index."""
    if _determinant(a, a, level)[0] == _determinant(b, a, level)[0]:
        return []
    test = _relative(lambda one: _determinant(one, a, level), a)
    if kind == BRANCH:
        found = _interpolated(curve, a, b, test)
    else:
        found = zero_between(curve.corrected, a, b, test, _PRECISE)
    return [_crossing(kind, found, level)]


def _relative(slogdet: Callable, a: Solution) -> Callable[[Solution], float]:
    """A determinant over its size at a."""

    def test(one: Solution) -> float:
        sign, size = slogdet(one)
        return float(sign * np.exp(np.clip(size - slogdet(a)[1], -_RANGE, _RANGE)))

    return test


def _crossing(kind: str, found: Solution, level: int) -> Found:
    others = np.delete(found.exponents, np.argmin(np.abs(found.multipliers - level)))
    index = int(np.sum(others > _REAL))
    return Found(kind, found, range(index, index + 1))


def _in_pairs(curve: Collocation, a: Solution, b: Solution) -> Found:
    """A complex pair crosses, or two real multipliers that a symmetry keeps equal."""
    low, high = sorted((a.index, b.index))

    def exponents(one: Solution) -> np.ndarray:
        return np.log(np.abs(_moving(one, a.nullity)[low:high]) + np.finfo(float).tiny)

    found = zero_between(curve.corrected, a, b, lambda one: exponents(one)[0], _PRECISE)
    slight = _TOGETHER * abs(exponents(a)[0] - exponents(b)[0])
    count = 1 + int(np.sum(np.abs(exponents(found)[1:]) <= slight))
    value = _moving(found, a.nullity)[low]
    if abs(value.imag) > _REAL:
        kind = TORUS
    elif value.real < 0:
        kind = DOUBLING
    else:
        kind = FOLD if count == 1 else BRANCH
    return Found(kind, found, range(low, low + count))


def _interpolated(curve: Collocation, a: Solution, b: Solution, test: Callable) -> Solution:
    a, b = narrowed(curve.corrected, a, b, test, _BRACKET * distance(a, b))
    return curve.judged(interpolated(a, b, secant_root(a, b, test)), a.tangent)


def _branch_point(curve: Collocation, a: Solution, b: Solution) -> Found:
    """Where no multiplier crosses: at the tip of a pitchfork, or among neutral orbits."""
    test = _relative(lambda one: one.determinant, a)
    return _crossing(BRANCH, _interpolated(curve, a, b, test), 1)
