"""Turning the ends of searches into points and edges."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhisd.landscape.identity import families
from jaxhisd.landscape.identity.catalogue import Catalogue, uncertainty
from jaxhisd.landscape.running.departures import length_at
from jaxhisd.landscape.running.kernels import Kernels, Task, row
from jaxhisd.landscape.storage.records import Contents, Edge, Record
from jaxhisd.search.status import Status
from jaxhisd.search.verdict import Verdict
from jaxhisd.systems.problem import Problem

_CACHE_BYTES = 2**28  # of eigenvectors; the rest are computed again when needed


@dataclass(frozen=True)
class Limits:
    """Which points are kept."""

    max_index: float = np.inf
    max_energy: float = np.inf
    max_points: float = np.inf
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf

    def admit(self, problem: Problem, record: Record) -> bool:
        lower = np.asarray(self.lower - record.uncertainty)
        x = problem.system.space.lifted(problem.layout, record.x, lower)
        inside = np.all((lower <= x) & (x <= self.upper + record.uncertainty))
        return (
            bool(inside) and record.index <= self.max_index and not record.energy > self.max_energy
        )


def _is_below(point: Record, source: Record) -> bool:
    return point.index < source.index and not point.energy >= source.energy


class Ledger:
    """A landscape under construction."""

    def __init__(self, problem: Problem, contents: Contents, limits: Limits | None = None):
        self.problem, self.contents, self.limits = problem, contents, limits or Limits()
        self.kernels = Kernels(problem, np.dtype(contents.header.dtype))
        self.changed: set[int] = set()
        self._catalogue: Catalogue | None = None
        self._bases: dict[int, np.ndarray] = {}
        self._linked = {self._link(edge) for edge in contents.edges}
        self._warned = False

    @property
    def catalogue(self) -> Catalogue:
        if self._catalogue is None:
            self._catalogue = Catalogue(self.problem)
            for record in self.contents.records:
                self._catalogue.add(record)
                if record.family and record.nullity:
                    self._probe(record, self.bases([record])[0])
        return self._catalogue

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

    def bases(self, records: list[Record]) -> list[np.ndarray]:
        """The leading eigenvectors of each point."""
        lacking = [record for record in records if record.id not in self._bases]
        found = {}
        if lacking:
            xs = [record.x for record in lacking]
            verdicts, _ = self.kernels.examine(xs, xs, list(map(length_at, lacking)))
            for i, record in enumerate(lacking):
                found[record.id] = self._keep_basis(record, verdicts.basis[i])
        return [found[r.id] if r.id in found else self._bases[r.id] for r in records]

    def _keep_basis(self, record: Record, basis: np.ndarray) -> np.ndarray:
        basis = np.array(basis[: len(record.eigenvalues)])
        if (len(self._bases) + 1) * basis.nbytes <= _CACHE_BYTES:
            self._bases[record.id] = basis
        return basis

    def run(self, tasks: list[Task]) -> tuple[list[Record | None], Any]:
        """Do the searches, keep what is new, and return the point at which each ended."""
        arrivals, progress = self.kernels.search(tasks), self.contents.progress
        progress.searches += len(tasks)
        ends: list[Record | None] = [None] * len(tasks)
        unknown = []
        for i in np.flatnonzero(
            np.isin(arrivals.status, (Status.SUCCESS, Status.STALLED))
        ).tolist():
            if arrivals.status[i] == Status.SUCCESS:
                x = arrivals.x[i]
                ends[i] = self.catalogue.find(
                    x, uncertainty(x, arrivals.distance[i], tasks[i].length)
                )
            if ends[i] is None:
                unknown.append(i)
        if unknown:
            for i, candidate, basis in self._examined(tasks, arrivals, unknown):
                ends[i] = self._admit(candidate, basis)
        for task, end in zip(tasks, ends, strict=True):
            if end is not None and end.id != task.parent:
                end.hits += 1
                self.changed.add(end.id)
                if task.branch is not None and _is_below(end, self.contents.records[task.parent]):
                    self.connect(Edge(task.parent, end.id, "search", task.branch))
        return ends, arrivals

    def _examined(
        self, tasks: list[Task], arrivals: Any, rows: list[int]
    ) -> list[tuple[int, Record, np.ndarray]]:
        """Those of the rows that ended at a stationary point, each with its record and modes."""
        verdicts, reaches = self.kernels.examine(
            arrivals.x[np.array(rows)],
            [tasks[i].x0 for i in rows],
            [tasks[i].length for i in rows],
            None if arrivals.guess is None else arrivals.guess[np.array(rows)],
        )
        return [
            (
                i,
                self._record(tasks[i], arrivals, i, row(verdicts, n), reaches[n]),
                verdicts.basis[n],
            )
            for n, i in enumerate(rows)
            if verdicts.status[n] == Status.SUCCESS
        ]

    def _record(self, task: Task, arrivals: Any, i: int, verdict: Verdict, reach: float) -> Record:
        x, values = np.array(arrivals.x[i]), np.asarray(verdict.values)
        values = values[~np.isnan(values)]
        travelled = float(np.linalg.norm(x - task.x0))
        # The trust radius collapses on the way into a degenerate point.
        radius = max(float(arrivals.radius[i]), 0.01 * travelled, 0.01 * task.radius)
        return Record(
            id=-1,
            x=x,
            energy=float(verdict.energy),
            index=int(verdict.index),
            nullity=int(verdict.nullity),
            eigenvalues=values if self.problem.system.is_gradient else -values,
            residual=float(verdict.residual),
            uncertainty=uncertainty(x, float(verdict.distance), task.length),
            radius=min(radius, float(reach)),
            family=self.catalogue.all_families,
            parent=task.parent,
            hits=0,
        )

    def _admit(self, candidate: Record, basis: np.ndarray) -> Record | None:
        catalogue, records = self.catalogue, self.contents.records
        known = catalogue.find(candidate.x, candidate.uncertainty)
        if known is None and (candidate.nullity or candidate.family):
            known = catalogue.find_family(candidate)
        if known is not None or self.full or not self.limits.admit(self.problem, candidate):
            return known
        candidate.id = len(records)
        if candidate.nullity:
            self._probe(candidate, basis)
            if known := catalogue.find(candidate.x, candidate.uncertainty):
                return known
        records.append(candidate)
        catalogue.add(candidate)
        self._keep_basis(candidate, basis)
        self.changed.add(candidate.id)
        self.contents.progress.last_discovery = self.contents.progress.searches
        return candidate

    def _probe(self, record: Record, basis: np.ndarray) -> None:
        """Step along the zero modes and search again: an isolated point pulls the search back."""
        unstable, null = np.split(basis[: record.index + record.nullity], [record.index])
        catalogue, length = self.catalogue, length_at(record)
        for step in length * np.array([0.05, 5e-3, 5e-4]):  # shorter, if the searches stray
            tasks = [
                Task(record.x + sign * step * mode, record.index, unstable, step, length)
                for mode in null[:3]
                for sign in (1, -1)
            ]
            arrivals = self.kernels.search(tasks)
            gaps = np.linalg.norm(catalogue.embed(arrivals.x) - catalogue.embed(record.x), axis=1)
            ends = self._examined(tasks, arrivals, list(range(len(tasks))))
            returns = [gaps[i] for i, _, _ in ends if gaps[i] < 0.4 * step]
            copies = [
                other
                for i, other, _ in ends
                if 0.4 * step <= gaps[i] < 2 * step and catalogue.same_level(record, other)
            ]
            if len(copies) >= 2:
                self._mark_family(record, copies, null)
                return
            if returns:
                record.uncertainty = max(record.uncertainty, 2 * float(max(returns)))
                return

    def _mark_family(self, record: Record, copies: list[Record], null: np.ndarray) -> None:
        record.family = True
        if not all(self.catalogue.same_spectrum(record, copy) for copy in copies):
            self.catalogue.varying.add(record.id)
        if not self._warned:
            self._warned = True
            warnings.warn(families.describe(self.problem.layout, record.x, null), stacklevel=2)
