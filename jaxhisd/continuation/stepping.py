"""Walking along a branch, in steps as long as its bends and its eigenvalues allow."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from jaxhisd.continuation import arclength
from jaxhisd.continuation.arclength import LONGEST, WORST_BEND
from jaxhisd.continuation.corners import beyond_corner, events_at_corner
from jaxhisd.continuation.events import Found, events_between
from jaxhisd.continuation.interior import hides_something
from jaxhisd.continuation.sampler import Sample, Sampler
from jaxhisd.problem.black_box.budget import over_budget
from jaxhisd.search.status import Status

_FIRST = 1 / 4  # of the longest step
_CLOSE_LOOK = 1 / 32  # of that: down to here, a doubt about an eigenvalue shortens it
_CLOSEST_LOOK = 1 / 1024  # the same for what has been seen between two samples
_DEAR_STRIDE, _DEAR_BEND = 3, 2  # times further in x, and in angle, where a sample is dear
_DIP = 1 / 4  # of its modulus: an eigenvalue that heads below this may be about to pass zero
_FAR = 1e5  # sizes of the diagram
_SLOWING = 0.99  # of the slope in p, in one step: a steep line does not escape
_EDGES = Status.UNDEFINED, Status.NAN_GRADIENT, Status.POLE, Status.CUSP


class Step(NamedTuple):
    sample: Sample
    events: list[Found]


class Course(NamedTuple):
    """Values of the weighted parameter."""

    bounds: np.ndarray  # the two ends of the range, as a column
    critical: np.ndarray = np.empty(0)  # of events that a proof has seen; a step passes one at most


def walk(sampler: Sampler, start: Sample, course: Course) -> Generator[Step | str, None, None]:
    """The steps along the start's tangent, and then the word for why they end."""
    walker = Walker(sampler, start, course)
    for _ in range(arclength.MOST_STEPS):
        if walker.is_leaving or walker.escapes:
            ending = "range" if walker.is_leaving else "infinity"
            break
        if (step := walker.step()) is None:
            ending = walker.why_stuck()
            if ending in ("range", "unfinished") or (step := walker.round_corner()) is None:
                break
        yield step
    else:
        ending = "unfinished"
    if ending == "range" and (last := walker.on_bound()):
        yield Step(last, [])
    yield ending


class Walker:
    def __init__(self, sampler: Sampler, start: Sample, course: Course):
        self._sampler, (self._bounds, self._critical) = sampler, course
        self._dear = not sampler.is_small
        self.last = start
        self._before: Sample | None = None
        self._length = _FIRST * self._longest

    @property
    def _remoteness(self) -> float:
        """In sizes of the diagram."""
        return float(np.linalg.norm(self.last.y[:-1] - self._sampler.centre)) / self._sampler.size

    @property
    def _longest(self) -> float:
        """In x it grows with the distance from the centre, and in p it does not."""
        stride = max(1, self._remoteness) * (_DEAR_STRIDE if self._dear else 1)
        slope = max(abs(self.last.tangent[-1]), np.finfo(float).eps)
        return LONGEST * self._sampler.size * min(stride, 1 / slope)

    @property
    def is_leaving(self) -> bool:
        """Whether the last sample is at an end of the range, and heads out of it."""
        return arclength.is_leaving(self.last, self._bounds, self._shortest)

    @property
    def escapes(self) -> bool:
        """A branch that grows as a logarithm never gets far, but its p comes to rest."""
        if self._before is None:
            return False
        sampler, last = self._sampler, self.last
        slopes = abs(self._before.tangent[-1]), abs(last.tangent[-1])
        resting = max(slopes) < sampler.margins.resting
        outward = (last.y[:-1] - sampler.centre) @ last.tangent[:-1] > 0
        slowing = slopes[1] < _SLOWING * slopes[0] and slopes[1] * self._remoteness < 1 / _FAR**0.5
        far = self._remoteness > _FAR and slowing
        return bool(outward and (far or resting and self._remoteness > 1))

    @property
    def _shortest(self) -> float:
        return self._sampler.margins.step

    @property
    def _nearest_bound(self) -> float:
        return min(self._bounds[:, 0], key=lambda bound: abs(self.last.y[-1] - bound))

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

    def round_corner(self) -> Step | None:
        last, sample = self.last, beyond_corner(self._sampler, self.last)
        if sample is None or not arclength.is_within(sample.y, self._bounds):
            return None
        self._before, self.last = None, sample
        self._length = _FIRST * self._longest
        return Step(sample, events_at_corner(self._sampler, last, sample))

    def _try(self) -> Step | None:
        sampler, last = self._sampler, self.last
        guess, normal = arclength.predicted(last, self._length, self._bounds)
        end = sampler.corrected(guess, normal, self._length)
        if end is None or not arclength.is_within(end[0], self._bounds):
            return None
        worst = WORST_BEND * (_DEAR_BEND if self._dear else 1)
        if not (bend := arclength.bend_to(last, *end)) <= worst or self._skips(end[0]):
            return None
        sample, at_bound = sampler.judged(*end, last), normal is not last.tangent
        if not sample.passed or not at_bound and self._is_doubtful(sample):
            return None
        if self._length > _CLOSEST_LOOK * self._longest and hides_something(sampler, last, sample):
            return None
        if (events := events_between(sampler, last, sample)) is None:
            return None
        self._length = min(arclength.next_length(self._length, bend, worst / 2), self._longest)
        return Step(sample, events)

    def _skips(self, y: np.ndarray) -> bool:
        passed = (self._critical - self.last.y[-1]) * (self._critical - y[-1]) < 0
        return passed.sum() > 1 and self._length > self._sampler.margins.near

    def _is_doubtful(self, sample: Sample) -> bool:
        """Whether the step has landed on an event, or may have passed two that cancel."""
        last, before = self.last, self._before
        if self._length <= _CLOSE_LOOK * self._longest:
            return False
        if sample.is_singular and not last.is_singular:
            return True
        if arclength.may_turn_twice(last, sample, self._sampler.margins.turning):
            return True
        if before is None or last.is_singular:
            return False
        ratio = arclength.distance(last, sample) / arclength.distance(before, last)

        def trend(*three: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            count = min(map(len, three))
            old, now, new = (np.sort(one)[:count] for one in three)
            return now, now + ratio * (now - old), new

        samples = before, last, sample
        now, expected, new = trend(*(one.rates(last.record.nullity) for one in samples))
        # One that still falls has not returned. At a turn of p, one may only touch zero.
        rising = (new - now + (new - expected) * ratio / (1 + ratio)) * now > 0
        turns = last.tangent[-1] * sample.tangent[-1] < 0
        if not turns and np.any((expected * now < 0) & (new * now > 0) & rising):
            return True
        # A lightly damped pair passes close to zero at a resonance, and keeps its real part.
        now, expected, _ = trend(*(np.abs(one.values[one.values.imag != 0]) for one in samples))
        same_index = sample.record.index == last.record.index
        return same_index and bool(np.any(expected[:1] < _DIP * now[:1]))
