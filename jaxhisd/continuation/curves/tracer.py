"""Walking along the curve of an event."""

import functools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning, lu_factor, lu_solve

from jaxhisd.continuation import arclength
from jaxhisd.continuation.arclength import LONGEST
from jaxhisd.continuation.corrector import Varying
from jaxhisd.continuation.curves import conditions
from jaxhisd.continuation.curves.conditions import Derivatives, Linearised
from jaxhisd.continuation.jacobian import Jacobian
from jaxhisd.continuation.margins import Margins
from jaxhisd.problem.problem import Problem

TAKENS = "bogdanov-takens"
_STEPS = 10
_SLOW = 0.5  # a step that shrinks by less than this has reached the noise
_FINEST = 1e-2  # of the size: the least length that a difference is fitted to
_PRECISE = 1e-10  # of a step
_INVERSE_ITERATIONS, _OFF = 3, 1e-10  # and how far their shift lies beside the eigenvalue
_ON_CHORD = 0.1  # of a step: a curve that passes this near its start has closed
_FAR = 1e5  # sizes


class Point(NamedTuple):
    y: np.ndarray
    tangent: np.ndarray
    here: Linearised


class Step(NamedTuple):
    y: np.ndarray
    event: str = ""


class CurveTracer:
    """From z = (x, q₁, q₂) in the units of a measured problem. `corners` are those of q."""

    def __init__(
        self,
        problem: Problem,
        varying: Varying,
        z: np.ndarray,
        corners: np.ndarray,
        kind: str,
        multiplicity: int,
        frequency: float,
    ):
        self._problem, self._size, count = problem, float(varying.size), len(z) - 2
        self._exactness = max(
            float(problem.scales.relative_noise), float(np.finfo(problem.dtype).eps)
        )
        self._margins = Margins.of(self._exactness, self._size)
        length = np.clip(float(problem.scales.length), _FINEST * self._size, self._size)
        jacobian = Jacobian(problem, varying, most_rows=1)
        rate = frequency or float(np.abs(jacobian(z[None])[1]).max()) or 1.0
        derivatives = Derivatives(jacobian, rate, self._exactness ** (1 / 3) * length)
        matrix = derivatives.first(z)[1][:, :count]
        self.kind, self._bounds, own = kind, corners, np.zeros(0)
        self._equations: conditions.Fold
        if kind == "hopf":
            modes = (np.hstack([v.real, v.imag]).T for v in _null_vectors(matrix, 1j, 1))
            borders = map(conditions.dominant, modes)
            self._equations = conditions.Hopf(derivatives, *borders, self._size)  # type: ignore
            self._bounds, own = np.hstack([[[0], [np.inf]], corners]), np.array([self._size])
        else:
            make = conditions.Fold if kind == "fold" else conditions.BranchPoint
            self._equations = make(derivatives, *_null_vectors(matrix, 0, multiplicity))
            own = np.zeros(self._equations.unknowns)
        self._guess = np.r_[z[:count], own, z[count:]]

    def start(self) -> Point | None:
        """None if there is no such event beside z."""
        along_second = np.eye(len(self._guess))[-1]
        return self._corrected(self._guess, along_second, self._margins.bracket)

    def is_imperfect(self, point: Point) -> bool:
        """Whether a branch point comes apart along the curve."""
        own = point.tangent[self._problem.layout.size : -2]
        return self.kind == "branch" and bool(np.abs(own).max() > self._exactness ** (1 / 2))

    def _corrected(self, guess: np.ndarray, normal: np.ndarray, longest: float) -> Point | None:
        y, before, last_row = guess, np.inf, np.eye(len(guess))[-1]
        for _ in range(_STEPS):
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", LinAlgWarning)
                try:
                    here = self._equations(y)
                    right = np.column_stack([np.r_[-here.residual, normal @ (guess - y)], last_row])
                    step, tangent = np.linalg.solve(np.vstack([here.matrix, normal]), right).T
                except np.linalg.LinAlgError:
                    return None
            y, length = y + step, float(np.linalg.norm(step))
            if not length <= longest + self._margins.near:
                return None
            noise = _SLOW * before < length <= self._margins.near
            if length <= self._margins.resting * self._size or noise:
                y = np.where(np.abs(normal) == 1, guess, y)  # a bound is met exactly
                return Point(y, tangent / np.linalg.norm(tangent), here)
            before = length
        return None

    def _remoteness(self, point: Point) -> float:
        return float(np.linalg.norm(point.y[:-2] - self._guess[:-2])) / self._size

    def _longest(self, point: Point) -> float:
        slope = max(np.abs(point.tangent[-2:]).max(), 1 / max(self._remoteness(point), 1))
        return LONGEST * self._size / slope

    def walk(self, start: Point) -> Iterator[Step | str]:
        """The steps along the start's tangent, and then the word for why they end."""
        last, length = start, self._longest(start) / 4
        self._equations.recentre(start.here, start.tangent)
        for count in range(arclength.MOST_STEPS):
            if ending := self._ending(last):
                yield ending
                return
            while not (taken := arclength.stepped(self._corrected, last, length, self._bounds)):
                if (length := length / 2) < self._margins.step:
                    yield "lost"
                    return
            new = taken[0]
            if self.is_imperfect(new):
                yield "lost"
                return
            if closed := count > 2 and self._passes(last, new, start):
                new = self._corrected(new.y - self._gap(new.y, start.y), new.tangent, length) or new
            yield from self._events(last, new)
            at_takens = self.kind == "hopf" and new.y[-3] == 0
            yield Step(new.y, TAKENS if at_takens else "")
            if closed:
                yield "closed"
                return
            self._equations.recentre(new.here, new.tangent)
            last, length = new, min(taken[1], self._longest(new))
        yield "unfinished"

    def _ending(self, last: Point) -> str:
        if self.kind == "hopf" and last.y[-3] == 0:
            return TAKENS
        if arclength.is_leaving(last, self._bounds[:, -2:], self._margins.step):
            return "range"
        return "infinity" if self._remoteness(last) > _FAR else ""

    def _events(self, a: Point, b: Point) -> list[Step]:
        found = []
        for kind, value in a.here.tests.items():
            if value * b.here.tests[kind] < 0:
                test = functools.partial(_test, kind)
                found.append(
                    Step(arclength.zero_between(self._corrected, a, b, test, _PRECISE).y, kind)
                )
        return sorted(found, key=lambda step: np.linalg.norm(step.y - a.y))

    def _gap(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The shortest a - b, on a torus too."""
        problem, count = self._problem, self._problem.layout.size
        gap = problem.system.space.gap(
            problem.layout, *(problem.to_user(y[:count]) for y in (a, b))
        )
        return np.r_[problem.from_user(gap), (a - b)[count:]]

    def _passes(self, a: Point, b: Point, start: Point) -> bool:
        chord, way = b.y - a.y, self._gap(start.y, a.y)
        part = way @ chord / (chord @ chord)
        near = np.linalg.norm(way - part * chord) <= _ON_CHORD * np.linalg.norm(chord)
        return bool(0 < part <= 1 and near and chord @ start.tangent > 0)


def _test(kind: str, point: Point) -> float:
    return point.here.tests[kind]


def _null_vectors(matrix: np.ndarray, value: complex, count: int) -> list[np.ndarray]:
    """The right and the left ones for this eigenvalue, by inverse iteration."""
    factor = lu_factor(matrix - (value + _OFF) * np.eye(len(matrix)))
    both = [np.random.default_rng(0).normal(size=(len(matrix), count))] * 2
    for _ in range(_INVERSE_ITERATIONS):
        both = [np.linalg.qr(lu_solve(factor, v, side))[0] for side, v in enumerate(both)]
    return both
