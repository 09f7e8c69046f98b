"""The landscape as users see it: points, edges and the questions asked of them."""

import collections
import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PyTree

from jaxhisd.landscape.identity.fingerprint import require_same_states, require_same_system
from jaxhisd.landscape.minimax import Way, minimax_route
from jaxhisd.landscape.running.connections import Connection, confirm
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.storage import store
from jaxhisd.landscape.storage.evidence import Evidence
from jaxhisd.landscape.storage.export import export
from jaxhisd.landscape.storage.records import Contents, Edge, Record
from jaxhisd.measure.structure import with_structure
from jaxhisd.measure.survey import measure_on_host
from jaxhisd.parallel import hosts
from jaxhisd.problem.binding import Located, bind
from jaxhisd.problem.black_box.budget import own_exceptions
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.placement import on_cpu_if_light
from jaxhisd.problem.problem import Problem

if TYPE_CHECKING:
    import networkx


@dataclass(frozen=True, eq=False)
class Point(Located):
    """A stationary point of a landscape. `energy` is NaN where the system has none.

    `copies` counts its distinct images under the symmetry, itself included. It is None where they
    form a continuum, or a test of your own decides what is the same. After a proof, `enclosure`
    has the two corners of a box with exactly one zero, throughout which the index is `index`.
    """

    id: int
    index: int
    energy: float
    x: PyTree
    nullity: int
    eigenvalues: np.ndarray = field(repr=False)
    residual: float = field(repr=False)
    hits: int = field(repr=False)
    copies: int | None = field(default=None, repr=False)
    enclosure: tuple[PyTree, PyTree] | None = field(default=None, repr=False)
    _below: tuple = field(default=(), repr=False)  # the flat states to which its descents lead

    @classmethod
    def of(
        cls, record: Record, x: PyTree, below: Sequence[np.ndarray] = (), enclosure: Any = None
    ) -> "Point":
        r = record
        rest = r.nullity, r.eigenvalues, r.residual, r.hits, r.copies
        return cls(r.id, r.index, r.energy, x, *rest, enclosure, tuple(below))


@dataclass(frozen=True, eq=False)
class Route:
    """Minima and the saddles between them, in turn. `barrier` is measured from the first."""

    points: list[Point]
    barrier: float


class Landscape:
    """Stationary points and the edges between them, as `explore` and `load` return them.

    Attributes:
        points: Each with `id`, `x`, `energy`, `index`, `nullity`, `eigenvalues`, `residual`,
            `hits` (how often it was found), `copies` (its distinct images under a finite
            symmetry, or None) and `enclosure`, in order of discovery: `points[i].id == i`.
        edges: Each with `source`, `target`, `kind` and `branch`; see `Edge`.
        evidence: Why the search stopped, and signs or a proof of completeness. Print it.

    >>> land = hs.explore(hs.models.butterfly(), [0.1, 0.1])
    >>> minima = [point for point in land.points if point.index == 0]
    >>> len(minima), len(land.route(minima[0], minima[1]).points) % 2
    (4, 1)
    """

    def __init__(self, contents: Contents, problem: Problem | None = None):
        """`problem` has been measured."""
        self._contents = contents
        self._ledger = None if problem is None else Ledger(problem, contents)
        self._refresh()

    def _refresh(self) -> None:
        contents = self._contents
        state = contents.header.layout.state
        below: list[list] = [[] for _ in contents.records]
        for edge in contents.edges:
            below[edge.source] += [contents.records[edge.target].x] * (edge.kind == "flow")
        boxes = contents.proof.enclosures if contents.proof else {}
        enclosures = {number: tuple(map(state, corners)) for number, corners in boxes.items()}
        self.points = [
            Point.of(r, state(r.x), below[r.id], enclosures.get(r.id)) for r in contents.records
        ]
        self.edges = contents.linked_edges()
        self.evidence = Evidence.of(contents)
        self.name = contents.header.name

    def counts(self) -> dict[int, int]:
        """The number of points of each index."""
        return self._contents.counts()

    def to_networkx(self) -> "networkx.MultiDiGraph":
        """Nodes are ids. Both descents of a saddle can reach one minimum, hence a multigraph."""
        import networkx

        graph = networkx.MultiDiGraph(name=self.name)
        for p in self.points:
            graph.add_node(p.id, index=p.index, energy=p.energy, nullity=p.nullity, x=p.x)
        for edge in self.edges:
            graph.add_edge(edge.source, edge.target, kind=edge.kind, branch=edge.branch)
        return graph

    def route(self, start: Point | int, end: Point | int) -> Route:
        """The way from one minimum to another whose highest saddle is lowest."""
        first, last = self._minimum(start, "start"), self._minimum(end, "end")
        below = collections.defaultdict(list)
        for edge in self.edges:
            saddle, minimum = self.points[edge.source], self.points[edge.target]
            if (saddle.index, minimum.index) == (1, 0):
                below[saddle.id].append(minimum.id)
        ways = [
            Way(ends, np.nan_to_num(self.points[saddle].energy), (saddle, ends))
            for saddle, minima in below.items()
            for ends in itertools.combinations(minima, 2)
        ]
        steps = [] if first is last else minimax_route(ways, first.id, last.id)
        if steps is None:
            raise ValueError(
                f"No known index-1 saddles join the minima {first.id} and {last.id}; "
                "link them with land.add(hs.connect(system, start, end)), or explore further."
            )
        points = [first]
        for (saddle_id, ends), backward in steps:
            points += [self.points[saddle_id], self.points[ends[0] if backward else ends[1]]]
        return Route(points, max(p.energy for p in points) - first.energy)

    @hosts.together()
    @own_settings()
    def confirm(self, edge: Edge, *, system: Any = None, args: PyTree = None) -> Connection:
        """Integrate the dynamics along an edge under error control, and return the path.

        Where the dynamics comes to rest, the edge becomes a "flow" edge, to another point if that
        is where it leads. A loaded landscape needs its `system` and `args` given again.
        """
        if edge not in self.edges:
            raise ValueError(f"edge must be one of this landscape's edges, not {edge!r}.")
        if system is None and args is not None:
            raise TypeError("args needs its system; pass system= as well.")
        if system is not None:
            problem = rebound(system, self.points[edge.source].x, args)
            with own_exceptions(problem.system):
                self._ledger = self._ledger_for(problem)
        if self._ledger is None:
            raise TypeError("A loaded landscape holds no code; call confirm(edge, system=...).")
        on_cpu_if_light(self._ledger.problem)
        with own_exceptions(self._ledger.problem.system):
            connection = confirm(self._ledger, Edge(*edge))
        self._refresh()
        return connection

    @hosts.together()
    @own_settings()
    def add(self, other: Any) -> None:
        """Take in the points and edges that `connect` or `explore` found for this system."""
        landscape = getattr(other, "landscape", other)
        if not isinstance(landscape, Landscape) or landscape._ledger is None:
            raise TypeError(
                "other must be the result of hs.connect or hs.explore. A loaded landscape holds no "
                "code, so add the other way round."
            )
        problem = on_cpu_if_light(landscape._ledger.problem)
        with own_exceptions(problem.system):
            for record in landscape._contents.records[:1]:
                start = problem.from_user(record.x)
                require_same_states(problem, self._contents, start, "This landscape")
            self._ledger = self._ledger_for(problem)
            self._ledger.absorb(landscape._ledger)
        self._refresh()

    def _ledger_for(self, problem: Problem) -> Ledger:
        require_same_system(problem, self._contents, "This landscape")
        ledger = Ledger(problem, self._contents)
        ledger.recheck("This landscape")
        return ledger

    def save(self, file: str | os.PathLike) -> None:
        """Write a store, which `load` reads and `explore(store=...)` extends."""
        if hosts.is_leader():
            store.write(self._contents, file)

    def export(self, file: str | os.PathLike, format: str | None = None) -> None:
        """Write JSON, CSV, GraphML, NPZ, MATLAB or extended XYZ, by default as the suffix says."""
        if hosts.is_leader():
            export(self._contents, file, format)

    def _minimum(self, point: Point | int, name: str) -> Point:
        number = point.id if isinstance(point, Point) else point
        minima = [p.id for p in self.points if p.index == 0]
        if number not in minima:
            raise ValueError(f"{name} must be a minimum or its id; the minima are {minima[:20]}.")
        if math.isnan(self.points[number].energy):
            raise ValueError("A barrier needs an energy; for a field, walk to_networkx() instead.")
        return self.points[number]

    def __repr__(self) -> str:
        counts = ", ".join(f"{n} of index {index}" for index, n in self.counts().items())
        return (
            f"Landscape of {self.name}: {len(self.points)} points ({counts or 'none found'}), "
            f"{len(self.edges)} edges\n{self.evidence}"
        )


def rebound(system: Any, stored: PyTree, args: PyTree) -> Problem:
    """The system, measured at a state from a file."""
    problem, x = bind(system, stored, args, "The stored x")
    problem = with_structure(problem, x)
    return problem.using(measure_on_host(problem, x).scales)


def load(file: str | os.PathLike) -> Landscape:
    return Landscape(store.read(file))
