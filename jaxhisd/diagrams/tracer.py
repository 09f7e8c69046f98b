"""Following every branch through some known points, and those that leave them."""

import collections
from collections.abc import Iterator

import numpy as np

from jaxhisd.diagrams.atlas import Atlas, Node, Track
from jaxhisd.diagrams.events import Found
from jaxhisd.diagrams.sampler import Sample
from jaxhisd.diagrams.stepping import Walker
from jaxhisd.diagrams.switching import departures
from jaxhisd.landscape.running.ledger import Limits
from jaxhisd.landscape.storage.records import Record
from jaxhisd.search.status import Status
from jaxhisd.systems.blackbox import over_budget

_FAR = 1e5  # sizes of the diagram
_MOST_STEPS = 10_000  # to one side of a branch, which may spiral for ever
_EDGES = Status.UNDEFINED, Status.NAN_GRADIENT, Status.POLE, Status.CUSP


class Tracer:
    """Its methods pause after each step, so that the caller can end the run there.

    Attributes:
        skipped: The points that could not be followed, each with its p.
    """

    def __init__(self, atlas: Atlas, over: tuple[float, float], limits: Limits, seed: int):
        self.atlas, self._sampler, self._limits = atlas, atlas.sampler, limits
        low, high = sorted(map(atlas.sampler.weighted, over))
        self._bounds, self._rng = (low, high), np.random.default_rng(seed)
        self._forks: collections.deque[Found] = collections.deque()
        self.skipped: list[tuple[Record, float]] = []

    def through(self, records: list[Record], p: float) -> Iterator[None]:
        """Follow these points, unless they lie on known branches."""
        sampler = self._sampler
        for record in records:
            y = sampler.place(record.x, p)
            start = None if record.nullity else sampler.take(y, sampler.axis, sampler.size)
            if start is None:
                self.skipped.append((record, p))
            elif not self.atlas.covers(start):
                yield from self._trace(start)
            yield

    def switch(self) -> Iterator[None]:
        while self._forks:
            for start in departures(self._sampler, self._forks.popleft(), self._rng):
                inside = self._bounds[0] <= start.y[-1] <= self._bounds[1] and self._admits(start)
                if inside and not self.atlas.covers(start):
                    yield from self._trace(start)
                yield

    def acquit(self) -> None:
        """A point that was explored right at an event has since been reached along its branch."""
        rolls = {p: self.atlas.at(self._sampler.weighted(p)) for p in {p for _, p in self.skipped}}
        self.skipped = [(record, p) for record, p in self.skipped if record not in rolls[p]]

    def _admits(self, sample: Sample) -> bool:
        return self._limits.admit(self._sampler.problem, sample.record)

    def _trace(self, start: Sample) -> Iterator[None]:
        track = Track([Node.of(start)], ["unfinished", "unfinished"])
        self.atlas.tracks.append(track)
        yield from self._extend(track, start.reversed())
        track.nodes.reverse()
        track.ends.reverse()
        if track.ends[0] == "closed":
            track.ends[1] = "closed"
        else:
            yield from self._extend(track, start)

    def _extend(self, track: Track, start: Sample) -> Iterator[None]:
        walker = Walker(self._sampler, start, self._bounds)
        for _ in range(_MOST_STEPS):
            if reason := self._advance(track, walker, start):
                track.ends[1] = reason
                return
            yield

    def _advance(self, track: Track, walker: Walker, start: Sample) -> str:
        """Add a step's samples. Returns why the branch ends with them, if it does."""
        atlas, last = self.atlas, walker.last
        if walker.is_leaving:
            return "range"
        if (step := walker.step()) is None:
            return self._why_stuck(walker)
        for event in step.events:
            if self._closes(track, Node.of(event.sample, event), start):
                return "closed"
            track.nodes.append(Node.of(event.sample, event))
            if atlas.enter(event, track) and event.kind == "branch":
                self._forks.append(event)
        if not self._admits(step.sample):
            return "limits"
        if self._closes(track, Node.of(step.sample), start):
            return "closed"
        # Past a branch point, a branch may go on as a copy of itself or of another.
        if any(event.kind == "branch" for event in step.events) and atlas.covers(step.sample):
            return "branch"
        track.nodes.append(Node.of(step.sample))
        if step.at_bound:
            return "range"
        return "infinity" if self._escapes(walker, last) else ""

    def _closes(self, track: Track, node: Node, start: Sample) -> bool:
        """Whether the way to the node leads through the start, and if so end the track there."""
        last, q = track.nodes[-1], start.y[-1]
        heading = (node.y[-1] - last.y[-1]) * start.tangent[-1]
        if last.y[-1] == q or heading <= 0 or not self.atlas.passes(last, node, start):
            return False
        track.nodes.append(Node.of(self._sampler.between(last.y, node.y, q) or start))
        return True

    def _escapes(self, walker: Walker, before: Sample) -> bool:
        """A branch that grows as a logarithm never gets far, but its p comes to rest."""
        sampler, now = self._sampler, walker.last
        resting = abs(now.tangent[-1]) < sampler.exactness ** (2 / 3) > abs(before.tangent[-1])
        outward = (now.y[:-1] - sampler.centre) @ now.tangent[:-1] > 0
        return walker.remoteness > _FAR or bool(resting and outward and walker.remoteness > 1)

    def _why_stuck(self, walker: Walker) -> str:
        sampler = self._sampler
        gap = min(abs(walker.last.y[-1] - bound) for bound in self._bounds)
        if over_budget(sampler.problem.system):
            return "unfinished"
        if sampler.failure in _EDGES:
            return "edge"
        return "range" if gap <= sampler.exactness ** (1 / 3) * sampler.size else "lost"
