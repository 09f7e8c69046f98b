"""One step along a continuum of stationary points, for each of a batch of walks."""

import numpy as np

from jaxhisd.landscape.identity.walks import Foothold, Step
from jaxhisd.landscape.running.kernels import Kernels
from jaxhisd.measure.families import null_directions
from jaxhisd.search.method import Goal
from jaxhisd.search.status import Status
from jaxhisd.search.verdict import End

_FLOW_ERROR = 3e-4  # of the radius, between two step sizes; the finer one errs 15 times less
_CORRECTION = 0.25  # of the radius: a corrector that goes further may have reached another sheet
_LOPSIDED = 0.02  # of a step
_CORRECTOR_STEPS = 30


def advanced(kernels: Kernels, steps: list[Step]) -> list[Foothold | None]:
    """Exact declared motions need no force, so only other steps are corrected by a search."""
    corrected = [bool(_is_rough(kernels) or start.nullity) for start, _ in steps]
    reached = {
        wanted: iter(way(kernels, chosen))
        for wanted, way in ((False, by_motions), (True, _by_search))
        if (chosen := [step for step, own in zip(steps, corrected, strict=True) if own == wanted])
    }
    return [next(reached[own]) for own in corrected]


def _is_rough(kernels: Kernels) -> bool:
    return any(group.approximate for group in kernels.problem.system.symmetry)


def by_motions(kernels: Kernels, steps: list[Step]) -> list[Foothold | None]:
    """Along the flow of the declared zero modes."""
    ends = kernels.slide([start.x for start, _ in steps], [step for _, step in steps])
    return [
        start._replace(x=x, tangents=modes[modes.any(axis=1)])
        if error <= _FLOW_ERROR * start.radius
        else None
        for (start, _), x, modes, error in zip(steps, *ends, strict=True)
    ]


def _by_search(kernels: Kernels, steps: list[Step]) -> list[Foothold | None]:
    """A search may wander along the continuum, so a step that is still on it gets none."""
    reached: dict[int, Foothold | None] = {}
    dear = bool(kernels.problem.scales.cost)  # then a verdict is not spent on a mere chance
    if tried := [i for i, (_, step) in enumerate(steps) if not (dear and step.any())]:
        chosen = [steps[i] for i in tried]
        ends = kernels.at([start.x + step for start, step in chosen])
        reached.update(zip(tried, _judged(kernels, chosen, ends), strict=True))
    if left := [i for i in range(len(steps)) if reached.get(i) is None]:
        chosen = [steps[i] for i in left]
        goals = [
            Goal(s.x + step, s.index, s.tangents[:0], s.radius, max_steps=_CORRECTOR_STEPS)
            for s, step in chosen
        ]
        reached.update(zip(left, _judged(kernels, chosen, kernels.search(goals).end), strict=True))
    return [reached[i] for i in range(len(steps))]


def _judged(kernels: Kernels, steps: list[Step], ends: End) -> list[Foothold | None]:
    """The foothold at each end, if that continues the continuum on which its step began."""
    problem = kernels.problem
    reached: list[Foothold | None] = []
    verdicts, radii = kernels.examine(ends)
    uncertainty = 4 * np.linalg.norm(verdicts.spread, axis=1)
    declared = kernels.slide(ends.x, 0 * ends.x)[1] if problem.system.symmetry else None
    for i, (start, step) in enumerate(steps):
        index, nullity = int(verdicts.index[i]), int(verdicts.nullity[i])
        # The index may change along a continuum, but not along the orbit of a symmetry.
        alike = nullity > 0 if start.nullity else (index, nullity) == (start.index, 0)
        near = np.linalg.norm(ends.displacement[i]) <= _CORRECTION * start.radius
        if not (verdicts.status[i] == Status.SUCCESS and alike and near):
            reached.append(None)
            continue
        rows = verdicts.basis[i, : index + nullity if nullity else 0]
        if index and nullity:
            rows = null_directions(problem, ends.x[i], rows, index)
        if declared is not None:
            rows = np.vstack([rows, declared[i][declared[i].any(axis=1)]])
        x = (start.x + step + ends.displacement[i]).astype(start.x.dtype)  # not wrapped
        end = Foothold(x, rows, float(radii[i]), index, nullity)
        # The zero modes that a grid breaks are only rough tangents.
        follows = not step.any() or _is_rough(kernels) or _is_arc(start, end, uncertainty[i])
        reached.append(end if follows else None)
    return reached


def _is_arc(start: Foothold, end: Foothold, uncertainty: float) -> bool:
    """A chord leaves the tangents at its two ends to opposite sides, unless it changes sheets."""
    chord = end.x - start.x
    misfit = 2 * chord - start.along(chord) - end.along(chord)
    return bool(np.linalg.norm(misfit) <= _LOPSIDED * np.linalg.norm(chord) + uncertainty)
