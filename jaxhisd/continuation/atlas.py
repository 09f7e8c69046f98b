"""The branches and events that are known, each once up to the symmetry."""

import copy
import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxhisd.continuation.events import Found
from jaxhisd.continuation.sampler import Sample, Sampler
from jaxhisd.landscape.storage.records import Record

_PITCH = 1e-2  # relative: two Hopf points at one place whose frequencies differ by less are one


class Node(NamedTuple):
    """What is kept of a sample."""

    y: np.ndarray
    energy: float
    index: int  # type: ignore[assignment]
    nullity: int
    passed: bool = True

    @classmethod
    def of(cls, sample: Sample, event: Found | None = None) -> "Node":
        record = sample.record
        counts = (event.modes.start, len(event.modes)) if event else (record.index, record.nullity)
        return cls(sample.y, record.energy, *counts, sample.passed)


@dataclasses.dataclass(eq=False)
class Track:
    """A branch in the making. `ends` says why it stops at its first node, and at its last."""

    nodes: list[Node]
    ends: list[str]

    def add(self, node: Node) -> None:
        """A sample may be its own event."""
        if not np.array_equal(node.y, self.nodes[-1].y):
            self.nodes.append(node)

    def reverse(self) -> None:
        self.nodes.reverse()
        self.ends.reverse()


class Roll:
    """Points at one value of the parameter."""

    def __init__(self, sampler: Sampler):
        self._catalogue = sampler.catalogue()
        self._families = sampler.families(self._catalogue)
        self.records: list[Record] = []

    def __contains__(self, record: Record) -> bool:
        if self._catalogue.find_copy(record):
            return True
        return bool(self._families.find_among(record, self._catalogue.families_like(record)))

    def find(self, x: np.ndarray, spread: np.ndarray | None = None) -> Record | None:
        return self._catalogue.find(x, spread)

    def add(self, record: Record) -> None:
        if record not in self:
            record = dataclasses.replace(record, id=len(self.records))
            record.copies = self._catalogue.add(record)
            self.records.append(record)


class Atlas:
    def __init__(self, sampler: Sampler, tracks: list[Track]):
        self.sampler, self.tracks = sampler, tracks
        self.events: list[tuple[Found, Track]] = []
        self._catalogue = sampler.catalogue()

    def with_tracks(self, more: list[Track]) -> "Atlas":
        atlas = copy.copy(self)
        atlas.tracks = self.tracks + more
        return atlas

    def _stretches(self, q: float, since: int = 0) -> Iterator[tuple[Node, Node]]:
        for track in self.tracks[since:]:
            for a, b in itertools.pairwise(track.nodes * (1 + (len(track.nodes) == 1))):
                if min(a.y[-1], b.y[-1]) <= q <= max(a.y[-1], b.y[-1]):
                    yield a, b

    def at(self, q: float) -> Roll:
        roll = Roll(self.sampler)
        for a, b in self._stretches(q):
            if sample := self.sampler.between(a.y, b.y, q):
                roll.add(sample.record)
        return roll

    def covers(self, sample: Sample, since: int = 0) -> bool:
        """Whether the sample, or a copy of it, lies on a track from this one on."""
        return any(self.passes(a, b, sample) for a, b in self._stretches(sample.y[-1], since))

    def passes(self, a: Node, b: Node, sample: Sample) -> bool:
        """The same for the stretch between two nodes."""
        record, q = sample.record, sample.y[-1]
        if (a.y[-1] - q) * (b.y[-1] - q) > 0:
            return False
        lowest, highest = min(a.index, b.index), max(a.index + a.nullity, b.index + b.nullity)
        if record.index + record.nullity < lowest or record.index > highest:
            return False
        sampler, roll = self.sampler, Roll(self.sampler)
        roll.add(record)
        # Only for a copy that a grid deforms, or that lies along a zero mode, is a verdict needed.
        if not (
            record.family or any(group.approximate for group in sampler.problem.system.symmetry)
        ):
            x = sampler.place_between(a.y, b.y, q).y[:-1] * sampler.units
            return (
                roll.find(x, np.maximum(record.spread, sampler.margins.step * sampler.units))
                is not None
            )
        other = sampler.between(a.y, b.y, q)
        return other is not None and other.record in roll

    def enter(self, event: Found, track: Track) -> bool:
        """Whether it is new. An event is located best from a branch on which the index changes."""
        for i, (known, _) in enumerate(self.events):
            alike = known.kind == event.kind and np.isclose(
                known.frequency, event.frequency, _PITCH, 0
            )
            if alike and self._coincide(known.sample, event.sample):
                if better := event.crossing and not known.crossing:
                    self.events[i] = event, track
                return better
        self.events.append((event, track))
        return True

    def _coincide(self, known: Sample, other: Sample) -> bool:
        sampler = self.sampler
        if abs(known.y[-1] - other.y[-1]) > sampler.margins.same_p:
            return False
        width = sampler.margins.same_x / len(sampler.units) ** 0.5
        spread = np.maximum(known.record.spread, width * sampler.units)
        noise_length = dataclasses.replace(known.record, spread=spread)
        if not self._catalogue.all_families:
            return self._catalogue.are_copies(noise_length, other.record.x)
        # Two locations of one event may differ in their spectra, so only a walk can tell.
        alike = self._catalogue.same_level(known.record, other.record)
        return alike and bool(
            sampler.families(self._catalogue).find_among(noise_length, [other.record])
        )
