"""Following the orbits from each Hopf point, and those that branch off them."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from jaxhisd.continuation.arclength import LONGEST, is_within
from jaxhisd.continuation.atlas import Atlas
from jaxhisd.continuation.cycles import mesh as meshes
from jaxhisd.continuation.cycles.collocation import Collocation, amplitude_of
from jaxhisd.continuation.cycles.events import BRANCH
from jaxhisd.continuation.cycles.orbit import Cycles, Orbit
from jaxhisd.continuation.cycles.stepping import Walker
from jaxhisd.continuation.events import Found
from jaxhisd.continuation.records import Mark
from jaxhisd.continuation.sampler import Sampler
from jaxhisd.landscape.running.limits import Limits

MOST_UNKNOWNS = 300
_SMALLER = 1, 1 / 4, 1 / 16, 1 / 64  # times the first amplitude, until an orbit is found nearby
_LEVEL = 0.25  # the slope of p, below which a small orbit is close to its Hopf point
_VANISHED = 1 / 50  # of a branch's largest amplitude
_SAME_PERIOD = 0.05  # for a small orbit and its Hopf point
_SAME_ORBIT = 2e-3  # of the range, the period and the extent, for two findings of a branch point
_LONGER, _STILL_P, _STILL_X = 1.5, 1e-4, 1e-2  # a period diverges if it grows while the rest stays
_FAR, _FAR_NEUTRAL = 1e6, 100  # sizes of the diagram


class CycleTracer:
    """It pauses after each step.

    Attributes:
        barren: The Hopf points from which no orbit could be followed.
    """

    def __init__(self, atlas: Atlas, bounds: np.ndarray, limits: Limits):
        self._atlas, self._sampler, self._bounds = atlas, atlas.sampler, bounds
        self._limits = limits
        self.branches: list[Cycles] = []
        self.marks: list[Mark] = []
        self.barren: list[Found] = []
        self._switched = 0  # marks
        self._smallest = self._sampler.exactness ** (1 / 6) * self._sampler.size

    def rounds(self, endings: set[str] | None = None) -> Iterator[None]:
        """First the branches that have ended in one of these ways go on."""
        for branch in self.branches:
            yield from self._go_on(branch, endings or set())
        for hopf in self._hopfs():
            if hopf not in self.barren and hopf not in map(self._hopf_at, self._small_ends()):
                yield from self._start_at(hopf)
        while self._switched < len(self.marks):
            mark, self._switched = self.marks[self._switched], self._switched + 1
            if mark.kind == BRANCH and mark.multiplicity == 1:
                yield from self._switch_at(mark)

    def _hopfs(self) -> list[Found]:
        events = [event for event, _ in self._atlas.events if event.kind == "hopf"]
        return sorted(events, key=lambda event: event.sample.y[-1])

    def _small_ends(self) -> list[Orbit]:
        return [b.orbits[-i] for b in self.branches for i in (0, 1) if b.ends[-i] == "hopf"]

    def _amplitude(self, orbit: Orbit) -> float:
        return amplitude_of(orbit.mesh, orbit.values / self._sampler.units)

    def _hopf_at(self, orbit: Orbit) -> Found | None:
        """The one at which, or at a copy of which, this small orbit is born."""
        sampler, reach = self._sampler, 2 * self._amplitude(orbit) + self._sampler.margins.near

        def gap(hopf: Found) -> float:
            return abs(hopf.sample.y[-1] - orbit.parameter * sampler.weight)

        def fits(hopf: Found) -> bool:
            record = dataclasses.replace(hopf.sample.record, spread=reach * sampler.units)
            in_time = abs(hopf.frequency * orbit.period / (2 * np.pi) - 1) <= _SAME_PERIOD
            near = in_time and gap(hopf) <= reach
            return near and sampler.catalogue().are_copies(record, orbit.mean)

        return min(filter(fits, self._hopfs()), key=gap, default=None)

    def _start_at(self, hopf: Found) -> Iterator[None]:
        for amplitude in self._smallest * np.array(_SMALLER):
            if walker := _small_orbit(self._sampler, hopf, amplitude, self._bounds):
                if is_within(walker.last.y, walker.bounds):
                    first = walker.curve.orbit(walker.last)
                    self.branches.append(branch := Cycles([first], ["hopf", "unfinished"]))
                    yield from self._extend(branch, walker)
                return
        self.barren.append(hopf)

    def _switch_at(self, mark: Mark) -> Iterator[None]:
        """The new branch passes through the branch point, and so has both sides."""
        [origin, *_] = (o for o in self.branches[mark.branch].orbits if _is_at(o, mark))
        if sum(any(self._coincide(o, origin) for o in b.orbits) for b in self.branches) > 1:
            return
        curve, branch = Collocation.of(self._sampler, origin), Cycles([origin], ["lost", "lost"])
        y, way = curve.place(origin), LONGEST * self._sampler.size / 4
        across = curve.across(y, curve.place(_neighbour(self.branches[mark.branch], origin)) - y)
        starts = [curve.corrected(y + way * heading, heading, way) for heading in (across, -across)]
        self.branches.append(branch)
        for start in starts:
            _reverse(branch)
            if start and is_within(start.y, self._bounds):
                branch.orbits.append(curve.orbit(start))
                branch.ends[1] = "unfinished"
            elif start:
                branch.ends[1] = "range"
        yield from self._go_on(branch, {"unfinished"})

    def _go_on(self, branch: Cycles, endings: set[str]) -> Iterator[None]:
        """At each of its ends that is one of these."""
        for _ in range(2):
            _reverse(branch)
            if branch.ends[1] not in endings:
                continue
            last = branch.orbits[-1]
            curve, at_rest = Collocation.of(self._sampler, last), 0 * last.values + last.mean
            before = branch.orbits[-2] if len(branch.orbits) > 1 else last._replace(values=at_rest)
            y = curve.place(last)
            chord = y - curve.place(before)
            if start := curve.corrected(y, chord / np.linalg.norm(chord), self._sampler.size):
                yield from self._extend(branch, Walker(curve, start, self._bounds))

    def _extend(self, branch: Cycles, walker: Walker) -> Iterator[None]:
        branch.ends[1] = "unfinished"
        for step in walker.steps():
            if isinstance(step, str):
                branch.ends[1] = step
                return
            if not self._limits.holds(self._sampler.problem, step.orbit.values).all():
                branch.ends[1] = "limits"
                return
            again = (
                i
                for i, o in enumerate(branch.orbits[:2])
                if o.nullity and self._coincide(step.orbit, o)
            )
            first = next(again, None) if step.event == BRANCH else None
            branch.orbits.append(step.orbit)
            if first is not None:  # it has come back to the branch point at which it began
                branch.orbits[:first], branch.ends[:] = [], ["closed", "closed"]
                return
            if step.event:
                self._enter(step.event, step.orbit, branch)
            elif ending := self._ending(branch.orbits, walker):
                branch.ends[1] = ending
                return
            yield

    def _enter(self, kind: str, orbit: Orbit, branch: Cycles) -> None:
        others = (o for b in self.branches for o in b.orbits if o.nullity and o is not orbit)
        if kind == BRANCH and any(self._coincide(orbit, other) for other in others):
            return
        number = [b is branch for b in self.branches].index(True)
        x, frequency = orbit.values[-1, -1], 2 * np.pi / orbit.period
        self.marks.append(Mark(kind, orbit.parameter, x, np.nan, orbit.nullity, frequency, number))

    def _differences(self, a: Orbit, b: Orbit) -> tuple[float, float]:
        """In p, as a part of the range; and in the extremes, as a part of the orbit's extent."""
        sampler, extent = self._sampler, np.ptp(a.extremes / self._sampler.units, axis=0).max()
        in_p = abs(a.parameter - b.parameter) * sampler.weight / sampler.size
        return in_p, np.abs((a.extremes - b.extremes) / sampler.units).max() / extent

    def _coincide(self, a: Orbit, b: Orbit) -> bool:
        """Extremes at the nodes depend on the mesh, so they get more room."""
        if abs(a.period / b.period - 1) > _SAME_ORBIT:
            return False
        in_p, in_x = self._differences(a, b)
        return in_p <= _SAME_ORBIT and in_x <= 2 * _SAME_ORBIT

    def _ending(self, orbits: list[Orbit], walker: Walker) -> str:
        last, amplitude = orbits[-1], self._amplitude(orbits[-1])
        if amplitude > (_FAR_NEUTRAL if last.nullity else _FAR) * self._sampler.size:
            return "infinity"
        if amplitude <= self._smallest and walker.growth < 0:
            level = abs(walker.last.tangent[-1]) <= _LEVEL
            if level and amplitude <= _VANISHED * max(map(self._amplitude, orbits)):
                return "hopf"
        recent = list(itertools.takewhile(lambda o: _LONGER * o.period > last.period, orbits[::-1]))
        if len(recent) < len(orbits):
            in_p, in_x = self._differences(last, orbits[-len(recent) - 1])
            if in_p <= _STILL_P and in_x <= _STILL_X:
                return "infinite period"
        return ""


def _reverse(branch: Cycles) -> None:
    branch.orbits.reverse()
    branch.ends.reverse()


def _is_at(orbit: Orbit, mark: Mark) -> bool:
    return orbit.parameter == mark.parameter and np.array_equal(orbit.values[-1, -1], mark.x)


def _neighbour(branch: Cycles, orbit: Orbit) -> Orbit:
    return branch.orbits[abs([one is orbit for one in branch.orbits].index(True) - 1)]


def _small_orbit(
    sampler: Sampler, hopf: Found, amplitude: float, bounds: np.ndarray
) -> Walker | None:
    """From the linear oscillation. None if Newton's method leads far from it."""
    y, period = hopf.sample.y, 2 * np.pi / hopf.frequency
    values, vectors = np.linalg.eig(sampler.jacobian(y[None])[1][0, :, :-1])
    mode = vectors[:, np.argmin(np.abs(values - 1j * hopf.frequency))]
    curve = Collocation(sampler, np.linspace(0, 1, meshes.FEWEST + 3), amplitude, period)
    wave = np.real(np.exp(2j * np.pi * meshes.phases_of(curve.mesh))[..., None] * mode)
    centre = curve.packed(y[:-1] + 0 * wave, np.log(period), y[-1])
    heading = curve.packed(wave / amplitude_of(curve.mesh, wave), 0, 0)
    start = curve.corrected(centre + amplitude * heading, heading, amplitude)
    if start is None or abs(start.tangent[-1]) > _LEVEL:
        return None
    walker = Walker(curve, start, bounds)
    return walker if walker.resolve() else None
