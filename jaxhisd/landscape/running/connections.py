"""Edges known from the dynamics itself, integrated under error control."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxhisd.landscape.running.departures import Departure, Site, directions
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.storage.records import Edge, Record
from jaxhisd.measure.sampling import levels
from jaxhisd.search.method import Goal
from jaxhisd.search.status import Status
from jaxhisd.systems.problem import Problem

_NUDGE = 2e-3  # of the point's radius: small enough to start on the unstable manifold
_CLEAR = 4  # times its spread, if that is more
_FIRST_STEP = 0.25  # of the radius, where noise would hide the force after a nudge
_PAUSES = 4  # saddles that one symmetric descent may stop on
_CREEPING = 1e-4  # of the source's rate: a flow would take too long to leave a saddle with less
_CAPTURE = 0.1  # of the radius, for a point whose modes are as damped as they are fast
_PROLONGED = 8  # times that a route takes up a flow again that has not come to rest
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


class Leg(NamedTuple):
    """One way down from a saddle."""

    end: Record | None
    reached: bool  # whether the flow itself came to rest there, and not a search after it
    path: np.ndarray  # in the measured units, from the saddle on


class _Flow(NamedTuple):
    path: np.ndarray
    settled: bool
    stuck: bool = False  # on a saddle so flat that only a search can leave it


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


def _travel(ledger: Ledger, trips: list[_Trip], saves: int) -> list[_Flow]:
    kernels = ledger.kernels
    flows = [_Flow(trip.source.x[None], False) for trip in trips]
    going = list(range(len(trips)))
    for _ in range(_PAUSES):
        rests = kernels.flow([trips[i].start() for i in going], saves)
        for n, i in enumerate(going):
            passed = rests.trail.rows[n, : rests.trail.count[n]]
            flows[i] = _Flow(np.vstack([flows[i].path, passed, rests.x[n]]), rests.settled[n])
        if not ledger.problem.system.is_gradient or len(trips[0].frame):
            break
        # A symmetric descent can stop on another saddle. Any disturbance carries it on.
        verdicts, paused = kernels.examine(kernels.at(rests.x))[0], []
        for n, i in enumerate(going):
            close = verdicts.distance[n] < _NUDGE * trips[i].source.radius
            if not (rests.settled[n] and verdicts.index[n] > 0 and close):
                continue
            if verdicts.values[n, 0] < _CREEPING * trips[i].source.values[0]:
                trips[i].base, trips[i].heading = np.asarray(rests.x[n]), verdicts.basis[n, 0]
                paused.append(i)
            else:
                flows[i] = flows[i]._replace(settled=False, stuck=True)
        if not (going := paused):
            break
    return flows


def _arrive(ledger: Ledger, trips: list[_Trip], flows: list[_Flow]) -> list[Leg]:
    """Polish the end of each flow into a point."""
    searches = []
    for trip, flow in zip(trips, flows, strict=True):
        goal = Goal(flow.path[-1], len(trip.frame), trip.frame[:0], trip.source.radius, flow.stuck)
        searches.append(Departure(goal, trip.source.record.id))
    ends, arrivals = ledger.run(searches)
    if np.isin(arrivals.status, _BLOCKED).any() and not ledger.kernels.is_late:
        ledger.contents.progress.note("blocked")
    legs = []
    for (path, settled, _), end, way in zip(flows, ends, arrivals.end.way, strict=True):
        near = np.linalg.norm(way) <= _POLISH * np.linalg.norm(path[-1] - path[0])
        path = path if end is None else np.vstack([path, path[-1] + way])
        legs.append(Leg(end, bool(settled and near) or _captured(ledger, end, way), path))
    return legs


def _captured(ledger: Ledger, end: Record | None, way: np.ndarray) -> bool:
    """Whether a field's flow is so near a stable point that its damping outweighs all else."""
    if end is None or end.index or end.nullity or ledger.problem.system.is_gradient:
        return False
    damping = np.abs(end.eigenvalues.real).min() / np.abs(end.eigenvalues).max()
    return bool(np.linalg.norm(way) <= _CAPTURE * damping * ledger.place(end)[1])


def _prolonged(ledger: Ledger, trip: _Trip, leg: Leg) -> Leg:
    """A weakly damped spiral outlasts the steps that end a limit cycle."""
    for _ in range(_PROLONGED):
        if leg.reached or leg.end is None or leg.end.index or ledger.kernels.is_late:
            break
        path = leg.path[:-1]
        rests = ledger.kernels.flow([(path[-1], *trip.start()[1:])], ledger.kernels.saves)
        more = np.vstack([path, rests.trail.rows[0, 1 : rests.trail.count[0]], rests.x[0]])
        [leg] = _arrive(ledger, [trip], [_Flow(more, rests.settled[0])])
    return leg


def _step_down(ledger: Ledger, trips: list[_Trip]) -> list[Leg]:
    kernels, searches = ledger.kernels, []
    longest = kernels.stride * ledger.problem.scales.length if kernels.saves else np.inf
    for trip in trips:
        radius = min(_FIRST_STEP * trip.source.radius, longest)
        goal = Goal(trip.base + radius * trip.heading, 0, trip.frame, radius, leave=True)
        searches.append(Departure(goal, trip.source.record.id))
    ends, arrivals = ledger.run(searches, descending=True)
    legs = []
    for i, (trip, search, end) in enumerate(zip(trips, searches, ends, strict=True)):
        steps = (
            trip.frame if arrivals.path is None else arrivals.path[i, : arrivals.counts.steps[i]]
        )
        path = np.vstack([trip.base, steps, search.goal.x0 + arrivals.end.way[i]])
        legs.append(Leg(end, True, path))
    return legs


def branches(ledger: Ledger, saddles: list[Site], extent: float) -> list[tuple[Leg, Leg]]:
    """The two descents of each index-1 saddle."""
    trips = []
    for site in saddles:
        unstable = directions(site)[0]
        trips += [_trip(ledger, site, extent, sign * unstable, site.basis[:0]) for sign in (1, -1)]
    if ledger.kernels.descends_by_steps:
        legs = _step_down(ledger, trips)
    else:
        legs = _arrive(ledger, trips, _travel(ledger, trips, ledger.kernels.saves))
    if ledger.kernels.saves and not ledger.problem.system.is_gradient:
        legs = [_prolonged(ledger, trip, leg) for trip, leg in zip(trips, legs, strict=True)]
    return list(zip(legs[::2], legs[1::2], strict=True))


def descend(ledger: Ledger, saddles: list[Record], extent: float) -> list[tuple[Leg, Leg]]:
    """The same, entered as edges."""
    pairs = branches(ledger, ledger.sites(saddles), extent)
    for saddle, pair in zip(saddles, pairs, strict=True):
        for branch, (end, reached, _) in zip((1, -1), pair, strict=True):
            if end is not None and reached:
                ledger.connect(Edge(saddle.id, end.id, "flow", branch))
            elif end is not None and end.index == 0 and ledger.problem.system.is_gradient:
                ledger.connect(Edge(saddle.id, end.id, "search", branch))
    return pairs


def released(ledger: Ledger, x: np.ndarray, radius: float) -> np.ndarray | None:
    """Where the flow from any x comes to rest, if it does."""
    size = max(float(np.linalg.norm(x)), radius)
    behind = x - radius / len(x) ** 0.5  # errors are measured against the way from there
    rests = ledger.kernels.flow([(x, x[None][:0], behind, size)], ledger.kernels.saves)
    return rests.x[0] if rests.settled[0] else None


def arclength_of(problem: Problem, path: np.ndarray) -> np.ndarray:
    """Along states in the user's units, in the user's metric."""
    steps, metric = np.diff(path, axis=0), problem.system.metric
    squares = np.sum(steps * np.asarray(steps if metric is None else metric.times(steps)), axis=1)
    return np.r_[0, np.cumsum(np.sqrt(squares))]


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
    [flow] = _travel(ledger, [trip], _SAVES)
    [(end, reached, _)] = _arrive(ledger, [trip], [flow])
    new = Edge(edge.source, end.id, "flow", edge.branch) if end is not None and reached else edge
    if edge in edges:
        edges[edges.index(edge)] = new
    elif new != edge:
        edges.append(new)
    problem, confirmed = ledger.problem, reached and end is not None and end.id == edge.target
    path, energy = problem.to_user(flow.path), levels(problem, flow.path)[1]
    return Connection(
        new, confirmed, problem.layout.state(path), energy, arclength_of(problem, path)
    )
