"""Many searches in flight: the host retires those that have ended, and takes in new starts.

Measuring a start, the steps and the verdict are three kernels, which compile side by side in half
the time of one. A restart stays in the pool, and so shares its lanes with new starts. Once lanes
are spare, several restarts of one search run at once, and count as if they had run in turn.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhisd.arrays import eagerly, xp
from jaxhisd.linalg.lanes import each
from jaxhisd.measure.survey import measure
from jaxhisd.parallel.batch import put_rows, rows
from jaxhisd.parallel.chunking import cpu_lanes_pay, search_batch
from jaxhisd.parallel.launch import Effort, compile_all
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.sweeps import Own, with_own
from jaxhisd.search.loop import Arrival, Counts
from jaxhisd.search.solve import (
    Outcome,
    Request,
    Search,
    after_attempt,
    conclude,
    has_another,
    restarted,
    run_many,
    search_from,
)
from jaxhisd.search.trust import TrustRegion

MANY = 1000  # searches, which repay optimised kernels of their own
_CHUNKS = 16  # to a core or device in one round, so that waiting for the last one costs little
_COPIES = 4  # of a search's arrays that the host may hold at once
_BRIEF = 1e9  # work, up to which the starts and verdicts are over before they could be optimised


class _Attempt(NamedTuple):
    """With what `restarted` needs of the earlier ones."""

    number: Any
    reach: Any
    opening: Any
    steps: Any


class _Flight(NamedTuple):
    """A row for each search that waits for a restart."""

    start: Any  # its row in the results
    attempt: Any  # the next
    outcome: Outcome  # the one to report so far


def _begin_many(shared: tuple, inputs: tuple, active: Array) -> tuple[Search, Counts]:
    """A restart measures its start again, which costs less than keeping it on the host."""
    problem, request, width = shared

    def begin(row: tuple) -> tuple[Search, Counts]:
        (x0, v0, args), attempt = row
        measured = measure(with_own(problem, Own(args)), x0)
        search = search_from(problem, request, measured, v0, args)
        if request.loop.method.max_restarts:
            search = restarted(problem, search, *attempt)
        counts = Counts(0 * measured.gradients, measured.gradients, measured.products)
        return search, Counts(*(count * (attempt.number == 0) for count in counts))

    return each(begin, inputs, active, width)


def _attempt_many(shared: tuple, inputs: tuple, active: Array) -> Arrival:
    (problem, request, width), (_, (searches, _)) = shared, inputs
    return run_many((problem, request.loop, width), (searches.goal, searches.stepping), active)


def _judge_many(shared: tuple, inputs: tuple, active: Array) -> tuple[Outcome, Array | None]:
    (problem, request, width), ((_, (searches, counts)), arrivals) = shared, inputs
    arrivals = arrivals._replace(counts=arrivals.counts.plus(counts.gradients, counts.products))
    ends = searches, arrivals
    outcomes = each(lambda row: conclude(problem, request, *row), ends, active, width)
    return outcomes, searches.own.scales.units


def _zeros(shapes: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda like: np.zeros((count, *like.shape[1:]), like.dtype), shapes)


def _joined(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: np.concatenate([a, b]) if len(a) else b, first, second)


class Pool:
    """`starts` are the rows of x0, v0 and the args that vary."""

    def __init__(self, problem: Problem, request: Request, starts: tuple):
        self._request, self._starts, self._dtype = request, starts, problem.dtype
        x = starts[0][:1]
        count, row_bytes = len(starts[0]), request.loop.row_bytes(x[0])
        many_steps = count >= MANY or not isinstance(request.loop.method, TrustRegion)
        stepping = Effort.FULL if cpu_lanes_pay(problem, count) else Effort.of(problem, many_steps)
        work = count * problem.layout.size * problem.scales.work  # of a Jacobian at every start
        brief = problem.is_small and count < MANY and work <= _BRIEF
        once = Effort.LEAST if brief else Effort.of(problem, count >= MANY)
        kernels = {_begin_many: once, _attempt_many: stepping, _judge_many: once}
        self._batch = search_batch(kernels, problem, request, row_bytes, count)

        zero = np.zeros(1, np.int32)
        modes = np.zeros((1, request.loop.opening, x.shape[1]), x.dtype)
        self._first = _Attempt(zero, x[:, 0], (modes, modes[..., 0]), zero)
        self._shapes = compile_all(self._batch.prepare((starts, self._first)))[-1].result_shapes()
        kept_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(_zeros(self._shapes, 1)))
        self._room = self._batch.room(_CHUNKS, _COPIES * kept_bytes)

    def solve(self, bar: Any) -> tuple[Outcome, np.ndarray | None]:
        """The outcome of each start, and the units that it was found in."""
        count, begun = len(self._starts[0]), 0
        flight = _zeros(_Flight(np.zeros(1, int), self._first.number, self._shapes[0]), 0)
        results = _zeros((_reported(flight.outcome), self._shapes[1]), count)
        while begun < count or len(flight.start):
            new = np.arange(begun, min(begun + self._room - len(flight.start), count))
            restarts, (outcome, units) = self._round(flight, new, bar)
            if len(new) == count:
                results = _reported(outcome), units  # which saves a copy of them all
            else:
                put_rows(results, new, (_reported(outcome), units))
            with eagerly(self._dtype):
                flight, waiting = self._restarted(flight, restarts)
                again = np.flatnonzero(has_another(self._request, 0, outcome))
            put_rows(results[0], flight.start, _reported(flight.outcome))
            failed = _Flight(new[again], np.ones(len(again), np.int32), rows(outcome, again))
            flight, begun = _joined(rows(flight, waiting), failed), begun + len(new)
        return results

    def _round(self, flight: _Flight, new: np.ndarray, bar: Any) -> tuple[list[Outcome], tuple]:
        """The outcomes of the flight's next few attempts, and the results of the new starts."""
        size, old, ahead = len(flight.start), flight.outcome, 0
        if size:
            spare = (min(self._batch.lanes, self._room) - len(new)) // size
            left = self._request.loop.method.max_restarts + 1 - flight.attempt.max()
            ahead = max(min(spare, left), 1)
        chosen = np.tile(np.arange(size), ahead)
        attempts = rows(_Attempt(flight.attempt, old.reach, old.opening, old.counts.steps), chosen)
        attempts.number[:] = attempts.number + np.repeat(np.arange(ahead), size)
        attempts = _joined(attempts, _zeros(self._first, len(new)))
        bar.total = bar.total + len(chosen)
        found = self._batch((rows(self._starts, np.r_[flight.start[chosen], new]), attempts), bar)
        restarts = [rows(found[0], slice(i * size, (i + 1) * size)) for i in range(ahead)]
        return restarts, rows(found, slice(len(chosen), None))

    def _restarted(self, flight: _Flight, restarts: list[Outcome]) -> tuple[_Flight, np.ndarray]:
        """The flight after those of its restarts that count, and which rows are to have another."""
        waiting = counted = np.ones(len(flight.start), bool)
        for turn, new in enumerate(restarts):
            outcome, again = after_attempt(self._request, flight.attempt, 0, flight.outcome, new)
            # One that ran ahead of its turn may have taken steps that were not left for it.
            within_limit = (turn == 0) | (outcome.counts.steps < self._request.max_steps)
            counted = counted & waiting & within_limit
            flight = xp.choose(counted, _Flight(flight.start, flight.attempt + 1, outcome), flight)
            waiting = np.where(counted, again, waiting)
        return flight, waiting


def _reported(outcome: Outcome) -> Outcome:
    return outcome._replace(opening=None)  # type: ignore[arg-type]
