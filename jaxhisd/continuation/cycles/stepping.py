"""Walking along a branch of orbits, on a mesh that adapts to them."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from jaxhisd.continuation import arclength
from jaxhisd.continuation.arclength import LONGEST
from jaxhisd.continuation.cycles import mesh as meshes
from jaxhisd.continuation.cycles.collocation import Collocation, Solution
from jaxhisd.continuation.cycles.events import events_between, is_tangled
from jaxhisd.continuation.cycles.orbit import Orbit

_STRIDE = 2  # times further in the orbit than in p
_DEAR = 3  # times further in both, where an orbit takes long to solve for
_COARSEST, _COARSE, _FINE = 1.6, 1.05, 0.6  # intervals that are needed, for each one of the mesh
_REMESHINGS = 8
_MOST_INTERVALS, _MOST_NUMBERS = 4000, 2**27
_SHRINKING = 0.6  # of the amplitude, in one step towards a Hopf point
_CLOSE_LOOK = 1 / 64  # of the longest step: down to here, a doubt about its events shortens it


class Step(NamedTuple):
    orbit: Orbit
    event: str = ""  # the kind of event that this orbit is, if any


class Walker:
    def __init__(self, curve: Collocation, start: Solution, bounds: np.ndarray):
        self.curve, self.last, self._range = curve, start, bounds
        self._sampler = curve.sampler
        self._length = self._longest / 4

    @property
    def bounds(self) -> np.ndarray:
        """Neutral orbits can fill one value of p, and that may be an end of the range."""
        level = self.last.nullity and abs(self.last.tangent[-1]) <= self._sampler.margins.turning
        return self._range + level * self._sampler.margins.step * np.array([[-1], [1]])

    @property
    def _longest(self) -> float:
        curve, last = self.curve, self.last
        longest = LONGEST * self._sampler.size / max(abs(last.tangent[-1]), 1 / _STRIDE)
        longest *= 1 if self._sampler.is_small else _DEAR
        # Beyond a Hopf point the branch would only repeat itself, half a period later.
        return min(longest, _SHRINKING * curve.amplitude(last.y) / max(-self.growth, 1e-9))

    @property
    def growth(self) -> float:
        """Of the amplitude, along the tangent."""
        last, small = self.last, self._sampler.margins.near
        ahead = self.curve.amplitude(last.y + small * last.tangent)
        return (ahead - self.curve.amplitude(last.y)) / small

    def resolve(self) -> bool:
        """Adapt the mesh to the last orbit, and say whether that has worked."""
        for _ in range(_REMESHINGS):
            curve, last, density = self.curve, self.last, self.curve.density(self.last)
            needed, amplitude = density * np.diff(curve.mesh), curve.amplitude(last.y)
            outgrown = not 0.7 < max(amplitude / self._sampler.size, 1) / curve.scale < 1.4
            if needed.max() <= _COARSE and needed.mean() >= _FINE and not outgrown:
                break
            block = meshes.STAGES * len(self._sampler.units)
            if needed.sum() > min(_MOST_INTERVALS, _MOST_NUMBERS / block**2):
                return False
            period = np.exp(curve.unpacked(last.y)[1])
            new = Collocation(self._sampler, meshes.adapted(curve.mesh, density), amplitude, period)
            guess, tangent = (new.carried(v, curve) for v in (last.y, last.tangent))
            normal = tangent / np.linalg.norm(tangent)
            if not (again := new.corrected(guess, normal, LONGEST * self._sampler.size)):
                break
            self.curve, self.last = new, again
        return bool(np.max(self.curve.density(self.last) * np.diff(self.curve.mesh)) <= _COARSEST)

    def steps(self) -> Generator[Step | str, None, None]:
        """The orbits along the tangent, and then the word for why they end."""
        shortest = self._sampler.margins.step
        for _ in range(arclength.MOST_STEPS):
            if arclength.is_leaving(self.last, self.bounds, shortest):
                yield "range"
                return
            while self._length >= shortest and not (steps := self._try()):
                self._length /= 2
            if self._length < shortest:
                yield "lost"
                return
            yield from steps
            if not self.resolve():
                yield "lost"
                return
        yield "unfinished"

    def _try(self) -> list[Step]:
        curve, last, length = self.curve, self.last, min(self._length, self._longest)
        self._length = length
        if not (taken := arclength.stepped(curve.corrected, last, length, self.bounds)):
            return []
        new, may_shorten = taken[0], length > _CLOSE_LOOK * self._longest
        if np.max(curve.density(new) * np.diff(curve.mesh)) > _COARSEST:
            return []
        turns_twice = arclength.may_turn_twice(last, new, self._sampler.margins.turning)
        if may_shorten and (turns_twice or is_tangled(last, new)):
            return []
        events = events_between(curve, last, new)
        self.last, self._length = taken
        steps = [
            Step(curve.orbit(found)._replace(index=modes[0], nullity=len(modes)), kind)
            for kind, found, modes in events
        ]
        return [*steps, Step(curve.orbit(new))]
