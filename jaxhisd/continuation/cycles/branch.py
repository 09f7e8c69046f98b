"""Periodic orbits as users see them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import PyTree

from jaxhisd.continuation.arclength import zero_between
from jaxhisd.continuation.cycles.collocation import Collocation, Solution
from jaxhisd.continuation.cycles.orbit import Cycles, Orbit
from jaxhisd.continuation.sampler import Sampler
from jaxhisd.landscape.storage.records import Header

_PRECISE = 1e-12  # of a step


@dataclass(frozen=True, eq=False)
class Cycle:
    """One orbit of the branch whose id is `branch`. Its other fields are those of a branch."""

    branch: int
    parameter: float
    period: float
    phase: np.ndarray = field(repr=False)
    x: PyTree = field(repr=False)
    multipliers: np.ndarray = field(repr=False)
    index: int
    nullity: int

    @classmethod
    def of(cls, branch: int, orbit: Orbit, header: Header) -> "Cycle":
        phase, x = orbit.sampled()
        state = header.layout.state(x.astype(header.dtype))
        counts = orbit.index, orbit.nullity
        return cls(branch, orbit.parameter, orbit.period, phase, state, orbit.multipliers, *counts)


@dataclass(frozen=True, eq=False)
class CycleBranch:
    """A curve of periodic orbits. Each array has a row for each sample, in order along it.

    `x[i, k]` is the state at the time `phase[i, k] * period[i]`, and the last phase repeats the
    first state. `multipliers` are Floquet's, by falling modulus and with the trivial 1. Of the
    others, `index` counts those outside the unit circle and `nullity` those on it.

    `ends` says why the branch stops at its first sample and at its last: "hopf", "infinite period",
    "range", "closed", "infinity", "limits", "lost" or "unfinished".
    """

    id: int
    parameter: np.ndarray = field(repr=False)
    period: np.ndarray = field(repr=False)
    phase: np.ndarray = field(repr=False)
    x: PyTree = field(repr=False)
    multipliers: np.ndarray = field(repr=False)
    index: np.ndarray = field(repr=False)
    nullity: np.ndarray = field(repr=False)
    ends: tuple[str, ...]

    @classmethod
    def of(cls, number: int, branch: Cycles, header: Header) -> "CycleBranch":
        rows = [(*orbit[:5], *orbit.sampled()) for orbit in branch.orbits]
        p, period, index, nullity, multipliers, phase, x = map(np.array, zip(*rows, strict=True))
        state = header.layout.state(x.astype(header.dtype))
        return cls(number, p, period, phase, state, multipliers, index, nullity, tuple(branch.ends))


def orbits_at(sampler: Sampler, branch: Cycles, p: float) -> Iterator[Orbit]:
    yield from (orbit for orbit in branch.orbits if orbit.parameter == p)
    for a, b in itertools.pairwise(branch.orbits):
        if (a.parameter - p) * (b.parameter - p) < 0:
            yield _between(sampler, a, b, p)


def _between(sampler: Sampler, a: Orbit, b: Orbit, p: float) -> Orbit:
    """On planes across the chord, since near a fold one of constant p cuts twice."""
    curve = Collocation.of(sampler, b)
    first, last = curve.place(a), curve.place(b)
    heading = (last - first) / np.linalg.norm(last - first)
    ends = [replace(curve.judged(y, heading), tangent=heading) for y in (first, last)]

    def excess(one: Solution) -> float:
        return one.y[-1] - p * sampler.weight

    found = zero_between(curve.corrected, ends[0], ends[1], excess, _PRECISE)
    if abs(excess(found)) > sampler.margins.step:
        raise ValueError(f"No orbit could be solved for at {p}; give the system that was followed.")
    return curve.orbit(found)._replace(parameter=p)
