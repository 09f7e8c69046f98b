"""Deciding which searches come next, and when to stop."""

import heapq
from collections.abc import Iterator

import numpy as np

from jaxhisd.dynamics.modes import prefers_dense
from jaxhisd.landscape.running import departures
from jaxhisd.landscape.running.connections import descend
from jaxhisd.landscape.running.kernels import Task
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.storage.records import Record
from jaxhisd.search.status import Status


class Planner:
    """Every choice depends on the seed and on counts, never on a clock or the number of cores."""

    def __init__(self, ledger: Ledger, upward: bool, seed: int):
        self.ledger, self.upward, self.seed = ledger, upward, seed
        problem = ledger.problem
        self.top = int(min(ledger.limits.max_index, problem.dimension))
        # Fruitless searches to sit through at least: many where they are cheap.
        self._cheap = cheap = prefers_dense(problem) and not problem.is_black_box
        self.patience = int(np.clip(2e6 / problem.layout.size**2, 100, 3000)) if cheap else 60
        self._queue: list[tuple[float, float, int]] = []
        self._queued = 0
        self._extent = 0.0

    def rounds(self, starts: np.ndarray) -> Iterator[None]:
        """Explore, pausing after each batch, until nothing new appears."""
        yield from self._begin(starts)
        while self._queue and not self._exhausted():
            records = self._next_records()
            tasks = [
                task
                for record, basis in zip(records, self.ledger.bases(records), strict=True)
                for task in self._sweep(record, basis)
            ]
            if tasks:
                self.ledger.run(tasks)
            self._welcome()
            for record in records:
                record.sweeps += 1
                self.ledger.changed.add(record.id)
                if self.upward or record.index > 0:
                    self._enqueue(record)
            yield

    def _begin(self, starts: np.ndarray) -> Iterator[None]:
        ledger, rng = self.ledger, np.random.default_rng(self.seed)
        verdicts, _ = ledger.kernels.examine(starts, starts, np.zeros(len(starts)))
        if np.all(verdicts.index < 0) or np.all(verdicts.status == Status.UNDEFINED):
            raise ValueError(f"x0 is no usable start. {Status(verdicts.status[0])}")
        tasks = []
        for x, index, status in zip(starts, verdicts.index.tolist(), verdicts.status, strict=True):
            indices = {min(max(index, 0), self.top)}
            if status != Status.SUCCESS and self.upward:
                indices |= {0, min(1, self.top)}
            elif status != Status.SUCCESS and np.isfinite(ledger.limits.max_index):
                indices.add(self.top)
            tasks += [departures.from_start(x, k) for k in sorted(indices, reverse=True)]
        for _ in range(16):
            ledger.run(tasks)
            self._welcome()
            yield
            if ledger.contents.records:
                return
            # Nothing within the limits was reached from the starts, so look around them.
            tasks = [
                departures.from_start(
                    starts[rng.integers(len(starts))],
                    int(rng.integers(min(self.top, 4) + 1)),
                    rng.normal(size=starts.shape[1]) * 100 ** rng.random() / starts.shape[1] ** 0.5,
                )
                for _ in range(self.patience // 16)
            ]

    def _enqueue(self, record: Record) -> None:
        # The neighbours of a rarely found point tend to be rare too, so its turn comes sooner.
        # Among equals low points go first, which is what a run with a budget should cover.
        turn = record.sweeps * (1 + record.hits) ** 0.5
        heapq.heappush(self._queue, (turn, np.nan_to_num(record.energy), record.id))

    def _welcome(self) -> None:
        """Queue the new points, and give each index-1 saddle its descents at once."""
        records = self.ledger.contents.records
        while new := records[self._queued :]:
            self._queued = len(records)
            for record in new:
                self._enqueue(record)
                self._extent = max(self._extent, float(np.linalg.norm(record.x - records[0].x)))
            if saddles := [record for record in new if record.index == 1 and record.sweeps == 0]:
                descend(self.ledger, saddles)

    def _next_records(self) -> list[Record]:
        records, searches = [], 0
        while self._queue and searches < self.patience // 4:
            record = self.ledger.contents.records[heapq.heappop(self._queue)[2]]
            records.append(record)
            searches += departures.count(record, self._repeats())
        return records

    def _repeats(self) -> int:
        """A landscape of few points still fills its batches."""
        return max(1, self.patience // (64 * len(self.ledger.contents.records)))

    def _sweep(self, record: Record, basis: np.ndarray) -> list[Task]:
        reach = departures.Reach(self.upward, self.top, self._extent)
        if record.sweeps == 0:
            return departures.first_sweep(record, basis, reach) + self._special(record)
        rng = np.random.default_rng([self.seed, record.id, record.sweeps])
        return [
            task
            for _ in range(self._repeats())
            for task in departures.later_sweep(record, basis, reach, rng)
        ]

    def _special(self, record: Record) -> list[Task]:
        """Relax within a symmetric subspace, to a point of whatever index."""
        if record.index > 0 or not self.upward:
            return []
        problem, length = self.ledger.problem, departures.length_at(record)
        x, none = problem.layout.unflatten(record.x), np.empty((0, len(record.x)))
        return [
            Task(problem.layout.flatten(start), 0, none, record.radius, length, record.id)
            for group in problem.system.symmetry
            for start in group.special_starts(x)
        ]

    def _exhausted(self) -> bool:
        """Wait as long again as the last discovery took, and longer while some point is rare."""
        progress, records = self.ledger.contents.progress, self.ledger.contents.records
        since = progress.searches - progress.last_discovery
        if self._queue[0][0] == 0 or since < max(self.patience, progress.last_discovery):
            return False
        few = 8 if self._cheap else 2
        rare = any(record.hits <= few and record.parent >= 0 for record in records)
        return not rare or since >= 3 * max(self.patience, progress.last_discovery)
