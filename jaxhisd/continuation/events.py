"""Locating and naming what happens between two samples of a branch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxhisd.continuation.sampler import Sample, Sampler

Kind = Literal["fold", "branch", "hopf"]
Test = Callable[[Sample], float]

_FIRST_MARGIN, _LEAST_MARGIN = 1 / 8, 1 / 256  # of a bracket, to either side of its estimate
_MOST_ROUNDS = 24
_ALIGNED = 0.9  # the cosine between two tangents, below which they belong to different branches
_TOGETHER = 4  # final brackets: eigenvalues that cross within this many do so at once
_VANISHED = 1 / 16  # an eigenvalue at a tip, over its sum on the prongs; the others give about 1/2


@dataclass(eq=False)
class Found:
    """An event. `modes` are the places, in the sorted spectrum, of the eigenvalues that vanish."""

    kind: Kind
    sample: Sample
    modes: range
    crossing: bool  # whether they change sign; else the branch only turns back on meeting another
    frequency: float = 0.0


def interpolated(a: Sample, b: Sample, part: float) -> np.ndarray:
    """Hermite's cubic."""
    chord = b.y - a.y
    first, last = (np.linalg.norm(chord) * end.tangent - chord for end in (a, b))
    return a.y + part * chord + part * (1 - part) * ((1 - part) * first - part * last)


def _root(a: Sample, b: Sample, test: Test) -> float:
    first, last = test(a), test(b)
    return first / (first - last) if np.isfinite(first - last) and first != last else 0.5


def _width(a: Sample, b: Sample) -> float:
    return float(np.linalg.norm(b.y - a.y))


def _narrowed(sampler: Sampler, a: Sample, b: Sample, test: Test) -> tuple[Sample, Sample]:
    """Samples close to both sides of the test's zero.

    None is taken at the zero, since at a branch point Newton's method cannot choose a branch.
    """
    goal, margin = sampler.margins.near, _FIRST_MARGIN
    for _ in range(_MOST_ROUNDS):
        if (width := _width(a, b)) <= goal:
            break
        first, last, root = a, b, _root(a, b, test)
        reach, normal = max(margin, goal / width / 4), (b.y - a.y) / width
        parts = [part for part in (root - reach, root + reach) if 0 < part < 1]
        for part in parts:
            sample = sampler.take(interpolated(first, last, part), normal, width, first)
            if sample is None or sample.tangent @ normal < _ALIGNED:
                return a, b
            if (test(sample) < 0) != (test(a) < 0):
                b = sample
                break
            a = sample
        # The estimate errs by the square of the bracket, so one that held earns more trust.
        held = _width(a, b) <= 3 * reach * width
        margin = max(margin / 4, _LEAST_MARGIN) if held else min(4 * margin, 1 / 4)
    return a, b


def _within(sampler: Sampler, a: Sample, b: Sample, part: float) -> Sample:
    """Interpolated and judged, but not corrected."""
    return sampler.judged(interpolated(a, b, part), (b.y - a.y) / _width(a, b), a)


def _mended(sampler: Sampler, a: Sample, b: Sample, sample: Sample) -> Sample:
    """Corrected, if it has failed the verdict and Newton's method stays within the bracket."""
    width = _width(a, b)
    if sample.passed or not (better := sampler.take(sample.y, sample.tangent, width, a)):
        return sample
    better.tangent = sample.tangent
    return better if _width(sample, better) <= width else sample


def _at_zero(sampler: Sampler, a: Sample, b: Sample, test: Test) -> Sample | None:
    """Of an eigenvalue. None if the samples lie on two branches that only come close."""
    if _width(a, b) > sampler.margins.bracket:
        return None
    sample = _within(sampler, a, b, part := _root(a, b, test))
    if abs(shift := test(sample) / (test(a) - test(b))) < 1:
        sample = _within(sampler, a, b, part + shift)
    if _width(a, b) > sampler.margins.near:  # only a zero there shows that the two sides meet
        return sample if sample.passed else None
    return _mended(sampler, a, b, sample)


def _rate(sample: Sample, mode: int) -> float:
    """Those beyond the known eigenvalues are stable."""
    return float(np.sort(sample.values.real)[mode]) if mode < len(sample.values) else np.inf


def _turns(sampler: Sampler, a: Sample, b: Sample) -> bool:
    slopes = a.tangent[-1], b.tangent[-1]
    return slopes[0] * slopes[1] < 0 and max(map(abs, slopes)) > sampler.margins.turning


def _crossing(sampler: Sampler, a: Sample, b: Sample, modes: range) -> Found | None:
    """Where the first of these eigenvalues changes its sign, and which others do so with it."""

    def test(sample: Sample) -> float:
        return _rate(sample, modes[0])

    a, b = _narrowed(sampler, a, b, test)
    if (sample := _at_zero(sampler, a, b, test)) is None:
        return None
    slight = _TOGETHER * abs(test(a) - test(b))
    count = 1 + sum(abs(_rate(sample, mode)) <= slight for mode in modes[1:])
    together = range(min(modes[:count]), max(modes[:count]) + 1)
    values = sample.values[np.argsort(sample.values.real)][together.start : together.stop]
    if count > 1 and (frequency := float(np.abs(values.imag).max())) > slight:
        return Found("hopf", sample, together, True, frequency)
    folds = count == 1 and _turns(sampler, a, b)
    return Found("fold" if folds else "branch", sample, together, True)


def _meeting(sampler: Sampler, a: Sample, b: Sample) -> Found | None:
    """The tip of a pitchfork, as seen from its prongs."""

    def test(sample: Sample) -> float:
        return float(sample.tangent[-1])

    first, last = _narrowed(sampler, a, b, test)
    if _width(first, last) > sampler.margins.bracket:
        return None
    sample = _mended(sampler, first, last, _within(sampler, first, last, _root(first, last, test)))
    # Those that vanish there have fallen with the square of the distance.
    sizes = [
        abs(_rate(sample, k)) / (abs(_rate(a, k)) + abs(_rate(b, k)))
        for k in range(len(sample.values))
    ]
    null = np.flatnonzero(np.array(sizes) <= _VANISHED)
    null = null[null < min(len(a.values), len(b.values))]
    return Found("branch", sample, range(null.min(), null.max() + 1), False) if len(null) else None


def events_between(sampler: Sampler, a: Sample, b: Sample) -> list[Found] | None:
    """In their order. None if the samples are not on one branch, or too far apart to tell."""
    if a.record.nullity or b.record.nullity:  # beside a zero eigenvalue none is seen to cross
        return []
    low, high = a.record.index, b.record.index
    modes = range(low, high) if low < high else range(low - 1, high - 1, -1)
    found: list[Found] = []
    while modes:
        if (event := _crossing(sampler, a, b, modes)) is None:
            return None
        found, modes = [*found, event], modes[len(event.modes) :]
    if _turns(sampler, a, b) != any(event.kind == "fold" for event in found):
        if found or (event := _meeting(sampler, a, b)) is None:
            return None
        found = [event]
    return sorted(found, key=lambda event: _width(a, event.sample))
