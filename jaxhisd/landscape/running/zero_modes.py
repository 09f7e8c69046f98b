"""Whether a degenerate point stands alone or in a continuous family."""

import itertools
from collections.abc import Callable

import numpy as np

from jaxhisd.landscape.identity.catalogue import Catalogue
from jaxhisd.landscape.running.departures import Site
from jaxhisd.landscape.storage.records import Record
from jaxhisd.measure import families
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.warning import warn
from jaxhisd.search.method import Goal

_PROBE_STEPS = 0.2, 0.02, 0.002  # radii along a zero mode: shorter ones, if the searches stray
_PROBED_MODES = 3
_RETURNED, _STRAYED = 0.4, 2  # of such a step; a search that ends between has found a copy


class ZeroModes:
    """Marks the points of a catalogue that lie in a family, and warns of the first."""

    def __init__(self, problem: Problem, units: np.ndarray, catalogue: Catalogue):
        self._problem, self._units, self._catalogue = problem, units, catalogue
        self._warned = False

    def probe(self, site: Site, search: Callable[[list[Goal]], list[Record]]) -> None:
        """Step along the zero modes and search again: an isolated point pulls the search back."""
        record, catalogue = site.record, self._catalogue
        modes, unstable = site.basis[: record.index + record.nullity], site.basis[: record.index]
        null = families.null_directions(self._problem, site.x, modes, record.index)
        for step in max(site.radius, self._problem.scales.length) * np.array(_PROBE_STEPS):
            starts = [site.x + s * step * mode for mode in null[:_PROBED_MODES] for s in (1, -1)]
            others = search([Goal(x, record.index, unstable, step) for x in starts])
            gaps = [np.abs(catalogue.gap(other.x, record.x)) for other in others]
            moved = [np.linalg.norm(gap / self._units) / step for gap in gaps]
            # Where families cross, the neighbours of a point may have another index.
            stayed = itertools.compress(others, [_RETURNED <= way < _STRAYED for way in moved])
            copies = [one for one in stayed if one.nullity and catalogue.same_level(record, one)]
            if len(copies) >= 2:
                self._mark_family(site, copies, null)
                return
            if returns := [gap for gap, way in zip(gaps, moved, strict=True) if way < _RETURNED]:
                record.spread = np.maximum(record.spread, 2 * np.max(returns, axis=0))
                widest = float(self._units.max())
                record.uncertainty = float(np.max(record.spread / self._units)) * widest
                return

    def _mark_family(self, site: Site, copies: list[Record], null: np.ndarray) -> None:
        site.record.family = True
        if not all(self._catalogue.same_spectrum(site.record, copy) for copy in copies):
            self._catalogue.varying.add(site.record.id)
        if not self._warned:
            self._warned = True
            suspect = families.cause_of(self._problem, site.x, null)
            self._catalogue.undeclared = suspect.group if suspect else None
            warn(families.describe(self._problem, suspect))
