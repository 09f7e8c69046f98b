"""Following the dynamics under error control until it rests, and naming where."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxhisd.landscape.running.departures import Departure, Site
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.running.profiles import is_broken
from jaxhisd.landscape.storage.records import Record
from jaxhisd.search.method import Goal
from jaxhisd.search.status import Status

_NUDGE = 2e-3  # of the point's radius: small enough to start on the unstable manifold
_CLEAR = 4  # times its spread, if that is more
_PAUSES = 4  # saddles that one symmetric descent may stop on
_CREEPING = 1e-4  # of the source's rate: a flow would take too long to leave a saddle with less
_CAPTURE = 0.1  # of the radius, for a point whose modes are as damped as they are fast
_PROLONGED = 8  # times that a route takes up a flow again that has not come to rest
_POLISH = 0.05  # of the way: a search that has to go further shows that the flow had not arrived
_PARTS = 1e-3, 1  # of the way from an edge, so that a thin strip at its start is sampled too
_BLOCKED = Status.UNDEFINED, Status.POLE, Status.CUSP


class Leg(NamedTuple):
    """One way down from a saddle."""

    end: Record | None  # None too if the way crosses a region where the system is undefined
    reached: bool  # whether the flow itself came to rest there, and not a search after it
    path: np.ndarray  # in the measured units, from the saddle on
    energy: np.ndarray | None = None  # at the states between the two ends, for a route


class Flow(NamedTuple):
    path: np.ndarray
    settled: bool
    blocked: bool = False  # by a region where the system is undefined
    stuck: bool = False  # on a saddle so flat that only a search can leave it


@dataclass
class Trip:
    source: Site
    length: float  # of the known landscape
    spread: np.ndarray
    heading: np.ndarray
    frame: np.ndarray
    base: np.ndarray  # the source, or a saddle at which the flow has paused

    def start(self) -> tuple:
        nudge = max(_NUDGE * self.source.radius, _CLEAR * np.abs(self.heading) @ self.spread)
        return self.base + nudge * self.heading, self.frame, self.base, self.length


def trip_from(
    ledger: Ledger, site: Site, extent: float, heading: np.ndarray, frame: np.ndarray
) -> Trip:
    length = max(site.radius, extent, float(ledger.problem.scales.length))
    return Trip(site, length, ledger.problem.from_user(site.record.spread), heading, frame, site.x)


def travel(ledger: Ledger, trips: list[Trip], saves: int) -> list[Flow]:
    kernels = ledger.kernels
    flows = [Flow(trip.source.x[None], False) for trip in trips]
    going = list(range(len(trips)))
    for _ in range(_PAUSES):
        rests = kernels.flow([trips[i].start() for i in going], saves)
        for n, i in enumerate(going):
            passed = rests.trail.rows[n, : rests.trail.count[n]]
            path = np.vstack([flows[i].path, passed, rests.x[n]])
            flows[i] = Flow(path, rests.settled[n], rests.blocked[n])
        if not ledger.problem.system.is_gradient or len(trips[0].frame):
            break
        # A symmetric descent can stop on another saddle. Any disturbance carries it on.
        unsure = [
            n
            for n, i in enumerate(going)
            if rests.settled[n] and not _is_known_minimum(ledger, rests.x[n], trips[i].source)
        ]
        if not unsure:
            break
        verdicts, paused = kernels.examine(kernels.at(rests.x[unsure]))[0], []
        for row, n in enumerate(unsure):
            i = going[n]
            close = verdicts.distance[row] < _NUDGE * trips[i].source.radius
            if not (verdicts.index[row] > 0 and close):
                continue
            if verdicts.values[row, 0] < _CREEPING * trips[i].source.values[0]:
                trips[i].base, trips[i].heading = np.asarray(rests.x[n]), verdicts.basis[row, 0]
                paused.append(i)
            else:
                flows[i] = flows[i]._replace(settled=False, stuck=True)
        if not (going := paused):
            break
    return flows


def _is_known_minimum(ledger: Ledger, x: np.ndarray, source: Site) -> bool:
    """Whether x is so near one that the force is linear between them."""
    position, nudge = x * ledger.units, _NUDGE / len(x) ** 0.5 * ledger.units
    point = ledger.catalogue.find(position, source.radius * nudge)
    if point is None or point.index or point.nullity:
        return False
    return ledger.catalogue.find(position, ledger.place(point)[1] * nudge) is point


def arrive(ledger: Ledger, trips: list[Trip], flows: list[Flow]) -> list[Leg]:
    """Polish the end of each flow into a point."""
    searches = []
    for trip, flow in zip(trips, flows, strict=True):
        goal = Goal(flow.path[-1], len(trip.frame), trip.frame[:0], trip.source.radius, flow.stuck)
        searches.append(Departure(goal, trip.source.record.id))
    ends, arrivals = ledger.run(searches)
    legs, stopped = [], bool(np.isin(arrivals.status, _BLOCKED).any())
    for (path, settled, blocked, _), end, way in zip(
        flows, ends, arrivals.end.displacement, strict=True
    ):
        if blocked and (end is None or _lies_beyond(ledger, path[-1], way)):
            end, stopped = None, True
        near = np.linalg.norm(way) <= _POLISH * np.linalg.norm(path[-1] - path[0])
        path = path if end is None else np.vstack([path, path[-1] + way])
        legs.append(Leg(end, bool(settled and near) or _captured(ledger, end, way), path))
    if stopped and not ledger.kernels.is_late:
        ledger.contents.progress.note("blocked")
    return legs


def _lies_beyond(ledger: Ledger, x: np.ndarray, way: np.ndarray) -> bool:
    """Whether the way from an edge at x leads across it. A minimum may also lie just inside."""
    return any(is_broken(ledger.problem, np.stack([x, x + part * way])) for part in _PARTS)


def _captured(ledger: Ledger, end: Record | None, way: np.ndarray) -> bool:
    """Whether a field's flow is so near a stable point that its damping outweighs all else."""
    if end is None or end.index or end.nullity or ledger.problem.system.is_gradient:
        return False
    damping = np.abs(end.eigenvalues.real).min() / np.abs(end.eigenvalues).max()
    return bool(np.linalg.norm(way) <= _CAPTURE * damping * ledger.place(end)[1])


def prolonged(ledger: Ledger, trip: Trip, leg: Leg) -> Leg:
    """A weakly damped spiral outlasts the steps that end a limit cycle."""
    for _ in range(_PROLONGED):
        if leg.reached or leg.end is None or leg.end.index or ledger.kernels.is_late:
            break
        path = leg.path[:-1]
        rests = ledger.kernels.flow([(path[-1], *trip.start()[1:])], ledger.kernels.saves)
        more = np.vstack([path, rests.trail.rows[0, 1 : rests.trail.count[0]], rests.x[0]])
        [leg] = arrive(ledger, [trip], [Flow(more, rests.settled[0], rests.blocked[0])])
    return leg


def released(ledger: Ledger, x: np.ndarray, radius: float) -> np.ndarray | None:
    """Where the flow from any x comes to rest, if it does."""
    size = max(float(np.linalg.norm(x)), radius)
    behind = x - radius / len(x) ** 0.5  # errors are measured against the way from there
    rests = ledger.kernels.flow([(x, x[None][:0], behind, size)], ledger.kernels.saves)
    return rests.x[0] if rests.settled[0] else None
