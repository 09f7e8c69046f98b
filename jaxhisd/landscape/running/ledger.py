"""Turning the ends of searches into points and edges."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxhisd.landscape.identity.catalogue import Catalogue
from jaxhisd.landscape.identity.near_copies import NearCopies
from jaxhisd.landscape.running.departures import Departure, Site
from jaxhisd.landscape.running.kernels import Kernels, rows
from jaxhisd.landscape.running.thrift import searched
from jaxhisd.landscape.storage.records import Contents, Edge, Record
from jaxhisd.linalg.backend import on_cpu
from jaxhisd.measure import families
from jaxhisd.search.method import Goal
from jaxhisd.search.status import Status
from jaxhisd.search.verdict import End, Verdict
from jaxhisd.systems.problem import Problem
from jaxhisd.systems.warning import warn

_CACHE_BYTES = 2**28  # of eigenvectors; the rest are computed again when needed
_PROBE_STEPS = 0.2, 0.02, 0.002  # radii along a zero mode: shorter ones, if the searches stray
_VERDICTS = 4  # at a time, after which the other ends are looked up again
_PROBED_MODES = 3
_SAME_PLACE = 0.25  # of a point's radius: two of its copies are further apart
_RETURNED, _STRAYED = 0.4, 2  # of such a step; a search that ends between has found a copy
_MERGING = (
    " Points that agree in energy and spectrum count as one, which may merge distinct families."
)
_NOISY = (
    "A stationary point was left out, because noise hides the sign of an eigenvalue. "
    "Tighten the settings of your own code, or declare the symmetry of a zero mode."
)
_PINNED = (
    "A state was left out, because the declared symmetry does not hold there. If the grid pins it, "
    "refine the grid, or declare only what is exact: Translations(lattice=True), Mirror and Turn."
)


@dataclass(frozen=True)
class Limits:
    """Which points are kept, and until when."""

    max_index: float = np.inf
    max_energy: float = np.inf
    max_points: float = np.inf
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    deadline: float = np.inf  # at which searches are cut short

    def admit(self, problem: Problem, record: Record) -> bool:
        lower = np.asarray(self.lower - record.spread)
        x = problem.system.space.lifted(problem.layout, record.x, lower)
        inside = np.all((lower <= x) & (x <= self.upper + record.spread))
        return (
            bool(inside) and record.index <= self.max_index and not record.energy > self.max_energy
        )


def _is_below(point: Record, source: Record) -> bool:
    return point.index < source.index and not point.energy >= source.energy


class Ledger:
    """A landscape under construction. Its records are in the user's units, its searches are not.

    `problem` has been measured, and holds NumPy arrays.
    """

    def __init__(
        self, problem: Problem, contents: Contents, limits: Limits | None = None, saves: int = 0
    ):
        self.problem, self.contents, self.limits = problem, contents, limits or Limits()
        self.kernels = Kernels(
            problem, np.dtype(contents.header.dtype), self.limits.deadline, saves
        )
        self.changed: set[int] = set()
        self.units = problem.to_user(np.ones(problem.layout.size, self.kernels.dtype))
        self._widest = float(self.units.max())  # a stored length is that along this coordinate
        self._catalogue: Catalogue | None = None
        self._modes: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._linked = {self._link(edge) for edge in contents.edges}
        self._warned = False
        for record in contents.records:
            if record.spread is None:
                record.spread = record.uncertainty / self._widest * self.units
        if all(group.countable for group in problem.system.symmetry):
            # With every copy counted, the alternating sum is that of the whole space.
            euler = problem.system.space.euler_characteristic(problem.layout)
            contents.header = replace(contents.header, euler=euler)

    @property
    def catalogue(self) -> Catalogue:
        if self._catalogue is None:
            self._catalogue = Catalogue(self.problem, self.units)
            for record in self.contents.records:
                copies = self._catalogue.add(record)
                if record.copies is None and copies is not None:  # as in an older store
                    record.copies = copies
                    self.changed.add(record.id)
                if record.family and record.nullity:
                    self._probe(self.sites([record])[0])
        return self._catalogue

    @functools.cached_property
    def _near_copies(self) -> NearCopies:
        return NearCopies(self.problem, self.units, self.catalogue)

    @property
    def full(self) -> bool:
        return len(self.contents.records) >= self.limits.max_points

    def _link(self, edge: Edge) -> tuple:
        descent = self.contents.records[edge.source].index == 1
        return edge.source, edge.target, edge.branch if descent else 0

    def connect(self, edge: Edge) -> None:
        """Add an edge once. The two descents of an index-1 saddle count apart."""
        if self._link(edge) not in self._linked:
            self.contents.edges.append(edge)
            self._linked.add(self._link(edge))

    def sites(self, records: list[Record]) -> list[Site]:
        lacking = [record for record in records if record.id not in self._modes]
        found = {}
        if lacking:
            xs = [record.x / self.units for record in lacking]
            verdicts, _ = self.kernels.examine(self.kernels.at(xs))
            for i, record in enumerate(lacking):
                found[record.id] = _known_modes(rows(verdicts, i))
                self._keep_modes(record, found[record.id])
        return [Site(r, *self.place(r), *(found.get(r.id) or self._modes[r.id])) for r in records]

    def vicinity(self, record: Record) -> float:
        """How near a search must come to have reached this copy of a point, and no other."""
        radius = max(self.place(record)[1], float(self.problem.scales.length))
        return _SAME_PLACE * radius + 2 * float(np.linalg.norm(record.spread / self.units))

    def site_at(self, record: Record, x: np.ndarray) -> Site:
        """A copy of a point, with the modes that it has there."""
        verdicts, _ = self.kernels.examine(self.kernels.at([x]))
        return Site(record, x, self.place(record)[1], *_known_modes(rows(verdicts, 0)))

    def absorb(self, other: "Ledger") -> None:
        """Take over the points and edges of another ledger of the same problem."""
        points = {}
        before = {edge.source for edge in self.contents.edges if edge.kind == "flow"}
        for record in other.contents.records:
            copy = replace(record, parent=-1, sweeps=0, hits=1)
            known = self.catalogue.find_copy(copy)
            points[record.id] = known or self._admit(other.sites([record])[0]._replace(record=copy))
        for edge in other.contents.edges:
            source, target = points[edge.source], points[edge.target]
            # The branches of a saddle's copy may be counted the other way round.
            if source and target and not (source.index == 1 and source.id in before):
                self.connect(edge._replace(source=source.id, target=target.id))

    def place(self, record: Record) -> tuple[np.ndarray, float]:
        """A point's position and radius, in the measured units."""
        return record.x / self.units, record.radius / self._widest

    def _keep_modes(self, record: Record, modes: tuple[np.ndarray, np.ndarray]) -> None:
        if (len(self._modes) + 1) * modes[1].nbytes <= _CACHE_BYTES:
            self._modes[record.id] = modes

    def run(
        self, searches: list[Departure], descending: bool = False
    ) -> tuple[list[Record | None], Any]:
        """Do the searches, keep what is new, and return the point at which each ended."""
        arrivals, known = searched(
            self.kernels, self.catalogue, [self._goal(search) for search in searches], descending
        )
        self.contents.progress.searches += len(searches)
        stopped = np.isin(arrivals.status, (Status.SUCCESS, Status.STALLED))
        ends, statuses = self.receive(
            arrivals.end, stopped, [one.parent for one in searches], known
        )
        arrivals.status[list(statuses)] = list(statuses.values())
        for search, end in zip(searches, ends, strict=True):
            if end is None or search.branch is None:
                continue
            if _is_below(end, self.contents.records[search.parent]):
                self.connect(Edge(search.parent, end.id, "search", search.branch))
        return ends, arrivals

    def _goal(self, search: Departure) -> Goal:
        """A model starts from the Hessian of the point that the search leaves."""
        modes = self._modes.get(search.parent)
        if not (self.kernels.learns and self.problem.system.is_gradient and modes):
            return search.goal
        values, basis = modes
        return search.goal._replace(known=(basis.T * values) @ basis)

    def receive(
        self,
        ends: End,
        stopped: np.ndarray,
        parents: Sequence[int],
        known: dict[int, Record] | None = None,
    ) -> tuple[list[Record | None], dict[int, int]]:
        """The point at each end that has stopped, and by row the verdicts on the unknown ends."""
        points: list[Record | None] = [(known or {}).get(i) for i in range(len(parents))]
        xs, candidates, verdicts = ends.x * self.units, np.flatnonzero(stopped).tolist(), {}
        while candidates:
            for i in candidates:
                points[i] = points[i] or self.catalogue.find(xs[i])
            unknown = [i for i in candidates if points[i] is None]
            # Many ends are often one new point, and a large system's verdict is dear.
            count = _VERDICTS if self.kernels.jacobian.tracked and on_cpu() else len(unknown)
            count = 1 if self.kernels.learns else count
            judged, candidates = unknown[:count], unknown[count:]
            if not judged:
                break
            statuses, sites = self._examined(rows(ends, judged))
            for i, status, site in zip(judged, statuses, sites, strict=True):
                verdicts[i] = int(status)
                if site is not None:
                    site.record.parent = parents[i]
                    points[i] = self._admit(site)
            if candidates and self.kernels.is_late:
                break
        self._note_left_out(set(verdicts.values()))
        for parent, point in zip(parents, points, strict=True):
            if point is not None and point.id != parent:
                point.hits += 1
                self.changed.add(point.id)
        return points, verdicts

    def _note_left_out(self, statuses: set[int]) -> None:
        if Status.NOISY in statuses and not self.kernels.is_late:
            self.contents.progress.note("noisy")
            warn(_NOISY)
        if Status.SPECTRUM in statuses:
            self.contents.progress.note("left_out")
            preconditioned = self.problem.system.preconditioner is not None
            warn(
                "A stationary point was left out, because its spectrum did not converge within "
                f"{self.kernels.jacobian.tracked} modes. Set max_index"
                f"{'' if preconditioned else ', or give a preconditioner'}."
            )

    def _note_pinned(self, verdicts: Verdict) -> None:
        system, limits = self.problem.system, self.limits
        # In a field such a state is a travelling wave, and so rightly left out.
        gridded = system.is_gradient and any(group.approximate for group in system.symmetry)
        wanted = (verdicts.index <= limits.max_index) & (verdicts.energy <= limits.max_energy)
        pinned = gridded and np.any(wanted & (verdicts.status == Status.NOT_SYMMETRIC))
        if pinned and not self.contents.progress.noted("pinned"):
            self.contents.progress.note("pinned")
            warn(_PINNED)

    def _examined(self, ends: End) -> tuple[np.ndarray, list[Site | None]]:
        """Each end's status, and the new point for each that is stationary."""
        verdicts, radii = self.kernels.examine(ends)
        self._note_pinned(verdicts)
        return verdicts.status, [
            self.site_of(np.array(ends.x[i]), rows(verdicts, i), float(radii[i]))
            if status == Status.SUCCESS
            else None
            for i, status in enumerate(verdicts.status)
        ]

    def site_of(self, x: np.ndarray, verdict: Verdict, radius: float) -> Site:
        """A judged point, which has not been entered."""
        values = np.asarray(verdict.eigenvalues)
        values = values[~np.isnan(values)]
        record = Record(
            id=-1,
            x=x * self.units,
            energy=float(verdict.energy),
            index=int(verdict.index),
            nullity=int(verdict.nullity),
            eigenvalues=values if self.problem.system.is_gradient else -values,
            residual=float(verdict.residual),
            uncertainty=float(np.max(verdict.spread)) * self._widest,
            radius=radius * self._widest,
            family=self.catalogue.all_families,
            hits=0,
            spread=verdict.spread * self.units,
        )
        return Site(record, x, radius, *_known_modes(verdict))

    def _admit(self, site: Site) -> Record | None:
        catalogue, records, candidate = self.catalogue, self.contents.records, site.record
        known = catalogue.find_copy(candidate)
        if known is None and (candidate.nullity or candidate.family):
            known = catalogue.find_family(candidate)
        if known is not None or self.full or not self.limits.admit(self.problem, candidate):
            return known
        candidate.id = len(records)
        if candidate.nullity:
            self._probe(site)
            if known := catalogue.find_copy(candidate):
                return known
        if warning := self._near_copies.warning(candidate, records):
            warn(warning)
        candidate.copies = catalogue.add(candidate)
        records.append(candidate)
        self._keep_modes(candidate, (site.values, site.basis))
        self.changed.add(candidate.id)
        self.contents.progress.last_discovery = self.contents.progress.searches
        return candidate

    def _probe(self, site: Site) -> None:
        """Step along the zero modes and search again: an isolated point pulls the search back."""
        record, catalogue = site.record, self.catalogue
        modes, unstable = site.basis[: record.index + record.nullity], site.basis[: record.index]
        null = families.null_directions(self.problem, site.x, modes, record.index)
        for step in max(site.radius, self.problem.scales.length) * np.array(_PROBE_STEPS):
            starts = [site.x + s * step * mode for mode in null[:_PROBED_MODES] for s in (1, -1)]
            ends = self.kernels.search([Goal(x, record.index, unstable, step) for x in starts]).end
            others = [other.record for other in self._examined(ends)[1] if other is not None]
            gaps = [np.abs(catalogue.gap(other.x, record.x)) for other in others]
            moved = [np.linalg.norm(gap / self.units) / step for gap in gaps]
            # Where families cross, the neighbours of a point may have another index.
            stayed = itertools.compress(others, [_RETURNED <= way < _STRAYED for way in moved])
            copies = [one for one in stayed if one.nullity and catalogue.same_level(record, one)]
            if len(copies) >= 2:
                self._mark_family(site, copies, null)
                return
            if returns := [gap for gap, way in zip(gaps, moved, strict=True) if way < _RETURNED]:
                record.spread = np.maximum(record.spread, 2 * np.max(returns, axis=0))
                record.uncertainty = float(np.max(record.spread / self.units)) * self._widest
                return

    def _mark_family(self, site: Site, copies: list[Record], null: np.ndarray) -> None:
        site.record.family = True
        if not all(self.catalogue.same_spectrum(site.record, copy) for copy in copies):
            self.catalogue.varying.add(site.record.id)
        if not self._warned:
            self._warned = True
            warn(families.describe(self.problem, site.x, null) + _MERGING)


def _known_modes(verdict: Verdict) -> tuple[np.ndarray, np.ndarray]:
    known = ~np.isnan(verdict.values)
    return np.asarray(verdict.values[known]), np.asarray(verdict.basis[known])
