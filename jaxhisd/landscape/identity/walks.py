"""Walks on a continuum of stationary points, by predictor and corrector.

A walk is a generator. It yields a foothold and a step from it, and is sent the foothold that the
step reaches, or None if the step was too long. So many walks can share each batch of steps.
"""

from collections.abc import Callable, Generator, Hashable, Sequence
from typing import NamedTuple

import numpy as np

_MOST_STEPS = 100
_STRIDE = 0.5  # of the radius: the first step, and the last gap, which needs no step
_OF_THE_GAP = 0.25  # a stride may grow to this, so that a long line takes few steps
_SHORTEST = 0.01  # of the radius, or of the longest stride
_SIDEWAYS = 0.05  # of the gap: with less of it along the continuum, a walk is as near as it gets
_OFF = 5e-3  # of the radius: within this the force is linear, so no other continuum lies there


class Foothold(NamedTuple):
    """A stationary point in the measured units. The rows of `tangents` span its zero modes."""

    x: np.ndarray
    tangents: np.ndarray
    radius: float
    index: int  # type: ignore[assignment]
    nullity: int

    def along(self, v: np.ndarray) -> np.ndarray:
        return self.tangents @ v @ self.tangents


Step = tuple[Foothold, np.ndarray]
Walk = Generator[Step, Foothold | None, list[Foothold]]
Advance = Callable[[list[Step]], Sequence[Foothold | None]]
Gap = Callable[[np.ndarray, np.ndarray], np.ndarray]  # the shortest a - b


def toward(
    here: Foothold, target: np.ndarray, gap: Gap, uncertainty: float, longest: float
) -> Walk:
    """The trail to a target that has this uncertainty; empty if the walk does not get there."""
    trail, stride, way = [here], _first_stride(here, longest), gap(target, here.x)
    for _ in range(_MOST_STEPS):
        along = here.along(way)
        distance, ahead = _length(way), _length(along)
        beside = _length(way - along) <= _OFF * here.radius + uncertainty
        if beside and ahead <= _STRIDE * here.radius + uncertainty:
            return trail
        if ahead <= _SIDEWAYS * distance or stride < _SHORTEST * min(here.radius, longest):
            break
        stride = min(stride, ahead)
        there = yield here, stride / ahead * along
        if there is None or _length(left := gap(target, there.x)) >= distance:
            stride /= 2
            continue
        here, way = there, left
        stride = min(2 * stride, max(_STRIDE * here.radius, longest, _OF_THE_GAP * distance))
        trail.append(here)
    return []


def straight_on(here: Foothold, heading: np.ndarray, gap: Gap, steps: int, longest: float) -> Walk:
    """The trail along a geodesic, until it closes or can go no further."""
    trail, stride, farthest = [here], _first_stride(here, longest), 0.0
    for _ in range(steps):
        heading = here.along(heading)
        if not heading.any() or stride < _SHORTEST * min(here.radius, longest):
            break
        heading /= _length(heading)
        there = yield here, stride * heading
        if there is None:
            stride /= 2
            continue
        here, distance = there, _length(gap(there.x, trail[0].x))
        trail.append(here)
        if distance < min(stride, farthest / 2):
            break
        farthest = max(farthest, distance)
        stride = min(2 * stride, max(_STRIDE * here.radius, longest))
    return trail


def _first_stride(here: Foothold, longest: float) -> float:
    """A stable mode that is all but zero leaves next to no radius."""
    return max(_STRIDE * here.radius, _SHORTEST * longest)


def _length(v: np.ndarray) -> float:
    return float(np.linalg.norm(v))


def walked(
    walks: Sequence[Walk], owners: Sequence[Hashable], advance: Advance
) -> dict[int, list[Foothold]]:
    """The trails by the number of their walk. The first of an owner ends its other walks."""
    trails: dict[int, list[Foothold]] = {}
    reached: dict[int, Foothold | None] = dict.fromkeys(range(len(walks)))
    served: set[Hashable] = set()
    while reached:
        steps = {}
        for i, foothold in reached.items():
            try:
                if owners[i] not in served:
                    steps[i] = walks[i].send(foothold)
            except StopIteration as end:
                if end.value:
                    trails[i] = end.value
                    served.add(owners[i])
        steps = {i: step for i, step in steps.items() if owners[i] not in served}
        reached = dict(zip(steps, advance(list(steps.values())) if steps else (), strict=True))
    return trails
