"""Interval arithmetic on NumPy arrays, rounded outward.

An interval holds every value that an operation takes on its arguments, where it is defined. It is
empty, with NaN at both ends, if the operation is defined nowhere. Infinity counts as a value, since
1 / (1 + 1 / 0) is a number to JAX. A lower end is never +∞, nor an upper one -∞.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

_ULP, _LEAST, _LARGEST = (float(getattr(np.finfo(float), name)) for name in ("eps", "tiny", "max"))
LIBRARY_ERROR = 32 * _ULP  # relative, of exp, sin and the like; NumPy's stay within 4 ulp


class Interval(NamedTuple):
    lo: Any
    hi: Any

    @property
    def is_empty(self) -> Any:
        return np.isnan(self.lo)

    @property
    def middle(self) -> Any:
        return np.clip(self.lo / 2 + self.hi / 2, self.lo, self.hi)

    @property
    def magnitude(self) -> Any:
        return np.maximum(-self.lo, self.hi)

    def holds(self, x: Any) -> Any:
        return (self.lo <= x) & (x <= self.hi)

    def at(self, index: Any) -> "Interval":
        return Interval(self.lo[index], self.hi[index])


ENTIRE = Interval(-np.inf, np.inf)


def exactly(x: Any) -> Interval:
    return Interval(np.minimum(x, _LARGEST), np.maximum(x, -_LARGEST))


def outward(lo: Any, hi: Any, error: float = _ULP, underflow: float = _LEAST) -> Interval:
    """Ends that were computed with this relative error, moved to the safe side."""
    lo, hi = np.minimum(lo, _LARGEST), np.maximum(hi, -_LARGEST)
    return Interval(lo - (error * np.abs(lo) + underflow), hi + (error * np.abs(hi) + underflow))


def joined(parts: Iterable[Interval]) -> Interval:
    return Interval(*(np.concatenate(ends) for ends in zip(*parts, strict=True)))


def where(mask: Any, a: Interval, b: Interval) -> Interval:
    return Interval(np.where(mask, a.lo, b.lo), np.where(mask, a.hi, b.hi))


def hull(a: Interval, b: Interval) -> Interval:
    return Interval(np.fmin(a.lo, b.lo), np.fmax(a.hi, b.hi))


def intersection(a: Interval, b: Interval) -> Interval:
    lo, hi = np.maximum(a.lo, b.lo), np.minimum(a.hi, b.hi)
    return where(lo <= hi, Interval(lo, hi), Interval(np.nan, np.nan))


def negative(a: Interval) -> Interval:
    return Interval(-a.hi, -a.lo)


def add(a: Interval, b: Interval) -> Interval:
    return outward(a.lo + b.lo, a.hi + b.hi, underflow=0)  # a subnormal sum is exact


def subtract(a: Interval, b: Interval) -> Interval:
    return add(a, negative(b))


def multiply(a: Interval, b: Interval) -> Interval:
    if np.ndim(a.lo) == 0 and a.lo == a.hi != 0:
        ends = a.lo * b.lo, a.lo * b.hi
        return outward(*ends) if a.lo > 0 else outward(*ends[::-1])
    p, q, r, s = a.lo * b.lo, a.lo * b.hi, a.hi * b.lo, a.hi * b.hi
    # 0 × ∞ is NaN, which fmin passes over. Only 0 × (-∞, ∞) leaves no corner at all.
    product = Interval(np.fmin(np.fmin(p, q), np.fmin(r, s)), np.fmax(np.fmax(p, q), np.fmax(r, s)))
    if np.any(product.is_empty):
        product = where(product.is_empty & ~a.is_empty & ~b.is_empty, Interval(0, 0), product)
    return outward(*product)


def reciprocal(a: Interval) -> Interval:
    """A zero at one end is approached from within."""
    lo, hi = np.where(a.hi == 0, -np.inf, 1 / a.hi), np.where(a.lo == 0, np.inf, 1 / a.lo)
    return where((a.lo < 0) & (a.hi > 0), ENTIRE, outward(lo, hi))


def solutions(product: Interval, factor: Interval, within: Interval) -> Interval:
    """The x `within` for which x · factor = product. They may lie on both sides of a gap."""
    if not np.any(factor.holds(0)):
        return intersection(multiply(reciprocal(factor), product), within)
    sides = [intersection(factor, side) for side in (Interval(-np.inf, 0), Interval(0, np.inf))]
    # An end at zero adds no side, unless the factor is nothing else.
    sides[0] = where(factor.lo == 0, sides[1], sides[0])
    sides[1] = where(factor.hi == 0, sides[0], sides[1])
    found = hull(*(intersection(multiply(reciprocal(side), product), within) for side in sides))
    return where(factor.holds(0) & product.holds(0), within, found)


def absolute(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.lo, -a.hi), 0), a.magnitude)


def maximum(a: Interval, b: Interval) -> Interval:
    return Interval(np.maximum(a.lo, b.lo), np.maximum(a.hi, b.hi))


def minimum(a: Interval, b: Interval) -> Interval:
    return Interval(np.minimum(a.lo, b.lo), np.minimum(a.hi, b.hi))


def monotone(fn: Callable, a: Interval, error: float = LIBRARY_ERROR) -> Interval:
    """For a function that only rises, or only falls, over all of a."""
    first, last = fn(a.lo), fn(a.hi)
    return outward(np.minimum(first, last), np.maximum(first, last), error)


def _not_negative(a: Interval) -> Interval:
    return Interval(np.maximum(a.lo, 0), a.hi)


def power(a: Interval, p: float) -> Interval:
    """For p > 0. Unless that is whole, the power is defined from zero on."""
    if p == 2:
        size = absolute(a)
        return _not_negative(outward(size.lo * size.lo, size.hi * size.hi))
    if p % 2 == 1:
        return monotone(lambda x: np.copysign(np.abs(x) ** p, x), a)
    base = absolute(a) if p % 2 == 0 else intersection(a, Interval(0, np.inf))
    return _not_negative(monotone(lambda x: np.abs(x) ** p, base))


def roots(value: Interval, p: float, within: Interval) -> Interval:
    """The x `within` for which xᵖ is that value."""

    def root(size: Interval) -> Interval:
        # 1 / p is rounded, which moves the root by that error times its logarithm, at most 745.
        size = intersection(size, Interval(0, np.inf))
        return monotone(lambda y: np.abs(y) ** (1 / np.float64(p)), size, 1024 * _ULP)

    positive = intersection(root(value), within)
    if p % 1:
        return positive
    mirrored = negative(root(negative(value) if p % 2 else value))
    return hull(positive, intersection(mirrored, within))


def reaches(a: Interval, phase: float, period: float) -> Any:
    """Whether a may hold an angle (phase + a whole number) × period."""
    turns = add(outward(a.lo / period, a.hi / period, 4 * _ULP), Interval(-phase, -phase))
    return np.ceil(turns.lo) <= turns.hi


def wave(fn: Callable, crest: float, a: Interval) -> Interval:
    """A sine or cosine, whose crest lies at that part of a turn."""
    ends = monotone(fn, a)
    lo = np.where(reaches(a, crest + 0.5, 2 * np.pi), -1, np.maximum(ends.lo, -1))
    return Interval(lo, np.where(reaches(a, crest, 2 * np.pi), 1, np.minimum(ends.hi, 1)))


def matmul(a: Interval, b: Interval) -> Interval:
    """Of stacks of matrices, by midpoints and radii (Rump, 1999). What overflows is entire."""
    (centre_a, radius_a), (centre_b, radius_b) = _ball(a), _ball(b)
    error = (a.lo.shape[-1] + 4) * _ULP  # of a scalar product, summed in any order
    size_a, size_b = np.abs(centre_a), np.abs(centre_b)
    radius = size_a @ (radius_b + error * size_b + _LEAST) + radius_a @ (size_b + radius_b)
    centre, radius = centre_a @ centre_b, radius * (1 + error) + _LEAST
    finite = np.isfinite(centre + radius)
    return where(finite, outward(centre - radius, centre + radius), ENTIRE)


def _ball(a: Interval) -> tuple[np.ndarray, np.ndarray]:
    centre = a.lo / 2 + a.hi / 2
    return centre, np.maximum(a.hi - centre, centre - a.lo) * (1 + 2 * _ULP)
