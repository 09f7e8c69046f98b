"""Finding points by Newton's method from around the known ones.

A trial gives no edge, but costs so much less than a search that most points are met this way first.
"""

import collections
import heapq
import math
from collections.abc import Iterator

import numpy as np

from jaxhisd.landscape.running.departures import Site, log_uniform
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.running.two_grid import TwoGrid
from jaxhisd.landscape.storage.records import Record
from jaxhisd.problem.system import flat_like

_WORK, _PATIENCE = 8e5, (100, 2000)  # fruitless trials to sit through: this over N, within these
_BATCHES = 8  # into which that many are cut, so that new points soon have their turn
_FROM_ONE = 4  # trials from a point at each of its turns
_STEP = 0.2, 0.8  # of a typical point's radius: the longest step of a trial
_JUMP = 0.7, 4  # times that step: how far off it starts
# The chances that it starts between two states, then halfway, and then also to one side.
_BETWEEN, _HALFWAY, _ASIDE = 0.5, 0.5, 0.3
MANY = 100  # points, among which two that are drawn by chance are seldom neighbours
_BLENDS = 0.3, 0.2, 0.5  # the chances that a jump is along one mode, two, or all
_MOST_MAPS = 3  # of the symmetry, applied in turn to give an image


class NewtonTrials:
    """They go on until as many have been fruitless as the last discovery took."""

    def __init__(
        self, ledger: Ledger, searcher: Ledger | TwoGrid, starts: np.ndarray, top: int, seed: int
    ):
        self.ledger, self._searcher, self._starts, self.top = ledger, searcher, starts, top
        self.patience = int(np.clip(_WORK / ledger.problem.layout.size, *_PATIENCE))
        self._rng = np.random.default_rng([seed, ledger.contents.progress.searches])
        self._turns: collections.Counter[int] = collections.Counter()
        self._done = self._last_discovery = self._known = 0

    @property
    def exhausted(self) -> bool:
        if len(self.ledger.contents.records) > self._known:
            self._known, self._last_discovery = len(self.ledger.contents.records), self._done
        return self._done - self._last_discovery >= max(self.patience, self._last_discovery)

    def rounds(self) -> Iterator[None]:
        """A few batches, after which the searches have their turn."""
        for _ in range(_BATCHES):
            if self.exhausted:
                return
            sites = self._sites()
            parents = np.repeat([site.record.id for site in sites], _FROM_ONE).tolist()
            self._searcher.try_newton(*self._trials(sites), parents, self.top)
            self._done += len(parents)
            yield

    @property
    def _batch(self) -> int:
        """At least a trial for each point, so that choosing among them all takes little time."""
        return max(self.patience // _BATCHES, min(len(self.ledger.contents.records), self.patience))

    def _sites(self) -> list[Site]:
        """The neighbours of a rarely found point tend to be rare too, so it has more turns."""
        records, chosen = self.ledger.contents.records, []

        def entry(record: Record) -> tuple[float, float, int]:
            turn = self._turns[record.id] * (1 + record.hits) ** 0.5
            return turn, 0.0 if math.isnan(record.energy) else record.energy, record.id

        queue = sorted(map(entry, records))
        for _ in range(self._batch // _FROM_ONE):
            chosen.append(records[queue[0][-1]])
            self._turns[chosen[-1].id] += 1
            heapq.heapreplace(queue, entry(chosen[-1]))
        return self.ledger.sites(chosen)

    def _trials(self, sites: list[Site]) -> tuple[np.ndarray, np.ndarray]:
        """The start and the longest step of each."""
        rng, records, count = self._rng, self.ledger.contents.records, _FROM_ONE * len(sites)
        radius = self.ledger.measured_length(np.median([record.radius for record in records]))
        steps = radius * log_uniform(rng, *_STEP, count)
        jumps = (steps * log_uniform(rng, *_JUMP, count))[:, None] * _headings(sites, rng)
        for i in np.flatnonzero(rng.random(count) < _BETWEEN * (len(records) < MANY)):
            way = self._share() * self._way_to_another(sites[i // _FROM_ONE])
            jumps[i] = way + jumps[i] * (rng.random() < _ASIDE)
        return np.repeat([site.x for site in sites], _FROM_ONE, axis=0) + jumps, steps

    def _share(self) -> float:
        """Halfway to a mirror image a state is symmetric, and Newton's method keeps it so."""
        return 0.5 if self._rng.random() < _HALFWAY else self._rng.random()

    def _way_to_another(self, site: Site) -> np.ndarray:
        """To a start, or to an image of this point or of any other. Saddles lie in between."""
        rng, problem, records = self._rng, self.ledger.problem, self.ledger.contents.records
        maps, layout = [fn for g in problem.system.symmetry for fn in g.finite_maps], problem.layout
        choices = [records[rng.integers(len(records))].x, problem.to_user(rng.choice(self._starts))]
        x = [*choices, site.record.x][rng.integers(len(choices) + bool(maps))]
        for _ in range(rng.integers(1, _MOST_MAPS + 1) if maps else 0):
            image = maps[rng.integers(len(maps))](layout.state(x))
            x = np.asarray(flat_like(layout, image, "Each map"))
        return problem.from_user(self.ledger.catalogue.gap(x, site.record.x))


def _headings(sites: list[Site], rng: np.random.Generator) -> np.ndarray:
    """Unit vectors along one of a site's modes, between two, or blended from all."""
    known = np.array([len(site.basis) for site in sites])[:, None, None]
    shape = len(sites), _FROM_ONE, known.max()
    counts = rng.choice([1, 2, known.max()], (*shape[:2], 1), p=_BLENDS)
    valid = np.arange(known.max()) < known
    ranks = np.argsort(np.argsort(-rng.random(shape) * valid))
    weights = rng.standard_normal(shape) * valid * (ranks < counts)
    weights /= np.maximum(np.linalg.norm(weights, axis=2, keepdims=True), np.finfo(float).tiny)
    pairs = zip(weights, sites, strict=True)
    return np.concatenate([own[:, : len(site.basis)] @ site.basis for own, site in pairs])
