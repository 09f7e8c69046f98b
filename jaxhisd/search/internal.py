"""The search loop for a molecule, run in a chart of its internal coordinates."""

from typing import Any, NamedTuple

import numpy as np

from jaxhisd.curvature.protocol import Jacobian
from jaxhisd.curvature.quasi_newton import QuasiNewton
from jaxhisd.linalg.vectors import norm, orthonormalise, unit
from jaxhisd.problem.chart import Chart, Charted, has_chart
from jaxhisd.problem.problem import Problem
from jaxhisd.search.loop import Arrival, Loop, Progress, with_step
from jaxhisd.search.method import Goal


def loop_for(problem: Problem, jacobian: Jacobian) -> type[Loop]:
    """For the trust region's steps on the host."""
    return InternalLoop if isinstance(jacobian, QuasiNewton) and has_chart(problem) else Loop


class _Carry(NamedTuple):
    chart: Chart  # around the last accepted point
    first: Chart
    goal: Goal
    inner: Any
    path: Any


class InternalLoop(Loop):
    """It takes and gives Cartesian vectors, as `Loop` does."""

    def init(self, problem: Problem, goal: Goal) -> Any:
        charted = Charted.at(problem, goal.x0)
        chart, known = charted.chart, goal.known
        frame = orthonormalise(unit(chart.components(goal.frame)), 0)
        known = None if known is None else chart.axes.T @ known @ chart.axes
        goal = goal._replace(frame=frame, known=known)
        inner = super().init(charted, goal)
        return _Carry(chart, chart, goal, inner, inner.path)

    def step(self, problem: Problem, goal: Goal, carry: Any) -> Any:
        last = carry.inner
        trial = Charted.of(problem, carry.chart).centred(last.base + last.fraction * last.dx)
        inner = super().step(trial, carry.goal, last)
        if not np.array_equal(inner.base, trial.chart.y):
            return carry._replace(inner=inner)
        path = with_step(carry.path, last.counts.steps, trial.chart.x)
        return carry._replace(chart=trial.chart, inner=inner, path=path)

    def done(self, carry: Any) -> Any:
        return super().done(carry.inner)

    def progress(self, problem: Problem, carry: Any) -> Progress:
        chart = carry.chart
        inner = super().progress(Charted.of(problem, chart), carry.inner)
        return inner._replace(x=chart.x, matrix=chart.cartesian(inner.matrix))

    def result(self, problem: Problem, goal: Goal, carry: Any) -> Arrival:
        charted = Charted.of(problem, carry.chart)
        arrival = super().result(charted, carry.goal, carry.inner)
        chart = charted.centred(arrival.end.x).chart
        end = arrival.end._replace(x=chart.x, displacement=chart.x - goal.x0, chart=chart)
        modes, newton = arrival.opening
        modes = modes @ carry.first.axes.T
        path = with_step(carry.path, arrival.counts.steps, chart.x)
        return arrival._replace(end=end, opening=(unit(modes), newton * norm(modes)), path=path)
