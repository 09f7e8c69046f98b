"""What a landscape consists of, in the plain form that the explorer and the store share."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxhisd.problem.layout import Layout


@dataclass(eq=False)
class Record:
    """A stationary point, with the explorer's notes on it. `id` counts in order of discovery."""

    id: int
    x: np.ndarray  # flat and real, as the header's layout has it
    energy: float  # NaN where the system has none
    index: int
    nullity: int
    eigenvalues: np.ndarray  # complex for a field
    residual: float
    uncertainty: float  # how far x may be from the exact point
    radius: float  # the distance over which the force is nearly linear
    family: bool = False  # stands for a continuum of points
    parent: int = -1  # the point whose search found it; -1 for a start
    hits: int = 1  # searches from elsewhere that ended here
    sweeps: int = 0  # rounds of searches that have left from here
    spread: Any = None  # `uncertainty` for each coordinate; it is not stored
    copies: int | None = None  # distinct images under a finite symmetry, where that is known


class Edge(NamedTuple):
    """A connection from the point `source` down to the point `target`, both given by id.

    `kind` is "search" where a search led there, and "flow" where the dynamics, integrated under
    error control, leads there. `branch` is ±i for a departure along ± the i-th unstable direction,
    counted from 1, and 0 for any other departure.

    >>> Edge(source=3, target=0, kind="flow", branch=-1).kind
    'flow'
    """

    source: int
    target: int
    kind: Literal["search", "flow"]
    branch: int = 0


@dataclass(frozen=True, eq=False)
class Header:
    """Which system a landscape belongs to."""

    name: str
    kind: Literal["energy", "field"]
    layout: Layout
    dtype: str
    space: str = ""  # a description such as "Torus(3.14159)"; empty for none
    symmetry: str = ""
    state: Literal["vector", "particles", "grid"] = "vector"  # how to draw and export x
    species: tuple[str, ...] = ()  # one label a particle, or none
    euler: int | None = None  # the Euler characteristic, where it is known
    # The system is recognised by what it does: its forces at these flat points, both (m, N).
    probes: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    forces: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))


@dataclass
class Progress:
    """How far the exploration has come."""

    stopped: str = "running"  # or "exhausted", "interrupted", or the budget that ran out
    searches: int = 0
    last_discovery: int = 0  # the value of `searches` when the latest point appeared
    settings: dict[str, Any] = field(default_factory=dict)  # plain JSON values

    def note(self, name: str, value: int = 1) -> None:
        """Keep a finding of the run that no record shows."""
        self.settings[name] = int(value)

    def noted(self, name: str) -> int:
        value = self.settings.get(name)
        return value if type(value) is int and value > 0 else 0


@dataclass(frozen=True, eq=False)
class Region:
    """A part of the box in which a proof could neither exclude a stationary point nor name it.

    `lower` and `upper` are the corners of a box around it, shaped like x. `cause` is the likely
    reason, such as "a kink". `boxes` has the shape (m, 2, N), with the flat corners of its parts.
    """

    lower: Any
    upper: Any
    cause: str
    boxes: np.ndarray = field(repr=False)

    @classmethod
    def of(cls, layout: Layout, boxes: np.ndarray, cause: str) -> "Region":
        lower, upper = hull(boxes)
        return cls(layout.state(lower), layout.state(upper), cause, boxes)


def hull(boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat corners of the least box around these."""
    return boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)


@dataclass(frozen=True, eq=False)
class Proof:
    """What the interval search has shown. A box is its two flat corners, in float64."""

    digest: str  # of the force's operations and numbers
    box: np.ndarray
    enclosures: dict[int, np.ndarray]  # by the point's id
    undecided: tuple[Region, ...]


@dataclass
class Contents:
    """All that a store holds. `records[i].id == i`."""

    header: Header
    records: list[Record] = field(default_factory=list)
    edges: list[Edge] = field(default_factory=list)
    progress: Progress = field(default_factory=Progress)
    proof: Proof | None = None

    def enclosure(self, record: Record) -> np.ndarray | None:
        return None if self.proof is None else self.proof.enclosures.get(record.id)

    def counts(self) -> dict[int, int]:
        return dict(sorted(Counter(record.index for record in self.records).items()))

    def alternating_sum(self) -> int:
        return sum((-1) ** record.index for record in self.records)

    def linked_edges(self) -> list[Edge]:
        """The recorded edges, plus the search that found a point wherever nothing else links it."""
        from scipy.cluster.hierarchy import DisjointSet

        records, edges = self.records, list(self.edges)
        parts = DisjointSet(range(len(records)))
        for edge in edges:
            parts.merge(edge.source, edge.target)
        for record in records:
            if record.parent < 0:
                continue
            low, high = sorted((record, records[record.parent]), key=lambda r: r.index)
            # Only the descent flow may say which minima an index-1 saddle joins.
            if (high.index, low.index) != (1, 0) and parts.merge(low.id, high.id):
                edges.append(Edge(high.id, low.id, "search"))
        return edges
