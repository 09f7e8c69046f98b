"""Many searches in flight: the host retires those that have ended, and takes in new starts.

Measuring a start, the steps and the verdict are three kernels, which compile side by side in half
the time of one. A restart stays in the pool, and so shares its lanes with new starts.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhisd.arrays import eagerly
from jaxhisd.measure.survey import measure
from jaxhisd.parallel.batch import put_rows, rows
from jaxhisd.parallel.chunking import cpu_lanes_pay, search_batch
from jaxhisd.parallel.lanes import each
from jaxhisd.parallel.launch import Effort, Job, compile_all
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.sweeps import Own, with_own
from jaxhisd.search.loop import Arrival, Counts
from jaxhisd.search.solve import (
    Outcome,
    Request,
    Search,
    after_attempt,
    conclude,
    restarted,
    run_many,
    search_from,
)
from jaxhisd.search.trust import TrustRegion

MANY = 1000  # searches, which repay optimised kernels of their own
_CHUNKS = 16  # to a core or device in one round, so that waiting for the last one costs little
_COPIES = 4  # of a search's arrays that the host may hold at once
_BRIEF = 1e9  # work, up to which the starts and verdicts are over before they could be optimised


class _Flight(NamedTuple):
    """A row for each search that has begun and not ended."""

    start: Any  # its row in the results
    attempt: Any
    search: Search
    outcome: Outcome  # the one to report so far


def _begin_many(shared: tuple, starts: tuple, active: Array) -> tuple[Search, Counts]:
    problem, request, width = shared

    def begin(start: tuple) -> tuple[Search, Counts]:
        x0, v0, args = start
        measured = measure(with_own(problem, Own(args)), x0)
        counts = Counts(0 * measured.gradients, measured.gradients, measured.products)
        return search_from(problem, request, measured, v0, args), counts

    return each(begin, starts, active, width)


def _attempt_many(shared: tuple, attempts: tuple, active: Array) -> Arrival:
    problem, request, width = shared
    searches = attempts[0]
    if request.loop.method.max_restarts:
        searches = each(lambda row: restarted(problem, *row), attempts, active, width)
    return run_many((problem, request.loop, width), (searches.goal, searches.stepping), active)


def _judge_many(shared: tuple, ends: tuple[Search, Arrival], active: Array) -> Outcome:
    problem, request, width = shared
    return each(lambda row: conclude(problem, request, *row), ends, active, width)


def _zeros(shapes: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda like: np.zeros((count, *like.shape[1:]), like.dtype), shapes)


class Pool:
    """`starts` are the rows of x0, v0 and the args that vary."""

    def __init__(self, problem: Problem, request: Request, starts: tuple):
        self._request, self._starts, self._dtype = request, starts, problem.dtype
        count, row_bytes = len(starts[0]), request.loop.row_bytes(starts[0][0])
        many_steps = count >= MANY or not isinstance(request.loop.method, TrustRegion)
        stepping = Effort.FULL if cpu_lanes_pay(problem, count) else Effort.of(problem, many_steps)
        work = count * problem.layout.size * problem.scales.work  # of a Jacobian at every start
        brief = problem.is_small and count < MANY and work <= _BRIEF
        once = Effort.LEAST if brief else Effort.of(problem, count >= MANY)
        self._begin = search_batch(_begin_many, problem, request, row_bytes, count, once)
        self._attempt = search_batch(_attempt_many, problem, request, row_bytes, count, stepping)
        self._judge = search_batch(_judge_many, problem, request, row_bytes, count, once)
        compile_all(self._jobs())
        kept_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(_zeros(self._shapes, 1)))
        self._room = self._attempt.room(_CHUNKS, _COPIES * kept_bytes)

    def _jobs(self) -> Iterator[Job]:
        """Each kernel's results give the shapes for the next, which is traced as that compiles."""
        yield (job := self._begin.prepare(self._starts))
        searches, counts = job.result_shapes()
        x = _zeros(searches.goal.x0, 1)
        modes = np.zeros((1, self._request.loop.opening, x.shape[1]), x.dtype)
        hints = x[:, 0], (modes, modes[..., 0]), counts.steps
        yield (job := self._attempt.prepare((searches, counts.steps, *hints)))
        yield (job := self._judge.prepare((searches, job.result_shapes())))
        self._shapes = _Flight(np.zeros(1, int), counts.steps, searches, job.result_shapes())

    def _filled(self, flight: _Flight, new: np.ndarray) -> _Flight:
        searches, counts = self._begin(rows(self._starts, new))
        blank = _zeros(self._shapes.outcome, len(new))._replace(counts=counts)
        more = _Flight(new, np.zeros(len(new), np.int32), searches, blank)
        return jax.tree.map(lambda *parts: np.concatenate(parts), flight, more)

    def _advanced(self, flight: _Flight, bar: Any) -> tuple[_Flight, Any]:
        """The flight after one attempt of each search, and which of them are to have another."""
        searches, n, old = flight.search, flight.attempt, flight.outcome
        arrivals = self._attempt((searches, n, old.reach, old.opening, old.counts.steps), bar)
        new = self._judge((searches, arrivals))
        with eagerly(self._dtype):
            outcome, again = after_attempt(self._request, n, 0, old, new)
        return flight._replace(attempt=n + 1, outcome=outcome), again

    def solve(self, bar: Any) -> tuple[Outcome, np.ndarray | None]:
        """The outcome of each start, and the units that it was found in."""
        count, begun, flight = len(self._starts[0]), 0, _zeros(self._shapes, 0)
        results = _zeros(_reported(flight), count)
        while begun < count or len(flight.start):
            new = np.arange(begun, min(begun + self._room - len(flight.start), count))
            if len(new):
                flight, begun = self._filled(flight, new), begun + len(new)
            flight, again = self._advanced(flight, bar)
            put_rows(results, flight.start, _reported(flight))
            flight = rows(flight, again)
            bar.total += len(flight.start)
        return results


def _reported(flight: _Flight) -> tuple:
    return flight.outcome._replace(opening=None), flight.search.own.scales.units  # type: ignore
