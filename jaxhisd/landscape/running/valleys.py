"""Finishing a descent of atoms along a valley that is level to within what a calculator resolves.

A nearly free rotor has such a valley. A search stops anywhere in it, since the force is mere noise.
"""

from typing import Any

import numpy as np

from jaxhisd.landscape.identity.alignment import Aligner
from jaxhisd.landscape.running.kernels import Kernels
from jaxhisd.landscape.running.profiles import profile
from jaxhisd.landscape.storage.records import Record
from jaxhisd.parallel.batch import rows
from jaxhisd.problem.symmetries.group import Freedom
from jaxhisd.search.method import Goal
from jaxhisd.search.status import Status
from jaxhisd.search.verdict import End

_LONGEST, _STRIDE = 10, 1  # of the length: a valley, and a step along it
_CORRECTOR_STEPS = 12


def along_valley(
    kernels: Kernels, aligner: Aligner, records: list[Record], end: End, goal: Goal
) -> tuple[Record | None, list[Any]]:
    """The minimum to which a level walk leads from this end, and the searches of that walk."""
    problem, system = kernels.problem, kernels.problem.system
    energy = _energy(kernels, end)
    for minimum in records:
        if minimum.index == 0 and system.same_energy(energy, minimum.energy):
            target = aligner.nearest(problem.from_user(minimum.x), end.x, Freedom.ANY)
            if walk := _walk(kernels, aligner, end, target, minimum.energy, goal):
                return minimum, walk
    return None, []


def _energy(kernels: Kernels, end: End) -> float:
    return float(profile(kernels.problem, end.x[None]).energy[0])


def _walk(
    kernels: Kernels, aligner: Aligner, end: End, target: np.ndarray, level: float, goal: Goal
) -> list[Any]:
    """Step toward the target and relax, until it is reached. Empty if the floor rises or bends."""
    length = float(kernels.problem.scales.length)
    stride, furthest, walk = _STRIDE * length, _LONGEST * length, []
    while True:
        way = aligner.nearest(target, end.x, Freedom.RIGID) - end.x
        distance = float(np.linalg.norm(way))
        if distance > furthest:
            return []
        start = end.x + way * stride / max(distance, stride)
        corrector = goal._replace(x0=start, known=end.matrix, max_steps=_CORRECTOR_STEPS)
        walk.append(arrival := rows(kernels.search([corrector], True), 0))
        end, furthest = arrival.end, distance - stride / 2
        level_here = kernels.problem.system.same_energy(_energy(kernels, end), level)
        if not (arrival.status == Status.SUCCESS and level_here):
            return []
        if distance <= stride:
            return walk if np.linalg.norm(end.displacement) <= stride / 2 else []
