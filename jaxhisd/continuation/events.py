"""Locating and naming what happens between two samples of a branch."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxhisd.continuation.arclength import Point, distance, interpolated, narrowed, secant_root
from jaxhisd.continuation.sampler import Place, Sample, Sampler

Kind = Literal["fold", "branch", "hopf"]
Test = Callable[[Sample], float]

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


def _narrowed(sampler: Sampler, a: Sample, b: Sample, test: Test) -> tuple[Sample, Sample]:
    return narrowed(functools.partial(sampler.take, like=a), a, b, test, sampler.margins.near)


def _within(sampler: Sampler, a: Point, b: Point, part: float, like: Sample) -> Sample:
    """Interpolated and judged, but not corrected."""
    return sampler.judged(interpolated(a, b, part), (b.y - a.y) / distance(a, b), like)


def _mended(sampler: Sampler, width: float, sample: Sample) -> Sample:
    """Corrected, if it has failed the verdict and Newton's method stays within the bracket."""
    if sample.passed or not (better := sampler.take(sample.y, sample.tangent, width, sample)):
        return sample
    better.tangent = sample.tangent
    return better if distance(sample, better) <= width else sample


def _at_zero(sampler: Sampler, a: Sample, b: Sample, test: Test) -> Sample | None:
    """Of an eigenvalue. None if the samples lie on two branches that only come close."""
    if distance(a, b) > sampler.margins.bracket:
        return None
    sample = _within(sampler, a, b, part := secant_root(a, b, test), a)
    if abs(shift := test(sample) / (test(a) - test(b))) < 1:
        sample = _within(sampler, a, b, part + shift, a)
    if distance(a, b) > sampler.margins.near:  # only a zero there shows that the two sides meet
        return sample if sample.passed else None
    return _mended(sampler, distance(a, b), sample)


def _rate(sample: Sample, mode: int, neutral: int) -> float:
    """Those beyond the known eigenvalues are stable."""
    rates = sample.rates(neutral)
    return float(rates[mode]) if mode < len(rates) else np.inf


def _discriminant(sample: Sample, mode: int) -> float:
    """Of two eigenvalues that meet on the imaginary axis and leave it. This is smooth there."""
    if mode < sample.record.index:
        return -(_rate(sample, mode, 0) ** 2)
    neutral = sample.values[np.argsort(np.abs(sample.values.real))[: sample.record.nullity]]
    return float(np.diff(np.sort(neutral.imag)).min(initial=np.inf) / 2) ** 2


def _turns(sampler: Sampler, a: Sample, b: Sample) -> bool:
    slopes = a.tangent[-1], b.tangent[-1]
    return slopes[0] * slopes[1] < 0 and max(map(abs, slopes)) > sampler.margins.turning


def _crossing(sampler: Sampler, a: Sample, b: Sample, modes: range) -> list[Found]:
    """Where the first of these eigenvalues changes its sign, and which others do so with it."""
    neutral, collides = a.record.nullity, a.record.nullity != b.record.nullity

    def test(sample: Sample, mode: int = modes[0]) -> float:
        return _discriminant(sample, mode) if collides else _rate(sample, mode, neutral)

    ends, (a, b) = (a, b), _narrowed(sampler, a, b, test)
    on_axis = max(a, b, key=test)
    # If no other sample has its imaginary pair, the step has begun or ended right on a Hopf point.
    sample = on_axis if collides and on_axis in ends else _at_zero(sampler, a, b, test)
    if sample is None:
        return []
    slight, unstable = _TOGETHER * abs(test(a) - test(b)), min(a, b, key=test)
    judge = unstable if collides else sample
    count = 1 + sum(abs(test(judge, mode)) <= slight for mode in modes[1:])
    first = min(modes[:count])
    values = unstable.crossing_values(range(first, first + count))
    paired = np.abs(values.imag) > (np.abs(values.real) if collides else slight)
    found, reals = [], int(np.sum(~paired))
    if reals:
        folds = reals == 1 and a.tangent[-1] * b.tangent[-1] < 0
        found.append(
            Found("fold" if folds else "branch", sample, range(first, first + reals), True)
        )
    if paired.any():
        value = _nearest(sample, values[paired][0])
        pairs = range(first + reals, first + reals + max(count - reals, 2))
        found.append(Found("hopf", sample, pairs, True, float(abs(value.imag))))
    return found


def _crossing_back(a: Sample, b: Sample, sample: Sample) -> list[Found]:
    """The real eigenvalue's event at a fold-Hopf point."""
    kind: Kind = "fold" if a.tangent[-1] * b.tangent[-1] < 0 else "branch"
    index = max(min(a.record.index, b.record.index) - 1, 0)
    return [Found(kind, sample, range(index, index + 1), True)]


def _nearest(sample: Sample, value: complex) -> complex:
    return sample.values[np.argmin(np.abs(sample.values - value))]


def _hidden_hopf(sampler: Sampler, a: Sample, b: Sample, value: complex) -> Found | None:
    """Of a pair whose crossing leaves no trace in the index, since others cross the other way."""
    later = _nearest(b, value)
    least = sampler.margins.turning * abs(value)
    crosses = value.real * later.real < 0 and min(abs(value.real), abs(later.real)) > least
    if not crosses or abs(later - value) > value.imag / 2:
        return None

    def test(sample: Sample) -> float:
        return _nearest(sample, (value + later) / 2).real

    if test(a) * test(b) >= 0:
        return None
    sample = _at_zero(sampler, *_narrowed(sampler, a, b, test), test)
    if sample is None or abs(test(sample)) > _VANISHED**2 * abs(value.real - later.real):
        return None  # the test has only jumped from one pair to another
    index = int(np.sum(sample.values.real < -(_VANISHED**2) * abs(value.real - later.real)))
    frequency = float(_nearest(sample, (value + later) / 2).imag)
    return Found("hopf", sample, range(index, index + 2), True, frequency)


def _meeting(sampler: Sampler, a: Sample, b: Sample) -> Found | None:
    """The tip of a pitchfork, as seen from its prongs."""

    def test(place: Point) -> float:
        return float(place.tangent[-1])

    ends = Place(a.y, a.tangent), Place(b.y, b.tangent)
    first, last = narrowed(sampler.corrected, *ends, test, sampler.margins.near)
    if distance(first, last) > sampler.margins.bracket:
        return None
    sample = _within(sampler, first, last, secant_root(first, last, test), a)
    sample = _mended(sampler, distance(first, last), sample)
    known = min(len(one.values) for one in (a, b, sample))
    tip, *prongs = (np.sort(np.abs(one.values))[:known] for one in (sample, a, b))
    if not (count := int(np.sum(tip <= _VANISHED * np.add(*prongs)))):
        return None
    others = sample.values[np.argsort(np.abs(sample.values))[count:]]
    index = int(np.sum(others.real < -sampler.margins.turning * np.abs(others)))
    if a.record.nullity:  # in a conservative system they vanish in pairs
        count = (count + 1) // 2
    return Found("branch", sample, range(index, index + count), False)


def events_between(sampler: Sampler, a: Sample, b: Sample) -> list[Found] | None:
    """In their order. None if the samples are not on one branch, or too far apart to tell."""
    if a.is_singular or b.is_singular:  # beside a zero eigenvalue none is seen to cross
        return []
    low, high = a.record.index, b.record.index
    modes = range(low, high) if low < high else range(low - 1, high - 1, -1)
    found: list[Found] = []
    while modes:
        events = _crossing(sampler, a, b, modes)
        count = sum(len(event.modes) for event in events)
        # Too many show that another has crossed the other way, perhaps at the same place.
        if count > len(modes) and distance(a, b) <= sampler.margins.bracket:
            events += _crossing_back(a, b, events[0].sample)
        elif not 0 < count <= len(modes):
            return None
        found, modes = found + events, modes[count:]
    for value in a.values[a.values.imag > 0]:
        reach = 2 * abs(_nearest(b, value) - value)
        if not any(e.kind == "hopf" and abs(e.frequency - value.imag) <= reach for e in found):
            found += filter(None, [_hidden_hopf(sampler, a, b, value)])
    folds = any(event.kind == "fold" for event in found)
    if folds and a.tangent[-1] * b.tangent[-1] > 0:
        return None
    if not folds and _turns(sampler, a, b):
        if found or (event := _meeting(sampler, a, b)) is None:
            return None
        found = [event]
    return sorted(found, key=lambda event: distance(a, event.sample))
