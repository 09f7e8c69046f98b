"""Checking stored points against the system as it is now.

A function can agree with the old one at a few probes and differ elsewhere. At a stored x the same
function gives the same force, energy and spectrum again, so those are compared.
"""

import numpy as np

from jaxhisd.landscape.storage.records import Record
from jaxhisd.linalg.vectors import eps
from jaxhisd.measure.sampling import sample
from jaxhisd.problem.problem import Problem
from jaxhisd.search.status import Status
from jaxhisd.search.verdict import Verdict

_NOISE = 100  # times the measured noise, a number may differ from the stored one
_BOX_CHANGE = 1e-3  # of a black box's scale, as from one machine or one first guess to another
_BOX_TOTAL = 1e-8  # the same, of its whole energy
_RESIDUAL = 4  # times the stored one
_ITERATED = 1e-4  # of the largest eigenvalue: more than an iterative eigensolver leaves


def _tolerance(problem: Problem, x: np.ndarray) -> float:
    noise = _NOISE * float(problem.scales.relative_noise)
    return max(eps(x) ** 0.6, noise, _BOX_CHANGE * problem.system.on_host)


def _energy_differs(problem: Problem, record: Record, energy: float) -> bool:
    """A constant in a black box's energy says nothing of its accuracy, so that counts apart."""
    depth = float(problem.scales.stiffness) * float(problem.scales.length) ** 2
    whole = max(eps(record.x) ** 0.6, _BOX_TOTAL * problem.system.on_host) * abs(record.energy)
    return bool(abs(energy - record.energy) > _tolerance(problem, record.x) * depth + whole)


def change_in_force(problem: Problem, record: Record) -> str:
    """How one call shows that the point is not as it was stored; empty if it does not."""
    _, [energy], [force] = sample(problem.probing(), problem.from_user(record.x)[None])
    scale = float(problem.scales.stiffness) * float(problem.scales.length)
    small = np.linalg.norm(force) <= _tolerance(problem, record.x) * scale
    if not (small or np.linalg.norm(problem.force_to_user(force)) <= _RESIDUAL * record.residual):
        return f"its point {record.id} is not stationary"
    if _energy_differs(problem, record, energy):
        return f"its point {record.id} has another energy"
    return ""


def change_in_verdict(problem: Problem, record: Record, verdict: Verdict) -> str:
    """The same from a verdict, whose scales may have been measured at another start."""
    index, nullity = int(verdict.index), int(verdict.nullity)
    pushed = verdict.status != Status.SUCCESS and verdict.residual > _RESIDUAL * record.residual
    if index < 0 or pushed and verdict.distance > np.linalg.norm(problem.from_user(record.spread)):
        return f"its point {record.id} is not stationary"
    if _energy_differs(problem, record, float(verdict.energy)):
        return f"its point {record.id} has another energy"
    if not verdict.converged:
        return ""
    first, last = min(index, record.index), max(index + nullity, record.index + record.nullity)
    if index > record.index + record.nullity or record.index > index + nullity:
        return f"its point {record.id} has index {index}, not {record.index}"
    found = np.asarray(verdict.eigenvalues) * (1 if problem.system.is_gradient else -1)
    count = min(np.sum(~np.isnan(found)), len(record.eigenvalues))
    now, then = (np.delete(v[:count], slice(first, last)) for v in (found, record.eigenvalues))
    error = max(10 * float(problem.scales.resolution) ** 0.5, _ITERATED)
    largest = max(np.abs(then[np.isfinite(then)]).max(initial=0), problem.unlisted_stiffness)
    if not np.allclose(now.real, then.real, rtol=0, atol=error * largest):
        return f"its point {record.id} has other eigenvalues"
    return ""
