"""Walking along a branch, in steps as long as its bends and its eigenvalues allow."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from jaxhisd.continuation.events import Found, events_between
from jaxhisd.continuation.sampler import Sample, Sampler
from jaxhisd.problem.black_box.budget import over_budget
from jaxhisd.search.status import Status

LONGEST = 0.04  # of the diagram's size, or of the distance from its centre if that is more
_FIRST = 1 / 4  # of that
_BEND, _WORST_BEND = 0.12, 0.25  # radians in a step: the aim, and the limit
_GROWTH = 2.0
_CLOSE_LOOK = 1 / 32  # of the longest step: down to here, a doubt about an eigenvalue shortens it
_FAR = 1e5  # sizes of the diagram
_MOST_STEPS = 10_000  # to one side of a branch, which may spiral for ever
_EDGES = Status.UNDEFINED, Status.NAN_GRADIENT, Status.POLE, Status.CUSP


class Step(NamedTuple):
    sample: Sample
    events: list[Found]


def walk(
    sampler: Sampler, start: Sample, bounds: tuple[float, float]
) -> Generator[Step | str, None, None]:
    """The steps along the start's tangent, and then the word for why they end."""
    walker = Walker(sampler, start, bounds)
    for _ in range(_MOST_STEPS):
        if walker.is_leaving or walker.escapes:
            ending = "range" if walker.is_leaving else "infinity"
            break
        if (step := walker.step()) is None:
            ending = walker.why_stuck()
            break
        yield step
    else:
        ending = "unfinished"
    if ending == "range" and (last := walker.on_bound()):
        yield Step(last, [])
    yield ending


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
    def _remoteness(self) -> float:
        """In sizes of the diagram."""
        return float(np.linalg.norm(self.last.y[:-1] - self._sampler.centre)) / self._sampler.size

    @property
    def _longest(self) -> float:
        size, slope = self._sampler.size, abs(self.last.tangent[-1])
        return LONGEST * size * max(1, min(self._remoteness, 1 / max(slope, np.finfo(float).eps)))

    @property
    def is_leaving(self) -> bool:
        """Whether the last sample is at an end of the range, and heads out of it."""
        outward = self._bounds[int(self.last.tangent[-1] > 0)]
        return abs(self.last.y[-1] - outward) <= self._shortest * abs(self.last.tangent[-1])

    @property
    def escapes(self) -> bool:
        """A branch that grows as a logarithm never gets far, but its p comes to rest."""
        if self._before is None:
            return False
        sampler, last = self._sampler, self.last
        slopes = abs(self._before.tangent[-1]), abs(last.tangent[-1])
        resting = max(slopes) < sampler.margins.resting
        outward = (last.y[:-1] - sampler.centre) @ last.tangent[:-1] > 0
        return self._remoteness > _FAR or bool(resting and outward and self._remoteness > 1)

    @property
    def _shortest(self) -> float:
        return self._sampler.margins.step

    @property
    def _nearest_bound(self) -> float:
        return min(self._bounds, key=lambda bound: abs(self.last.y[-1] - bound))

    def on_bound(self) -> Sample | None:
        """The sample right at the end of the range, where a step has stopped just short of it."""
        sampler, last, bound = self._sampler, self.last, self._nearest_bound
        if last.y[-1] == bound:
            return None
        sample = sampler.take(np.r_[last.y[:-1], bound], sampler.axis, sampler.margins.near, last)
        return sample if sample and sample.record.index == last.record.index else None

    def why_stuck(self) -> str:
        sampler, gap = self._sampler, abs(self.last.y[-1] - self._nearest_bound)
        if over_budget(sampler.problem.system):
            return "unfinished"
        if sampler.failure in _EDGES:
            return "edge"
        return "range" if gap <= sampler.margins.near else "lost"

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
        return Step(sample, events)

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
