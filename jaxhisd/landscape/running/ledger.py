"""Turning the ends of searches into points and edges."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxhisd.landscape.identity.catalogue import Catalogue
from jaxhisd.landscape.identity.families import Families
from jaxhisd.landscape.identity.fingerprint import another_system
from jaxhisd.landscape.identity.near_copies import NearCopies
from jaxhisd.landscape.running.departures import Departure, Site
from jaxhisd.landscape.running.kernels import Expected, Kernels
from jaxhisd.landscape.running.limits import Limits
from jaxhisd.landscape.running.omissions import note_pinned, note_unjudged
from jaxhisd.landscape.running.provable import drop_stale_proof
from jaxhisd.landscape.running.recheck import change_in_force, change_in_verdict
from jaxhisd.landscape.running.sliding import advanced
from jaxhisd.landscape.running.thrift import searched
from jaxhisd.landscape.running.zero_modes import ZeroModes
from jaxhisd.landscape.storage.records import Contents, Edge, Record
from jaxhisd.linalg.backend import on_cpu
from jaxhisd.parallel.batch import rows
from jaxhisd.parallel.deadline import OutOfTime
from jaxhisd.problem.black_box.budget import calls_left, calls_made, over_budget
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.warning import warn
from jaxhisd.search.method import Goal
from jaxhisd.search.status import Status
from jaxhisd.search.verdict import End, Verdict

_CACHE_BYTES = 2**28  # of eigenvectors; the rest are computed again when needed
_VERDICTS = 4  # at a time, after which the other ends are looked up again
_CELL = 1e-3  # of the length: ends within one such cell are likely to be one point
_DENSE_VERDICTS = 256  # of stored points at a time
_CHECK_CALLS, _CHECK_SHARE = 500, 4  # of a black box for stored points, and at most 1/4 of a budget
_PROBE_CALLS = 40  # of a verdict, beyond two for each unknown
_SAME_PLACE = 0.25  # of a point's radius: two of its copies are further apart


def _is_below(point: Record, source: Record) -> bool:
    return point.index < source.index and not point.energy >= source.energy


class Ledger:
    """A landscape under construction. Its records are in the user's units, its searches are not.

    `problem` has been measured, and holds NumPy arrays.
    """

    def __init__(
        self,
        problem: Problem,
        contents: Contents,
        limits: Limits | None = None,
        saves: int = 0,
        expected: Expected = Expected.MANY,
    ):
        self.problem, self.contents, self.limits = problem, contents, limits or Limits()
        self.kernels = Kernels(
            problem, np.dtype(contents.header.dtype), self.limits.deadline, saves, expected
        )
        self.changed: set[int] = set()
        self.units = problem.to_user(np.ones(problem.layout.size, self.kernels.dtype))
        self._widest = float(self.units.max())  # a stored length is that along this coordinate
        self._catalogue: Catalogue | None = None
        self._modes: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._unchecked: set[int] = set()  # stored points that have had no verdict in this run
        self._owner = ""
        self._linked = {self._link(edge) for edge in contents.edges}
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
                    with contextlib.suppress(OutOfTime):  # after which no point is entered
                        self._zero_modes.probe(self.sites([record])[0], self._found_by)
        return self._catalogue

    @functools.cached_property
    def _near_copies(self) -> NearCopies:
        return NearCopies(self.problem, self.units, self.catalogue)

    @functools.cached_property
    def _zero_modes(self) -> ZeroModes:
        return ZeroModes(self.problem, self.units, self.catalogue)

    @functools.cached_property
    def _families(self) -> Families:
        return Families(self.problem, self.catalogue, functools.partial(advanced, self.kernels))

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
                if record.id in self._unchecked and not over_budget(self.problem.system):
                    self._require(change_in_verdict(self.problem, record, rows(verdicts, i)))
                    self._unchecked.remove(record.id)
                    self.contents.progress.note("unchecked", len(self._unchecked))
                found[record.id] = _known_modes(rows(verdicts, i))
                self._keep_modes(record, found[record.id])
        return [Site(r, *self.place(r), *(found.get(r.id) or self._modes[r.id])) for r in records]

    def recheck(self, owner: str) -> None:
        """Refuse stored points unless the system still has them, and drop another's proof."""
        self._unchecked, self._owner = {record.id for record in self.contents.records}, owner
        try:
            self._recheck_points()
        except OutOfTime:
            self._recheck_forces()
        drop_stale_proof(self.problem, self.contents)

    def _recheck_points(self) -> None:
        """A black box is given a few calls.

        The points that those do not cover count as unchecked, until a search is to leave them.
        """
        records, system = self.contents.records, self.problem.system
        if not system.on_host:
            count = _VERDICTS if self.kernels.jacobian.tracked else _DENSE_VERDICTS
            for first in range(0, len(records), count):
                self.sites(records[first : first + count])
            return
        last = calls_made(system) + min(_CHECK_CALLS, calls_left(system) / _CHECK_SHARE)
        for record in records:
            if calls_made(system) + 2 <= last:
                self._require(change_in_force(self.problem, record))
        for record in records:
            if calls_made(system) + 2 * len(record.x) + _PROBE_CALLS <= last:
                self.sites([record])
        if records:
            self.contents.progress.note("unchecked", len(self._unchecked))

    def _recheck_forces(self) -> None:
        """Of the points whose verdict has had no time. A black box has begun with its forces."""
        if not self.problem.system.on_host:
            for number in sorted(self._unchecked):
                self._require(change_in_force(self.problem, self.contents.records[number]))
        self.contents.progress.note("unchecked", len(self._unchecked))

    def _require(self, change: str) -> None:
        if change:
            raise another_system(self._owner, self.contents.header, change)

    def are_copies(self, record: Record, x: np.ndarray) -> bool:
        return self.catalogue.are_copies(record, x)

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
            site = None if known else other.sites([record])[0]._replace(record=copy)
            points[record.id] = known or self._admit_all([site])[0]
        for edge in other.contents.edges:
            source, target = points[edge.source], points[edge.target]
            # The branches of a saddle's copy may be counted the other way round.
            if source and target and not (source.index == 1 and source.id in before):
                self.connect(edge._replace(source=source.id, target=target.id))

    def place(self, record: Record) -> tuple[np.ndarray, float]:
        """A point's position and radius, in the measured units."""
        return record.x / self.units, self.measured_length(record.radius)

    def measured_length(self, stored: float) -> float:
        return stored / self._widest

    def _keep_modes(self, record: Record, modes: tuple[np.ndarray, np.ndarray]) -> None:
        if (len(self._modes) + 1) * modes[1].nbytes <= _CACHE_BYTES:
            self._modes[record.id] = modes

    def run(
        self, searches: list[Departure], descending: bool = False
    ) -> tuple[list[Record | None], Any]:
        """Do the searches, keep what is new, and return the point at which each ended."""
        goals, records = [self._goal(search) for search in searches], self.contents.records
        arrivals, known = searched(self.kernels, self.catalogue, records, goals, descending)
        stopped = np.isin(arrivals.status, (Status.SUCCESS, Status.STALLED))
        parents = [one.parent for one in searches]
        with self.counting(len(searches)):
            ends, statuses = self.receive(arrivals.end, stopped, parents, known)
        arrivals.status[list(statuses)] = list(statuses.values())
        self.link(searches, ends)
        return ends, arrivals

    @contextlib.contextmanager
    def counting(self, searches: int) -> Iterator[None]:
        """Around their verdicts, without which they are not known to be fruitless."""
        progress = self.contents.progress
        progress.searches += searches
        try:
            yield
        except OutOfTime:
            progress.searches = max(progress.searches - searches, progress.last_discovery)
            raise

    def try_newton(
        self, starts: np.ndarray, steps: np.ndarray, parents: Sequence[int], top: int
    ) -> list[Record | None]:
        """The same for Newton's method, in steps of at most these lengths and up to an index."""
        ends = self.kernels.damped_newton(starts, steps)
        return self.receive(ends.end, ends.arrived & (ends.index <= top), parents)[0]

    def link(self, searches: list[Departure], ends: list[Record | None]) -> None:
        """Enter an edge for each search that has led down."""
        for search, end in zip(searches, ends, strict=True):
            if end is None or search.branch is None:
                continue
            if _is_below(end, self.contents.records[search.parent]):
                self.connect(Edge(search.parent, end.id, "search", search.branch))

    def _goal(self, search: Departure) -> Goal:
        """A model starts from the Hessian of the point that the search leaves."""
        modes = self._modes.get(search.parent)
        if not (self.kernels.is_quasi_newton and self.problem.system.is_gradient and modes):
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
        try:
            verdicts = self._identify(ends, stopped, parents, points)
        finally:  # a deadline may strike after some points have been entered
            self.count_hits(points, parents)
        note_unjudged(set(verdicts.values()), self.kernels, self.contents.progress)
        return points, verdicts

    def _identify(
        self, ends: End, stopped: np.ndarray, parents: Sequence[int], points: list[Record | None]
    ) -> dict[int, int]:
        """Fill in the points, and return the verdicts that this took."""
        verdicts: dict[int, int] = {}
        xs, candidates = ends.x * self.units, np.flatnonzero(stopped).tolist()
        while candidates:
            for i in candidates:
                points[i] = points[i] or self.catalogue.find(xs[i])
            unknown = [i for i in candidates if points[i] is None]
            judged = self._next_to_judge(unknown, ends.x, first=not verdicts)
            candidates = sorted(set(unknown).difference(judged))
            if not judged:
                break
            statuses, sites = self._examined(rows(ends, judged))
            for i, status, site in zip(judged, statuses, sites, strict=True):
                verdicts[i] = int(status)
                if site is not None:
                    site.record.parent = parents[i]
            for i, point in zip(judged, self._admit_all(sites), strict=True):
                points[i] = point
            if candidates and self.kernels.is_late:
                break
        return verdicts

    def count_hits(self, points: Sequence[Record | None], parents: Sequence[int]) -> None:
        for parent, point in zip(parents, points, strict=True):
            if point is not None and point.id != parent:
                point.hits += 1
                self.changed.add(point.id)

    def _next_to_judge(self, unknown: list[int], xs: np.ndarray, first: bool) -> list[int]:
        """Many ends are often one new point. Once that is entered, the others need no verdict."""
        if self.kernels.is_quasi_newton:
            return unknown[:1]
        if self.kernels.jacobian.tracked and on_cpu():
            return unknown[:_VERDICTS]
        if not (first and unknown):
            return unknown
        cells = np.round(xs[unknown] / (_CELL * self.problem.scales.length))
        one_in_each = np.unique(cells, axis=0, return_index=True)[1]
        return [unknown[i] for i in sorted(one_in_each)]

    def _examined(self, ends: End) -> tuple[np.ndarray, list[Site | None]]:
        """Each end's status, and the new point for each that is stationary."""
        verdicts, radii = self.kernels.examine(ends)
        note_pinned(verdicts, self.problem.system, self.limits, self.contents.progress)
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

    def _admit_all(self, sites: Sequence[Site | None]) -> list[Record | None]:
        """The point that each is, known or new. Their walks to a continuum share their batches."""
        candidates = [site.record for site in sites if site is not None]
        loose = [one for one in candidates if one.nullity or one.family]
        points = dict(zip(loose, self._families.find(loose), strict=True))
        for site in filter(None, sites):
            if points.get(site.record) is None:
                point = points[site.record] = self._admit(site)
                if point is not None and point.family:
                    loose = [one for one in loose if points[one] is None]
                    points.update(zip(loose, self._families.find(loose, point), strict=True))
        return [site and points[site.record] for site in sites]

    def _admit(self, site: Site) -> Record | None:
        catalogue, records, candidate = self.catalogue, self.contents.records, site.record
        known = catalogue.find_copy(candidate)
        if known is not None or not self.limits.admit(self.problem, candidate):
            return known
        if alike := (candidate.nullity or candidate.family) and catalogue.families_like(candidate):
            known = self._families.find_among(candidate, alike)
            if known is not None or self.kernels.is_late:  # a walk that was cut shows nothing
                return known
        if self.full:
            return None
        candidate.id = len(records)
        if candidate.nullity:
            self._zero_modes.probe(site, self._found_by)
            if alike and not candidate.family and self._families.has_left(candidate):
                candidate.family = True
                catalogue.varying.add(candidate.id)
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

    def _found_by(self, goals: list[Goal]) -> list[Record]:
        """The points at which searches end, without entering them."""
        _, sites = self._examined(self.kernels.search(goals).end)
        return [site.record for site in sites if site is not None]


def _known_modes(verdict: Verdict) -> tuple[np.ndarray, np.ndarray]:
    known = ~np.isnan(verdict.values)
    return np.asarray(verdict.values[known]), np.asarray(verdict.basis[known])
