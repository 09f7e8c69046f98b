"""Searches of a black box: starts that it can bear, and no check where the end is known."""

from typing import Any

import numpy as np

from jaxhisd.arrays import eagerly
from jaxhisd.landscape.identity.catalogue import Catalogue
from jaxhisd.landscape.running.departures import Departure, Site
from jaxhisd.landscape.running.kernels import Kernels
from jaxhisd.landscape.storage.records import Record
from jaxhisd.parallel.batch import put_rows, rows
from jaxhisd.problem.black_box.budget import overlaps
from jaxhisd.search.method import Goal
from jaxhisd.search.status import Status

_THRIFTY_STEPS = 20  # of a search of atoms, beyond two for each unknown
_ROUGH = 20  # times the suspected noise: a force at which a known point can be recognised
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
    kernels: Kernels, catalogue: Catalogue, goals: list[Goal], descending: bool
) -> tuple[Any, dict[int, Record]]:
    """The arrivals, and by row the known points that they were seen to approach.

    A search of atoms ends in a check of N calls, which a known point can do without.
    """
    problem, rough = kernels.problem, _rough_tolerance(kernels)
    if not rough:
        return kernels.search(goals, descending), {}
    arrivals = kernels.search([goal._replace(tol=rough) for goal in goals], descending)
    ends, quasi_newton, approached = arrivals.end, arrivals.end.known.quasi_newton, {}
    spread = problem.to_user(
        np.full(kernels.size, _APPROACHED * problem.scales.length / kernels.size**0.5)
    )
    unknown: dict[Any, Goal] = {}
    for i in np.flatnonzero((arrivals.status == Status.SUCCESS) & ~quasi_newton.checked):
        point = catalogue.find(problem.to_user(ends.x[i]), spread)
        if point is not None and point.index == goals[i].index:
            approached[int(i)] = point
            continue
        near = {"x0": ends.x[i], "frame": goals[i].frame[:0], "known": quasi_newton.model.matrix[i]}
        unknown[i] = goals[i]._replace(**near)
    finished = kernels.search(list(unknown.values())) if unknown else None
    for row, i in enumerate(unknown):
        last = rows(finished, row)
        end = last.end._replace(displacement=ends.displacement[i] + last.end.displacement)
        put_rows(ends, i, end)
        arrivals.status[i] = last.status
    return arrivals, approached
