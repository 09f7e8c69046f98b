"""The two ways down from an index-1 saddle."""

import numpy as np

from jaxhisd.landscape.running.departures import Departure, Site, directions
from jaxhisd.landscape.running.flows import Leg, Trip, arrive, prolonged, travel, trip_from
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.running.profiles import is_broken, profile
from jaxhisd.landscape.storage.records import Edge, Record
from jaxhisd.problem.problem import Problem
from jaxhisd.search.method import Goal

_FIRST_STEP = 0.25  # of the radius, where noise would hide the force after a nudge
_FINEST = 0.02  # of a descent: the shortest steps into which the search at its end is cut


def _step_down(ledger: Ledger, trips: list[Trip]) -> list[Leg]:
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
        path = np.vstack([trip.base, steps, search.goal.x0 + arrivals.end.displacement[i]])
        legs.append(Leg(end, True, path))
    return legs


def _surveyed(problem: Problem, leg: Leg, profiled: bool) -> Leg:
    """The leg with its energies if they are wanted, and with no end if it is broken."""
    if leg.end is None or is_broken(problem, leg.path):
        return Leg(None, False, leg.path)
    if not profiled:
        return leg
    path = _filled(leg.path)
    path[1:-1], energy, defined = profile(problem, path[1:-1])
    return leg._replace(path=path, energy=energy) if defined.all() else Leg(None, False, path)


def _filled(path: np.ndarray) -> np.ndarray:
    """With states along the last step, if that is a long one."""
    steps = np.linalg.norm(np.diff(path, axis=0), axis=1)
    longest = max(steps[:-1].max(initial=0), _FINEST * steps.sum())
    count = int(np.ceil(steps[-1] / longest))
    return np.vstack([path[:-2], np.linspace(path[-2], path[-1], max(count, 1) + 1)])


def branches(ledger: Ledger, saddles: list[Site], extent: float) -> list[tuple[Leg, Leg]]:
    """The two descents of each index-1 saddle."""
    trips = []
    for site in saddles:
        unstable, no_frame = directions(site)[0], site.basis[:0]
        trips += [trip_from(ledger, site, extent, sign * unstable, no_frame) for sign in (1, -1)]
    legs = descents(ledger, trips)
    return list(zip(legs[::2], legs[1::2], strict=True))


def descents(ledger: Ledger, trips: list[Trip]) -> list[Leg]:
    if ledger.kernels.descends_by_steps:
        legs = _step_down(ledger, trips)
    else:
        legs = arrive(ledger, trips, travel(ledger, trips, ledger.kernels.saves))
    if ledger.kernels.saves and not ledger.problem.system.is_gradient:
        legs = [prolonged(ledger, trip, leg) for trip, leg in zip(trips, legs, strict=True)]
    if ledger.kernels.saves or ledger.kernels.descends_by_steps:
        legs = [_surveyed(ledger.problem, leg, ledger.kernels.saves > 0) for leg in legs]
    return legs


def descend(ledger: Ledger, saddles: list[Record], extent: float) -> list[tuple[Leg, Leg]]:
    """The same, entered as edges."""
    pairs = branches(ledger, ledger.sites(saddles), extent)
    for saddle, pair in zip(saddles, pairs, strict=True):
        for branch, (end, reached, *_) in zip((1, -1), pair, strict=True):
            if end is not None and reached:
                ledger.connect(Edge(saddle.id, end.id, "flow", branch))
            elif end is not None and end.index == 0 and ledger.problem.system.is_gradient:
                ledger.connect(Edge(saddle.id, end.id, "search", branch))
    return pairs
