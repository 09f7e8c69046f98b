"""Edges known from the dynamics itself, integrated under error control."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import PyTree

from jaxhisd.dynamics.settle import Rest
from jaxhisd.landscape.running.departures import directions, length_at
from jaxhisd.landscape.running.kernels import Task
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.storage.records import Edge, Record
from jaxhisd.search.status import Status
from jaxhisd.systems.problem import sample

_NUDGE = 2e-3  # of the point's radius: small enough to start on the unstable manifold
_SAVES = 256


@dataclass(frozen=True, eq=False)
class Connection:
    """The path of the dynamics along an edge.

    Attributes:
        edge: The edge as it now stands in the landscape.
        confirmed: Whether the dynamics came to rest at the target that the edge had before.
        x: The states along the path, from the source on.
        energy, arclength: The profile along it.
    """

    edge: Edge
    confirmed: bool
    x: PyTree
    energy: np.ndarray
    arclength: np.ndarray


@dataclass
class _Trip:
    source: Record
    heading: np.ndarray
    frame: np.ndarray
    base: np.ndarray  # the source, or a saddle at which the flow has paused

    def start(self) -> tuple:
        nudge = max(_NUDGE * self.source.radius, 10 * self.source.uncertainty)
        return self.base + nudge * self.heading, self.frame, self.base, length_at(self.source)


def _travel(ledger: Ledger, trips: list[_Trip]) -> tuple[list[Rest], list[list[tuple]]]:
    """Where each trip comes to rest, and for each leg its start and number of steps."""
    kernels = ledger.kernels
    rests: list = [None] * len(trips)
    legs: list[list[tuple]] = [[] for _ in trips]
    going = list(range(len(trips)))
    for _ in range(4):
        starts = [trips[i].start() for i in going]
        batch = kernels.flow(starts)
        for n, i in enumerate(going):
            rests[i] = Rest(*(part[n] for part in batch))
            legs[i].append((starts[n], int(batch.steps[n])))
        if not ledger.problem.system.is_gradient or len(trips[0].frame):
            break
        # A symmetric descent can stop on another saddle. Any disturbance carries it on.
        lengths = [start[3] for start in starts]
        verdicts, paused = kernels.examine(batch.x, batch.x, lengths)[0], []
        for n, i in enumerate(going):
            close = verdicts.distance[n] < _NUDGE * trips[i].source.radius
            if batch.settled[n] and verdicts.index[n] > 0 and close:
                trips[i].base, trips[i].heading = np.asarray(batch.x[n]), verdicts.basis[n, 0]
                paused.append(i)
        if not (going := paused):
            break
    return rests, legs


def _arrive(
    ledger: Ledger, trips: list[_Trip], rests: list[Rest]
) -> list[tuple[Record | None, bool]]:
    """Polish each end into a point, and say whether the flow itself had reached that point."""
    tasks = []
    for trip, rest in zip(trips, rests, strict=True):
        source, none = trip.source, trip.frame[:0]
        x = np.asarray(rest.x)
        tasks.append(Task(x, len(trip.frame), none, source.radius, length_at(source), source.id))
    ends, arrivals = ledger.run(tasks)
    embed = ledger.catalogue.embed
    results = []
    for i, (trip, rest, end) in enumerate(zip(trips, rests, ends, strict=True)):
        polish = np.linalg.norm(embed(np.asarray(arrivals.x[i])) - embed(tasks[i].x0))
        reached = rest.settled and polish <= 0.05 * np.linalg.norm(rest.x - trip.source.x)
        results.append((end, bool(reached and arrivals.status[i] != Status.MAX_STEPS)))
    return results


def descend(ledger: Ledger, saddles: list[Record]) -> None:
    """Follow both branches of each index-1 saddle."""
    trips = []
    for saddle, basis in zip(saddles, ledger.bases(saddles), strict=True):
        unstable = directions(saddle, basis)[0]
        trips += [_Trip(saddle, sign * unstable, basis[:0], saddle.x) for sign in (1, -1)]
    ends = _arrive(ledger, trips, _travel(ledger, trips)[0])
    for n, (trip, (end, reached)) in enumerate(zip(trips, ends, strict=True)):
        branch = -1 if n % 2 else 1
        if end is not None and reached:
            ledger.connect(Edge(trip.source.id, end.id, "flow", branch))
        elif end is not None and end.index == 0 and ledger.problem.system.is_gradient:
            ledger.connect(Edge(trip.source.id, end.id, "search", branch))


def _trip_along(ledger: Ledger, edge: Edge) -> _Trip:
    source, target = (ledger.contents.records[i] for i in edge[:2])
    if source.index == 0:
        raise ValueError(
            "edge joins two stable points, so no dynamics leaves its source; only a search that "
            "jumped led there. Confirm the edges of a saddle instead."
        )
    unstable = directions(source, ledger.bases([source])[0])[: source.index]
    if edge.branch:
        heading = np.sign(edge.branch) * unstable[abs(edge.branch) - 1]
        others = np.delete(unstable, abs(edge.branch) - 1, axis=0)
    else:
        toward = unstable @ (target.x - source.x)
        toward = toward if toward.any() else np.ones_like(toward)
        heading = toward @ unstable / np.linalg.norm(toward)
        others = np.linalg.svd(toward[None])[2][1:] @ unstable
    return _Trip(source, heading, others[: target.index], source.x)


def confirm(ledger: Ledger, edge: Edge) -> Connection:
    """Integrate the dynamics of the target's index from the source, and update the edge."""
    trip, edges = _trip_along(ledger, edge), ledger.contents.edges
    rests, legs = _travel(ledger, [trip])
    [(end, reached)] = _arrive(ledger, [trip], rests)
    new = Edge(edge.source, end.id, "flow", edge.branch) if end is not None and reached else edge
    if edge in edges:
        edges[edges.index(edge)] = new
    elif new != edge:
        edges.append(new)
    points = [trip.source.x[None]]
    for start, steps in legs[0]:
        # The first run counted the steps; this one keeps evenly many of them.
        stride = max(1, -(-steps // (_SAVES - 1)))
        again = ledger.kernels.flow([start], stride, _SAVES)
        points.append(np.asarray(again.path[0, : 1 + -(-steps // stride)]))
    path = np.concatenate(points)
    padded = np.resize(path, (-(-len(path) // _SAVES) * _SAVES, path.shape[1]))  # few shapes
    energy = sample(ledger.problem, padded)[1][: len(path)]
    arclength = np.r_[0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1))]
    confirmed = reached and end is not None and end.id == edge.target
    return Connection(new, confirmed, ledger.problem.layout.unflatten(path), energy, arclength)
