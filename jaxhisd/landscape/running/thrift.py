"""Searches of a black box: starts that it can bear, and no check where the end is known."""

from typing import Any

import numpy as np

from jaxhisd.arrays import eagerly
from jaxhisd.landscape.identity.alignment import Aligner
from jaxhisd.landscape.identity.catalogue import Catalogue
from jaxhisd.landscape.running.departures import Departure, Site
from jaxhisd.landscape.running.kernels import Kernels
from jaxhisd.landscape.running.valleys import along_valley
from jaxhisd.landscape.storage.records import Record
from jaxhisd.parallel.batch import put_rows, rows
from jaxhisd.problem.black_box.budget import overlaps
from jaxhisd.search.method import Goal
from jaxhisd.search.status import Status

_THRIFTY_STEPS = 20  # of a search of atoms, beyond two for each unknown
_ROUGH = 20  # times the suspected noise: a force at which a known point can be recognised
_EARLY = 15  # times that
_APPROACHED = 0.2  # of the length: how near that point the search must then be


def sane(kernels: Kernels, site: Site, search: Departure) -> Departure:
    """A start clear of the point's own uncertainty, and not further than the system allows."""
    problem, step = kernels.problem, search.goal.x0 - site.x
    if not (kernels.is_quasi_newton and step.any()):
        return search
    heading, size = step / np.linalg.norm(step), float(np.linalg.norm(step))
    uncertainty = float(np.linalg.norm(problem.from_user(site.record.spread)))
    size = max(size, min(uncertainty, site.radius))
    with eagerly(kernels.dtype):
        size *= float(problem.within_reach(size * heading))
    goal = search.goal._replace(x0=site.x + size * heading)
    if problem.system.has_model:
        goal = goal._replace(max_steps=min(goal.max_steps, _THRIFTY_STEPS + 2 * len(step)))
    return search._replace(goal=goal)


def _rough_tolerance(kernels: Kernels) -> float:
    return _ROUGH * kernels.problem.system.suspected_noise * kernels.is_quasi_newton


def search_ahead(kernels: Kernels, goals: list[Goal]) -> None:
    """Overlap searches that will be entered in turn. They then find their forces remembered."""
    # Their verdicts need room in the budget too.
    if kernels.is_quasi_newton and overlaps(kernels.problem.system, len(goals), 2 * kernels.size):
        rough = _rough_tolerance(kernels)
        kernels.search([goal._replace(tol=rough) if rough else goal for goal in goals])


def searched(
    kernels: Kernels,
    catalogue: Catalogue,
    records: list[Record],
    goals: list[Goal],
    descending: bool,
) -> tuple[Any, dict[int, Record]]:
    """The arrivals, and by row the known points that they were seen to approach.

    A search of atoms ends in a check of many calls, which a known point can do without.
    """
    rough, for_route = _rough_tolerance(kernels), kernels.saves > 0
    if not rough:
        return kernels.search(goals, descending), {}
    problem, approached = kernels.problem, {}
    reach = _APPROACHED * problem.scales.length / kernels.size**0.5
    spread = problem.to_user(np.full(kernels.size, reach))
    # A descent is looked up early too, since it most often ends at a known minimum.
    first, *later = [_EARLY * rough, rough, 0.0] if descending else [rough, 0.0]
    arrivals = kernels.search([goal._replace(tol=first) for goal in goals], descending)
    going = list(range(len(goals)))
    for tol in later:
        unknown: dict[int, Goal] = {}
        for i in going:
            end = rows(arrivals.end, i)
            if arrivals.status[i] != Status.SUCCESS or end.known.quasi_newton.checked:
                continue
            goal = goals[i]._replace(x0=end.x, frame=goals[i].frame[:0], known=end.matrix)
            point = catalogue.find(problem.to_user(end.x), spread)
            if point is None and for_route and descending and not tol:
                aligner = Aligner(problem, catalogue)
                point, walk = along_valley(kernels, aligner, records, end, goal._replace(tol=rough))
                for arrival in walk:
                    _prolong(arrivals, i, arrival)
            if point is not None and point.index == goal.index:
                approached[i] = point
            else:
                unknown[i] = goal._replace(tol=tol)
        if going := list(unknown):
            # A route's points are few, so their searches may go on after a check.
            ends = kernels.search(list(unknown.values()), descending, for_route and not tol)
            for row, i in enumerate(going):
                _prolong(arrivals, i, rows(ends, row))
    return arrivals, approached


def _prolong(arrivals: Any, i: int, last: Any) -> None:
    """Have row i end where a later search does."""
    start = arrivals.end.x[i] - arrivals.end.displacement[i]
    put_rows(arrivals.end, i, last.end._replace(displacement=last.end.x - start))
    arrivals.status[i] = last.status
    if last.path is not None:
        steps = arrivals.counts.steps[i]
        arrivals.path[i, steps:] = last.path[: max(len(last.path) - steps, 0)]
        arrivals.counts.steps[i] = steps + max(last.counts.steps, 1)
