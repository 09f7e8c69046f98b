"""Following every branch through some known points, and those that leave them."""

import collections
import contextlib
from collections.abc import Iterable, Iterator

import numpy as np

from jaxhisd.continuation.atlas import Atlas, Node, Track
from jaxhisd.continuation.events import Found
from jaxhisd.continuation.sampler import Sample
from jaxhisd.continuation.stepping import Step, walk
from jaxhisd.continuation.switching import departures
from jaxhisd.landscape.running.limits import Limits
from jaxhisd.landscape.storage.records import Record
from jaxhisd.parallel.ahead import ahead


def _unfinished(node: Node) -> Track:
    return Track([node], ["unfinished", "unfinished"])


class Tracer:
    """It pauses after each step, so that the caller can end the run there.

    Attributes:
        skipped: The points that could not be followed, each with its p.
    """

    def __init__(self, atlas: Atlas, over: tuple[float, float], limits: Limits, seed: int):
        self.atlas, self._sampler, self._limits = atlas, atlas.sampler, limits
        low, high = sorted(map(atlas.sampler.weighted, over))
        self._bounds, self._rng = (low, high), np.random.default_rng(seed)
        self._points: collections.deque[tuple[Record, float]] = collections.deque()
        self._forks: collections.deque[Found] = collections.deque()
        self._starts: collections.deque[Sample] = collections.deque()
        self.skipped: list[tuple[Record, float]] = []

    def meet(self, records: list[Record], p: float) -> None:
        self._points.extend((record, p) for record in records)

    def rounds(self) -> Iterator[None]:
        """Follow the points that were met, unless they lie on known branches, and switch."""
        while self._points or self._forks:
            yield from self._start_at_points() if self._points else self._start_at_forks()
            yield from self._trace_starts()

    def acquit(self) -> None:
        """A point that was explored right at an event has since been reached along its branch."""
        rolls = {p: self.atlas.at(self._sampler.weighted(p)) for p in {p for _, p in self.skipped}}
        self.skipped = [(record, p) for record, p in self.skipped if record not in rolls[p]]

    def give_up(self) -> None:
        """List each point whose turn has not come as a branch of one sample."""
        nodes = [Node.of(start) for start in self._starts]
        for record, p in self._points:
            y = self._sampler.place(record.x, p)
            nodes.append(Node(y, record.energy, record.index, record.nullity))
        self.atlas.tracks.extend(map(_unfinished, nodes))

    def _start_at_points(self) -> Iterator[None]:
        """Those of one value only, whose branches will cover most of the others."""
        sampler, p = self._sampler, self._points[0][1]
        known = self.atlas.at(sampler.weighted(p))
        while self._points and self._points[0][1] == p:
            record = self._points[0][0]
            y = sampler.place(record.x, p)
            start = None if record.nullity else sampler.take(y, sampler.axis, sampler.size)
            if start is None:
                self.skipped.append((record, p))
            elif start.record not in known:
                self._starts.append(start)
            self._points.popleft()
            yield

    def _start_at_forks(self) -> Iterator[None]:
        while self._forks:
            for start in departures(self._sampler, self._forks.popleft(), self._rng):
                inside = self._bounds[0] <= start.y[-1] <= self._bounds[1] and self._admits(start)
                if inside and not self.atlas.covers(start):
                    self._starts.append(start)
                yield

    def _admits(self, sample: Sample) -> bool:
        return self._limits.admit(self._sampler.problem, sample.record)

    def _trace_starts(self) -> Iterator[None]:
        """Idle cores walk from the later starts, in vain where an earlier branch covers them."""
        atlas, known = self.atlas, len(self.atlas.tracks)
        sides = [side for start in self._starts for side in (start.reversed(), start)]
        walks = [walk(self._sampler.forked(), side, self._bounds) for side in sides]
        with ahead(walks, self._sampler.threads) as feeds:
            for back, forth in zip(feeds[::2], feeds[1::2], strict=True):
                with contextlib.closing(back), contextlib.closing(forth):
                    start = self._starts.popleft()
                    if atlas.covers(start, since=known):
                        continue
                    atlas.tracks.append(track := _unfinished(Node.of(start)))
                    yield from self._extend(track, start.reversed(), back)
                    back.close()
                    track.nodes.reverse()
                    track.ends.reverse()
                    if track.ends[0] == "closed":
                        track.ends[1] = "closed"
                    else:
                        yield from self._extend(track, start, forth)

    def _extend(self, track: Track, start: Sample, steps: Iterable[Step | str]) -> Iterator[None]:
        for step in steps:
            if reason := step if isinstance(step, str) else self._enter(track, step, start):
                track.ends[1] = reason
                return
            yield

    def _enter(self, track: Track, step: Step, start: Sample) -> str:
        """Add a step's samples. Returns why the branch ends with them, if it does."""
        atlas = self.atlas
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
        return ""

    def _closes(self, track: Track, node: Node, start: Sample) -> bool:
        """Whether the way to the node leads through the start, and if so end the track there."""
        last, q = track.nodes[-1], start.y[-1]
        heading = (node.y[-1] - last.y[-1]) * start.tangent[-1]
        if last.y[-1] == q or heading <= 0 or not self.atlas.passes(last, node, start):
            return False
        track.nodes.append(Node.of(self._sampler.between(last.y, node.y, q) or start))
        return True
