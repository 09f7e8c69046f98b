"""The geometry of a pseudo-arclength step, for a curve of whatever kind.

`bounds` has two rows, with the lower and the upper limits of the last few entries of y.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np

LONGEST = 0.04  # step, as a part of the diagram's size
WORST_BEND = 0.25  # radians in a step
MOST_STEPS = 10_000  # to one side of a branch, which may spiral for ever
_GROWTH = 2.0
_SAG = 0.1  # of a chord: a curve lies closer to it than this
_FIRST_MARGIN, _LEAST_MARGIN = 1 / 8, 1 / 256  # of a bracket, to either side of its estimate
_MOST_ROUNDS = 24
_ALIGNED = 0.9  # the cosine between two tangents, below which they belong to different branches


class Point(Protocol):
    @property
    def y(self) -> np.ndarray: ...

    @property
    def tangent(self) -> np.ndarray: ...  # of length 1


P = TypeVar("P", bound=Point)
# From a guess, a normal and a longest Newton step, to where the curve cuts that plane.
Corrector = Callable[[np.ndarray, np.ndarray, float], P | None]


def predicted(last: Point, length: float, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A guess and the normal of its plane. It stops at a bound, since F may end there."""
    first = len(last.y) - bounds.shape[1]
    ahead, rooms = _rooms(last, bounds)
    if rooms.min() >= length:
        return last.y + length * last.tangent, last.tangent
    i = int(rooms.argmin())
    guess, normal = last.y + rooms[i] * last.tangent, np.zeros_like(last.y)
    guess[first + i], normal[first + i] = ahead[i], np.sign(last.tangent[first + i])
    return guess, normal


def _rooms(last: Point, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds that the tangent heads for, and the way to each."""
    y, slopes = last.y[-bounds.shape[1] :], last.tangent[-bounds.shape[1] :]
    ahead = np.where(slopes > 0, bounds[1], bounds[0])
    return ahead, np.divide(ahead - y, slopes, out=np.full(len(y), np.inf), where=slopes != 0)


def is_leaving(last: Point, bounds: np.ndarray, shortest: float) -> bool:
    return bool(_rooms(last, bounds)[1].min() <= shortest)


def is_within(y: np.ndarray, bounds: np.ndarray) -> bool:
    tail = y[-bounds.shape[1] :]
    return bool(np.all((bounds[0] <= tail) & (tail <= bounds[1])))


def angle(u: np.ndarray, v: np.ndarray) -> float:
    """Roughly, between a unit vector and any other."""
    return float(np.linalg.norm(u - v / (np.linalg.norm(v) or 1)))


def bend_to(last: Point, y: np.ndarray, tangent: np.ndarray) -> float:
    """The chord counts too, since a jump to another branch may leave the tangent as it was."""
    chord = y - last.y
    return max(
        angle(last.tangent, tangent), *(2 * angle(t, chord) for t in (last.tangent, tangent))
    )


def may_turn_twice(a: Point, b: Point, least_slope: float) -> bool:
    """Whether p has advanced much less than both slopes promise, as it does across two folds."""
    slopes = a.tangent[-1], b.tangent[-1]
    slope, advance = min(slopes, key=abs), (b.y[-1] - a.y[-1]) / (distance(a, b) or 1)
    return bool(slopes[0] * slopes[1] > 0 and abs(slope) > least_slope and advance / slope < 1 / 2)


def next_length(length: float, bend: float, aim: float = WORST_BEND / 2) -> float:
    return length * aim / max(bend, aim / _GROWTH)


def stepped(
    correct: Corrector[P], last: P, length: float, bounds: np.ndarray
) -> tuple[P, float] | None:
    """The next point, and the length for the step after it. None if this one is too long."""
    point = correct(*predicted(last, length, bounds), length)
    if point is None or not is_within(point.y, bounds):
        return None
    bend = bend_to(last, point.y, point.tangent)
    return (point, next_length(length, bend)) if bend <= WORST_BEND else None


def distance(a: Point, b: Point) -> float:
    return float(np.linalg.norm(b.y - a.y))


def is_beside(places: np.ndarray, line: np.ndarray, error: float) -> np.ndarray:
    """Whether each place is as near to a chord of the polyline as the curve itself may be."""
    beside = np.zeros(len(places), bool)
    for a, chord in zip(line[:-1], np.diff(line, axis=0), strict=True):
        length, ways = np.linalg.norm(chord) + error, places[~beside] - a
        parts = np.clip(ways @ chord / (length**2 or 1), 0, 1)
        beside[~beside] = np.linalg.norm(ways - parts[:, None] * chord, axis=1) <= _SAG * length
    return beside


def interpolated(a: Point, b: Point, part: Any) -> np.ndarray:
    """Hermite's cubic, at one part of the way or at a column of them."""
    chord = b.y - a.y
    first, last = (np.linalg.norm(chord) * end.tangent - chord for end in (a, b))
    return a.y + part * chord + part * (1 - part) * ((1 - part) * first - part * last)


def secant_root(a: P, b: P, test: Callable[[P], float]) -> float:
    first, last = test(a), test(b)
    return first / (first - last) if np.isfinite(first - last) and first != last else 0.5


def narrowed(
    correct: Corrector[P], a: P, b: P, test: Callable[[P], float], goal: float
) -> tuple[P, P]:
    """Points close to both sides of the test's zero.

    None is taken at the zero, since at a branch point Newton's method cannot choose a branch.
    """
    margin = _FIRST_MARGIN
    for _ in range(_MOST_ROUNDS):
        if (width := distance(a, b)) <= goal:
            break
        first, last, root = a, b, secant_root(a, b, test)
        reach, normal = max(margin, goal / width / 4), (b.y - a.y) / width
        parts = [part for part in (root - reach, root + reach) if 0 < part < 1]
        for part in parts:
            point = correct(interpolated(first, last, part), normal, width)
            if point is None or point.tangent @ normal < _ALIGNED:
                return a, b
            if (test(point) < 0) != (test(a) < 0):
                b = point
                break
            a = point
        # The estimate errs by the square of the bracket, so one that held earns more trust.
        held = distance(a, b) <= 3 * reach * width
        margin = max(margin / 4, _LEAST_MARGIN) if held else min(4 * margin, 1 / 4)
    return a, b


def zero_between(correct: Corrector[P], a: P, b: P, test: Callable[[P], float], tol: float) -> P:
    """A regular point at which the test changes its sign, to within `tol` of the step."""
    from scipy.optimize import brentq

    width, points = distance(a, b), {0.0: a, 1.0: b}

    def value(part: float) -> float:
        if part not in points:
            point = correct(interpolated(a, b, part), (b.y - a.y) / width, width)
            if point is None:  # right at a singular point
                return 0.0
            points[part] = point
        return test(points[part])

    root = brentq(value, 0, 1, xtol=tol, disp=False)
    return points[min(points, key=lambda part: abs(part - root))]
