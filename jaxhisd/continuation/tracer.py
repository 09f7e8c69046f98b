"""Following every branch through some known points, and those that leave them."""

import collections
import contextlib
from collections.abc import Iterable, Iterator

import numpy as np

from jaxhisd.continuation.arclength import angle, is_within
from jaxhisd.continuation.atlas import Atlas, Node, Track
from jaxhisd.continuation.events import Found
from jaxhisd.continuation.sampler import Sample
from jaxhisd.continuation.stepping import Course, Step, walk
from jaxhisd.continuation.switching import departures
from jaxhisd.landscape.running.limits import Limits
from jaxhisd.landscape.storage.records import Record
from jaxhisd.parallel.ahead import ahead

_AIMED = 0.25  # radians between a branch and the way to its branch point


def _unfinished(node: Node) -> Track:
    return Track([node], ["unfinished", "unfinished"])


class Tracer:
    """It pauses after each step, so that the caller can end the run there.

    Attributes:
        skipped: The points that could not be followed, each with its p.
        forks: The branch points from which it has yet to switch.
    """

    def __init__(self, atlas: Atlas, over: tuple[float, float], limits: Limits, seed: int):
        self.atlas, self._sampler, self._limits = atlas, atlas.sampler, limits
        self.course = Course(np.array(sorted(map(atlas.sampler.weighted, over)))[:, None])
        self._rng = np.random.default_rng(seed)
        self._points: collections.deque[tuple[Record, float]] = collections.deque()
        self.forks: collections.deque[Found] = collections.deque()
        self._starts: collections.deque[Sample] = collections.deque()
        self.skipped: list[tuple[Record, float]] = []

    def meet(self, records: list[Record], p: float) -> None:
        self._points.extend((record, p) for record in records)

    def offer(self, start: Sample) -> bool:
        """Whether the sample is on a new branch, which then waits for its turn."""
        wanted = is_within(start.y, self.course.bounds) and self.admits(start)
        wanted = wanted and not start.is_singular and not self._waits(start)
        if new := wanted and not self.atlas.covers(start):
            self._starts.append(start)
        return new

    def _waits(self, start: Sample) -> bool:
        """Whether a copy of it is among the starts already."""
        sampler = self._sampler
        level = [s for s in self._starts if abs(s.y[-1] - start.y[-1]) <= sampler.margins.step]
        return any(sampler.catalogue().are_copies(s.record, start.record.x) for s in level)

    def rounds(self) -> Iterator[None]:
        """Follow the points that were met, unless they lie on known branches, and switch."""
        yield from self._trace_starts()
        while self._points or self.forks:
            yield from self._start_at_points() if self._points else self._start_at_forks()
            yield from self._trace_starts()

    def take_over(self, stored: Atlas, forks: list[float] | None) -> None:
        """`forks` are the values of p at which switching is still to do; None for all."""
        sampler = self._sampler
        self.atlas.tracks = [track for track in stored.tracks if len(track.nodes) > 1]
        self.atlas.events = [pair for pair in stored.events if pair[1] in self.atlas.tracks]
        for node in (track.nodes[0] for track in stored.tracks if len(track.nodes) == 1):
            self.meet([sampler.judged(node.y, sampler.axis).record], sampler.parameter(node.y))
        for event, _ in self.atlas.events:
            waits = forks is None or np.isclose(sampler.parameter(event.sample.y), forks).any()
            if event.kind == "branch" and waits:
                self.forks.append(event)

    def resume(self, endings: set[str]) -> Iterator[None]:
        """Go on with the branches that have ended in one of these ways."""
        for track in [track for track in self.atlas.tracks for _ in range(2)]:
            track.reverse()
            at_bound = track.ends[1] == "range" and track.nodes[-1].y[-1] in self.course.bounds
            if at_bound or track.ends[1] not in endings:
                continue
            first = self._end_of(track.nodes[::-1])
            if last := self._end_of(track.nodes):
                steps = walk(self._sampler, last, self.course)
                yield from self._extend(track, first.reversed() if first else last, steps)

    def _end_of(self, nodes: list[Node]) -> Sample | None:
        """The last sample, heading outward."""
        chord = nodes[-1].y - nodes[-2].y
        tangent = self._sampler.tangent_at(nodes[-1].y, chord / np.linalg.norm(chord))
        return None if tangent is None else self._sampler.judged(nodes[-1].y, tangent)

    def acquit(self) -> None:
        """What failed at an event may be explained by the branches that were found since."""
        for track in [track for track in self.atlas.tracks for _ in range(2)]:
            track.reverse()
            if track.ends[1] == "lost" and self._joins_branch_point(track):
                track.ends[1] = "branch"
        rolls = {p: self.atlas.at(self._sampler.weighted(p)) for p in {p for _, p in self.skipped}}
        self.skipped = [(record, p) for record, p in self.skipped if record not in rolls[p]]

    def waiting(self) -> list[Track]:
        """Each point whose turn has not come, as a branch of one sample."""
        nodes = [Node.of(start) for start in self._starts]
        for record, p in self._points:
            y = self._sampler.place(record.x, p)
            nodes.append(Node(y, record.energy, record.index, record.nullity))
        return list(map(_unfinished, nodes))

    def _start_at_points(self) -> Iterator[None]:
        """Those of one value only, whose branches will cover most of the others."""
        sampler, p = self._sampler, self._points[0][1]
        known = self.atlas.at(sampler.weighted(p))
        while self._points and self._points[0][1] == p:
            record = self._points[0][0]
            y = sampler.place(record.x, p)
            start = sampler.take(y, sampler.axis, sampler.size)
            if start is None or start.is_singular:
                self.skipped.append((record, p))
            elif start.record not in known:
                self._starts.append(start)
            self._points.popleft()
            yield

    def _start_at_forks(self) -> Iterator[None]:
        while self.forks:
            for start in departures(self._sampler, self.forks[0], self._rng):
                self.offer(start)
                yield
            self.forks.popleft()

    def admits(self, sample: Sample) -> bool:
        return self._limits.admit(self._sampler.problem, sample.record)

    def _trace_starts(self) -> Iterator[None]:
        """Idle cores walk from the later starts, in vain where an earlier branch covers them."""
        if not self._starts:
            return
        atlas, known = self.atlas, len(self.atlas.tracks)
        sides = [side for start in self._starts for side in (start.reversed(), start)]
        taken = sum(len(track.nodes) for track in atlas.tracks)
        walks = [walk(self._sampler.forked(taken), side, self.course) for side in sides]
        with ahead(walks, self._sampler.threads) as feeds:
            for back, forth in zip(feeds[::2], feeds[1::2], strict=True):
                with contextlib.closing(back), contextlib.closing(forth):
                    start = self._starts.popleft()
                    if atlas.covers(start, since=known):
                        continue
                    atlas.tracks.append(track := _unfinished(Node.of(start)))
                    yield from self._extend(track, start.reversed(), back)
                    back.close()
                    track.reverse()
                    if track.ends[0] != "closed":
                        yield from self._extend(track, start, forth)

    def _extend(self, track: Track, start: Sample, steps: Iterable[Step | str]) -> Iterator[None]:
        track.ends[1] = "unfinished"
        for step in steps:
            if reason := step if isinstance(step, str) else self._enter(track, step, start):
                track.ends[1] = reason
                track.ends[0] = reason if reason == "closed" else track.ends[0]
                return
            yield

    def _enter(self, track: Track, step: Step, start: Sample) -> str:
        """Add a step's samples. Returns why the branch ends with them, if it does."""
        atlas = self.atlas
        for event in step.events:
            if not self._is_in_bounds(event.sample.y, event.sample):
                return self._end_at_bounds(track, event.sample)
            if self._closes(track, Node.of(event.sample, event), start):
                return "closed"
            track.add(Node.of(event.sample, event))
            if atlas.enter(event, track) and event.kind == "branch":
                self.forks.append(event)
        if not self.admits(step.sample):
            return self._end_at_bounds(track, step.sample)
        turns_singular = step.sample.is_singular and not track.nodes[-1].nullity
        if turns_singular and not step.events and self._joins_branch_point(track):
            return "branch"
        if self._closes(track, Node.of(step.sample), start):
            return "closed"
        # Past a branch point, a branch may go on as a copy of itself or of another.
        if any(event.kind == "branch" for event in step.events) and atlas.covers(step.sample):
            return "branch"
        track.add(Node.of(step.sample))
        return ""

    def _joins_branch_point(self, track: Track) -> bool:
        """Whether the track heads for one where several eigenvalues vanish; if so, lead it there.

        Near such a point the branches almost form a ring, and rounding cannot tell them apart.
        """
        sampler, regular = self._sampler, [i for i, n in enumerate(track.nodes) if not n.nullity]
        if not regular or regular[-1] == 0:
            return False
        before, last = (track.nodes[regular[-1] + i].y for i in (-1, 0))
        heading = (last - before) / np.linalg.norm(last - before)
        for event in (e for e, _ in self.atlas.events if e.kind == "branch" and len(e.modes) > 1):
            for image in sampler.catalogue().images(event.sample.record):
                y = np.r_[image.x / sampler.units, event.sample.y[-1]]
                if np.linalg.norm(y - last) <= sampler.size and angle(heading, y - last) <= _AIMED:
                    track.nodes[regular[-1] + 1 :] = [Node.of(event.sample, event)._replace(y=y)]
                    return True
        return False

    def _is_in_bounds(self, y: np.ndarray, like: Sample) -> bool:
        sampler = self._sampler
        return self._limits.holds(sampler.problem, y[:-1] * sampler.units, like.record.spread)

    def _end_at_bounds(self, track: Track, beyond: Sample) -> str:
        """Add the sample at which the branch leaves the bounds on x, if that is what it does."""
        sampler, inside, outside = self._sampler, track.nodes[-1].y, beyond.y
        if self._is_in_bounds(outside, beyond):
            return "limits"
        while (width := float(np.linalg.norm(outside - inside))) > sampler.margins.step:
            end = sampler.corrected((inside + outside) / 2, (outside - inside) / width, width)
            if end is None or np.linalg.norm(end[0] - (inside + outside) / 2) > width / 2:
                break
            within = self._is_in_bounds(end[0], beyond)
            inside, outside = (end[0], outside) if within else (inside, end[0])
        if np.linalg.norm(inside - track.nodes[-1].y) > sampler.margins.step:
            sample = sampler.judged(inside, beyond.tangent, beyond)
            if sample.record.index <= self._limits.max_index:
                track.add(Node.of(sample))
        return "limits"

    def _closes(self, track: Track, node: Node, start: Sample) -> bool:
        """Whether the way to the node leads through the start, and if so end the track there."""
        last, q = track.nodes[-1], start.y[-1]
        heading = (node.y[-1] - last.y[-1]) * start.tangent[-1]
        if last.y[-1] == q or heading <= 0 or not self.atlas.passes(last, node, start):
            return False
        track.add(Node.of(self._sampler.between(last.y, node.y, q) or start))
        return True
