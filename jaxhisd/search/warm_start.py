"""A head start for a search, from steps that take one call each and vouch for nothing."""

from typing import NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.vectors import dot, norm
from jaxhisd.problem.problem import Problem
from jaxhisd.search.loop import Arrival, Counts, Loop
from jaxhisd.search.method import Goal
from jaxhisd.search.status import Status

# Of `max_steps`. A model takes many more steps than products do, so it gets only what is left.
RESERVED_STEPS = 1000
_NEAR = 0.01  # of the length: a longer Newton step says that an unfinished climb is wandering


class WarmStart(NamedTuple):
    """Where a model's steps ended."""

    displacement: Array  # from the start
    frame: Array  # the modes that it climbed
    taken: Array  # whether the search goes on from here
    counts: Counts
    path: Array | None

    def goal(self, original: Goal) -> Goal:
        return original._replace(x0=original.x0 + self.displacement, frame=self.frame)

    def before(self, arrival: Arrival) -> Arrival:
        """The arrival of a loop that began here, as seen from the start."""
        steps, path = self.taken * self.counts.steps, arrival.path
        if path is not None and self.path is not None:
            earlier = xp.arange(len(path))[:, None] < steps
            path = xp.where(earlier, self.path, xp.roll(path, steps, axis=0))
        displacement = arrival.end.displacement + xp.where(self.taken, self.displacement, 0)
        return arrival._replace(end=arrival.end._replace(displacement=displacement), path=path)


def with_spare_steps(goal: Goal) -> Goal:
    return goal._replace(max_steps=goal.max_steps - RESERVED_STEPS)


def warm_start_of(problem: Problem, loop: Loop, goal: Goal, arrival: Arrival) -> WarmStart:
    """A model that has lost its way leaves the search at the start."""
    displacement, modes, status = arrival.end.displacement, arrival.end.known, arrival.status
    force = dot(modes.basis, modes.quasi_newton.model.force)
    newton = xp.where(modes.valid, force / modes.values, 0)
    near = norm(newton) <= _NEAR * problem.scales.length
    on_course = near & (loop.jacobian.unstable(modes) == goal.index)
    lost = (status == Status.MAX_STEPS) & (goal.index > 0) & ~on_course  # a descent always gains
    lost = lost | (status == Status.DIVERGED) | (status == Status.POLE)
    frame = xp.nan_to_num(modes.basis[: len(goal.frame)])
    return WarmStart(displacement, frame, ~lost, arrival.counts, arrival.path)
