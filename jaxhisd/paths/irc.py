"""The mass-weighted descent from a saddle: the intrinsic reaction coordinate."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxhisd.landscape.run import Timer, opened
from jaxhisd.landscape.running.branches import descend
from jaxhisd.landscape.running.connections import arclength_of
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.parallel import hosts
from jaxhisd.paths.ends import measured_at, reach, saves_for
from jaxhisd.paths.harmonic import bind_weighed, masses_of
from jaxhisd.paths.images import CheckedAligner
from jaxhisd.paths.transition import Chain, Transition
from jaxhisd.problem.black_box.budget import budgeted, over_budget
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.networks import unknowns_of
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.symmetries.group import Freedom

_STRIDE = 0.2  # of the length: shorter steps than a descent needs that only asks where it ends
_BESIDE = 2  # radii: a search that goes further has left the saddle that was meant


@hosts.together()
@own_settings()
@budgeted
def irc(
    system: Any,
    saddle: Any,
    *,
    masses: Any = None,
    args: PyTree = None,
    max_calls: int | None = None,
) -> Transition:
    """Descend from an index-1 saddle to both sides, in mass-weighted coordinates.

    The path runs from the higher minimum to the lower, and `arclength` is mass-weighted.

    Args:
        saddle: A point of a route or a landscape, a `Saddle`, an x or ASE atoms. It is refined.
        masses: As for `frequencies`.
        max_calls: The most calls of a black box's functions.

    >>> path = hs.irc(hs.models.muller_brown(), [-0.82, 0.62])
    >>> [round(point.energy, 1) for point in path.points]
    [-80.8, -40.7, -146.7]
    """
    heavy, [x] = bind_weighed(
        system, args, masses_of(system, masses, saddle), "masses", saddle=saddle
    )
    problem, x = _weighted(heavy, x)
    with opened(problem, x, None, None) as (_, contents):
        contents.progress.stopped, contents.progress.settings["limited"] = "route", True
        ledger = Ledger(problem, contents, saves=saves_for(problem))
        ledger.kernels.stride = _STRIDE
        chain = Chain(ledger, CheckedAligner(problem, ledger.catalogue), Freedom.RIGID)
        failure = _cross(ledger, chain, x)
        failure = failure and ("The calls ran out." if over_budget(problem.system) else failure)
        path = chain.finished(not failure, failure or "Both descents reached a minimum.")
    states = problem.layout.flatten(unknowns_of(path.x))
    return dataclasses.replace(path, arclength=arclength_of(heavy, states)[: len(states)])


def _weighted(heavy: Problem, x: np.ndarray) -> tuple[Problem, np.ndarray]:
    """The measured problem whose descents are mass-weighted, and x in its units."""
    system, timer = heavy.system, Timer.started(None)
    if not (system.has_model and system.metric is not None and system.metric.is_diagonal):
        return measured_at(heavy, x, "saddle", timer)
    # A model descends by steps in the measured units, so those are made the mass-weighted ones.
    masses = np.asarray(system.metric.diagonal)
    units = np.sqrt(masses.min() / masses)
    plain = dataclasses.replace(heavy, system=system.weighed_by(None))
    problem, x = measured_at(plain, x, "saddle", timer, compiled=False)
    return problem.with_scales(units=units), x / units


def _cross(ledger: Ledger, chain: Chain, x: np.ndarray) -> str:
    """Lay the path, or say why there is none."""
    found = reach(ledger, x, 1, "saddle")
    if isinstance(found, str):
        return f"saddle leads to no point of index 1. {found}"
    record, place = found
    radius = max(ledger.place(record)[1], ledger.problem.scales.length)
    if np.linalg.norm(place - x) > _BESIDE * radius:
        return "saddle is not near a point of index 1. Find one first, with hs.find_saddle."
    [legs] = descend(ledger, [record], radius)
    ends = [leg.end for leg in legs if leg.end is not None and leg.end.index == 0]
    if len(ends) < 2:
        chain.start(record, place)
        return "A descent reached no minimum: it may dissociate, or meet a singularity or a NaN."
    first = int(ends[0].energy < ends[1].energy)
    chain.start(ends[first], legs[first].path[-1])
    chain.cross(record, legs[first], legs[1 - first])
    return ""
