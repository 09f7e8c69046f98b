"""Finding points by Newton's method from around the known ones, where a sparse factor is at hand.

A trial gives no edge, but costs so much less than a search that most points are met this way first.
"""

import collections
from collections.abc import Iterator

import numpy as np

from jaxhisd.landscape.running.departures import Site, jump_heading, log_uniform, mixed
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.problem.system import flat_like

_WORK, _PATIENCE = 8e5, (100, 2000)  # fruitless trials to sit through: this over N, within these
_BATCHES = 8  # into which that many are cut, so that new points soon have their turn
_FROM_ONE = 4  # trials from a point at each of its turns
_STEP = 0.2, 0.8  # of a typical point's radius: the longest step of a trial
_JUMP = 0.7, 4  # times that step: how far off it starts
# The chances that it starts between two states, then halfway, and then also to one side.
_BETWEEN, _HALFWAY, _ASIDE = 0.5, 0.5, 0.3
_MOST_MAPS = 3  # of the symmetry, applied in turn to give an image


class NewtonTrials:
    """They go on until as many have been fruitless as the last discovery took."""

    def __init__(self, ledger: Ledger, starts: np.ndarray, top: int, seed: int):
        self.ledger, self._starts, self.top = ledger, starts, top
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
            records = self.ledger.contents.records
            radius = np.median([self.ledger.place(record)[1] for record in records])
            trials = [self._trial(site, radius) for site in self._sites() for _ in range(_FROM_ONE)]
            parents, starts, steps = zip(*trials, strict=True)
            ends = self.ledger.kernels.damped_newton(starts, steps)
            kept = ends.arrived & (ends.index <= self.top)
            self.ledger.receive(ends.end, kept, parents)
            self._done += len(trials)
            yield

    def _sites(self) -> list[Site]:
        """The neighbours of a rarely found point tend to be rare too, so it has more turns."""
        records, chosen = self.ledger.contents.records, []
        for _ in range(self.patience // (_BATCHES * _FROM_ONE)):
            chosen.append(min(records, key=lambda r: self._turns[r.id] * (1 + r.hits) ** 0.5))
            self._turns[chosen[-1].id] += 1
        return self.ledger.sites(chosen)

    def _trial(self, site: Site, radius: float) -> tuple[int, np.ndarray, float]:
        rng, start = self._rng, site.x
        step, between = radius * log_uniform(rng, *_STEP), rng.random() < _BETWEEN
        if between:
            start = start + self._share() * self._way_to_another(site)
        if not between or rng.random() < _ASIDE:
            heading = jump_heading(site, mixed(site.values, site.basis, rng), rng)
            start = start + step * log_uniform(rng, *_JUMP) * heading
        return site.record.id, start, step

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
