"""Walking along a branch, in steps as long as its bends and its eigenvalues allow."""

from typing import NamedTuple

import numpy as np

from jaxhisd.diagrams.events import Found, events_between
from jaxhisd.diagrams.sampler import Sample, Sampler

LONGEST = 0.04  # of the diagram's size, or of the distance from its centre if that is more
_FIRST = 1 / 4  # of that
_BEND, _WORST_BEND = 0.12, 0.25  # radians in a step: the aim, and the limit
_GROWTH = 2.0
_CLOSE_LOOK = 1 / 32  # of the longest step: down to here, a doubt about an eigenvalue shortens it


class Step(NamedTuple):
    sample: Sample
    events: list[Found]
    at_bound: bool


def _angle(u: np.ndarray, v: np.ndarray) -> float:
    """Roughly, between a unit vector and any other."""
    return float(np.linalg.norm(u - v / (np.linalg.norm(v) or 1)))


class Walker:
    """`bounds` are those of the weighted parameter."""

    def __init__(self, sampler: Sampler, start: Sample, bounds: tuple[float, float]):
        self._sampler, self._bounds = sampler, bounds
        self.last = start
        self._before: Sample | None = None
        self._length = _FIRST * self._longest

    @property
    def remoteness(self) -> float:
        """In sizes of the diagram."""
        return float(np.linalg.norm(self.last.y[:-1] - self._sampler.centre)) / self._sampler.size

    @property
    def _longest(self) -> float:
        size, slope = self._sampler.size, abs(self.last.tangent[-1])
        return LONGEST * size * max(1, min(self.remoteness, 1 / max(slope, np.finfo(float).eps)))

    @property
    def is_leaving(self) -> bool:
        """Whether the last sample is at an end of the range, and heads out of it."""
        outward = self._bounds[int(self.last.tangent[-1] > 0)]
        return abs(self.last.y[-1] - outward) <= self._shortest * abs(self.last.tangent[-1])

    @property
    def _shortest(self) -> float:
        return self._sampler.exactness ** (1 / 2) * self._sampler.size

    def step(self) -> Step | None:
        """None if no step is short enough."""
        while self._length >= self._shortest:
            if step := self._try():
                self._before, self.last = self.last, step.sample
                return step
            self._length /= 2
        return None

    def _try(self) -> Step | None:
        sampler, last = self._sampler, self.last
        guess, normal = last.y + self._length * last.tangent, last.tangent
        bound = np.clip(guess[-1], *self._bounds)
        if at_bound := bound != guess[-1]:  # the system may be undefined beyond
            way = (bound - last.y[-1]) / last.tangent[-1]
            guess = np.r_[(last.y + way * last.tangent)[:-1], bound]
            normal = np.copysign(1, last.tangent[-1]) * sampler.axis
        end = sampler.corrected(guess, normal, self._length)
        if end is None or not self._bounds[0] <= end[0][-1] <= self._bounds[1]:
            return None
        chord = end[0] - last.y
        bend = max(
            _angle(last.tangent, end[1]), *(2 * _angle(t, chord) for t in (last.tangent, end[1]))
        )
        if not bend <= _WORST_BEND:
            return None
        sample = sampler.judged(*end, last)
        if not sample.passed or not at_bound and self._is_doubtful(sample):
            return None
        if (events := events_between(sampler, last, sample)) is None:
            return None
        self._length = min(self._length * _BEND / max(bend, _BEND / _GROWTH), self._longest)
        return Step(sample, events, bool(at_bound))

    def _is_doubtful(self, sample: Sample) -> bool:
        """Whether the step has landed on an event, or may have passed two that cancel."""
        last, before = self.last, self._before
        if self._length <= _CLOSE_LOOK * self._longest:
            return False
        if sample.record.nullity > last.record.nullity:
            return True
        if before is None or last.record.nullity:
            return False
        count = min(len(one.values) for one in (before, last, sample))
        old, now, new = (np.sort(one.values.real)[:count] for one in (before, last, sample))
        ratio = np.linalg.norm(sample.y - last.y) / np.linalg.norm(last.y - before.y)
        expected = now + ratio * (now - old)
        return bool(np.any((expected * now < 0) & (new * now > 0)))
