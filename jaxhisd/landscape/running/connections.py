"""Edges known from the dynamics itself, integrated under error control."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import PyTree

from jaxhisd.dynamics.settle import Rest
from jaxhisd.landscape.running.departures import Departure, Site, directions
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.storage.records import Edge, Record
from jaxhisd.measure.sampling import sample
from jaxhisd.search.method import Goal
from jaxhisd.search.status import Status

_NUDGE = 2e-3  # of the point's radius: small enough to start on the unstable manifold
_CLEAR = 4  # times its spread, if that is more
_FIRST_STEP = 0.25  # of the radius, where noise would hide the force after a nudge
_LEGS = 4  # saddles that one symmetric descent may stop on
_POLISH = 0.05  # of the way: a search that has to go further shows that the flow had not arrived
_BLOCKED = Status.UNDEFINED, Status.POLE, Status.CUSP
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
    source: Site
    length: float  # of the known landscape
    spread: np.ndarray
    heading: np.ndarray
    frame: np.ndarray
    base: np.ndarray  # the source, or a saddle at which the flow has paused

    def start(self) -> tuple:
        nudge = max(_NUDGE * self.source.radius, _CLEAR * np.abs(self.heading) @ self.spread)
        return self.base + nudge * self.heading, self.frame, self.base, self.length


def _trip(
    ledger: Ledger, site: Site, extent: float, heading: np.ndarray, frame: np.ndarray
) -> _Trip:
    length = max(site.radius, extent, float(ledger.problem.scales.length))
    return _Trip(site, length, ledger.problem.from_user(site.record.spread), heading, frame, site.x)


def _travel(ledger: Ledger, trips: list[_Trip]) -> tuple[list[Rest], list[list[tuple]]]:
    """Where each trip comes to rest, and for each leg its start and number of steps."""
    kernels = ledger.kernels
    rests: list = [None] * len(trips)
    legs: list[list[tuple]] = [[] for _ in trips]
    going = list(range(len(trips)))
    for _ in range(_LEGS):
        starts = [trips[i].start() for i in going]
        batch = kernels.flow(starts)
        for n, i in enumerate(going):
            rests[i] = Rest(*(part[n] for part in batch))
            legs[i].append((starts[n], int(batch.steps[n])))
        if not ledger.problem.system.is_gradient or len(trips[0].frame):
            break
        # A symmetric descent can stop on another saddle. Any disturbance carries it on.
        verdicts, paused = kernels.examine(kernels.at(batch.x))[0], []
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
    searches = [
        Departure(
            Goal(rest.x, len(trip.frame), trip.frame[:0], trip.source.radius), trip.source.record.id
        )
        for trip, rest in zip(trips, rests, strict=True)
    ]
    ends, arrivals = ledger.run(searches)
    if np.isin(arrivals.status, _BLOCKED).any() and not ledger.kernels.is_late:
        ledger.contents.progress.note("blocked")
    results = []
    for i, (trip, rest, end) in enumerate(zip(trips, rests, ends, strict=True)):
        near = np.linalg.norm(arrivals.end.way[i]) <= _POLISH * np.linalg.norm(
            rest.x - trip.source.x
        )
        results.append((end, bool(rest.settled and near)))
    return results


def _step_down(ledger: Ledger, trips: list[_Trip]) -> list[tuple[Record | None, bool]]:
    searches = []
    for trip in trips:
        radius = _FIRST_STEP * trip.source.radius
        goal = Goal(trip.base + radius * trip.heading, 0, trip.frame, radius, leave=True)
        searches.append(Departure(goal, trip.source.record.id))
    return [(end, True) for end in ledger.run(searches, descending=True)[0]]


def descend(ledger: Ledger, saddles: list[Record], extent: float) -> None:
    """Follow both branches of each index-1 saddle."""
    trips = []
    for site in ledger.sites(saddles):
        unstable = directions(site)[0]
        trips += [_trip(ledger, site, extent, sign * unstable, site.basis[:0]) for sign in (1, -1)]
    if ledger.kernels.descends_by_steps:
        ends = _step_down(ledger, trips)
    else:
        ends = _arrive(ledger, trips, _travel(ledger, trips)[0])
    for n, (trip, (end, reached)) in enumerate(zip(trips, ends, strict=True)):
        branch = -1 if n % 2 else 1
        if end is not None and reached:
            ledger.connect(Edge(trip.source.record.id, end.id, "flow", branch))
        elif end is not None and end.index == 0 and ledger.problem.system.is_gradient:
            ledger.connect(Edge(trip.source.record.id, end.id, "search", branch))


def _trip_along(ledger: Ledger, edge: Edge) -> _Trip:
    source, target = (ledger.contents.records[i] for i in edge[:2])
    if source.index == 0:
        raise ValueError(
            "edge joins two stable points, so no dynamics leaves its source; only a search that "
            "jumped led there. Confirm the edges of a saddle instead."
        )
    [site], way = ledger.sites([source]), ledger.problem.from_user(target.x - source.x)
    unstable = directions(site)[: source.index]
    if edge.branch:
        heading = np.sign(edge.branch) * unstable[abs(edge.branch) - 1]
        others = np.delete(unstable, abs(edge.branch) - 1, axis=0)
    else:
        toward = unstable @ way
        toward = toward if toward.any() else np.ones_like(toward)
        heading = toward @ unstable / np.linalg.norm(toward)
        others = np.linalg.svd(toward[None])[2][1:] @ unstable
    return _trip(ledger, site, float(np.linalg.norm(way)), heading, others[: target.index])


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
    path, metric = ledger.problem.to_user(path), ledger.problem.system.metric
    steps = np.diff(path, axis=0)
    squares = np.sum(steps * np.asarray(steps if metric is None else metric.times(steps)), axis=1)
    arclength = np.r_[0, np.cumsum(np.sqrt(squares))]
    confirmed = reached and end is not None and end.id == edge.target
    return Connection(new, confirmed, ledger.problem.layout.state(path), energy, arclength)
