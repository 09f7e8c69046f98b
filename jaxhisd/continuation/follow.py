"""The whole bifurcation diagram from one call."""

import contextlib
import os
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxhisd.continuation.cycles.tracer import MOST_UNKNOWNS
from jaxhisd.continuation.diagram import Diagram
from jaxhisd.continuation.parameter import Parameter, checked_range
from jaxhisd.continuation.run import Request, Run
from jaxhisd.continuation.store import Store, opened
from jaxhisd.landscape.explore import limits_of
from jaxhisd.landscape.run import Timer, spent
from jaxhisd.parallel import hosts
from jaxhisd.parallel.deadline import OutOfTime
from jaxhisd.parallel.interrupts import deferred_interrupt
from jaxhisd.parallel.progress import progress_bar
from jaxhisd.problem.arguments import whole_number
from jaxhisd.problem.black_box.budget import budgeted, own_exceptions
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.sweeps import bind_starts
from jaxhisd.problem.system import System


@hosts.together()
@own_settings()
@budgeted
def follow(
    system: Any,
    x0: PyTree,
    *,
    over: tuple[float, float],
    parameter: Any = None,
    args: PyTree = None,
    max_seconds: float | None = None,
    seed: int = 0,
    max_calls: int | None = None,
    explore_at: Any = None,
    max_index: int | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    name: str | None = None,
    progress: bool | None = None,
    cycles: bool = False,
    store: str | os.PathLike | None = None,
    prove: bool | None = None,
) -> Diagram:
    """Follow every stationary point as a parameter changes, and locate the bifurcations.

    It continues the branch through x0 both ways, and switches onto the branches that leave a
    branch point. Then it searches for detached branches. Ctrl-C returns what there is.

    Args:
        system: An energy function, `Energy`, `Field` or `BlackBox`, called as `fn(x, p)`.
        x0: A start. It need not be stationary; if it is at some p, its branch is followed first.
        over: The range of p, as (low, high).
        parameter: The key, index or field of `args` that p replaces. The call is then
            `fn(x, args)`.
        args: All the parameters.
        max_seconds: Stop after this time. Compiling counts, but is not interrupted.
        seed: For the random directions.
        max_calls: The most calls of a black box's functions, on each host.
        explore_at: The values of p at which to explore. By default both ends and three between,
            and more beside any that shows a new branch. With [], only the branch through x0 and
            those that leave it are followed.
        max_index: Follow no branch beyond this index.
        bounds: (lower, upper), each a number or shaped like x. Branches end on leaving them.
        name: A title for figures and files; by default the function's name.
        progress: Forces the progress bar on or off.
        cycles: Also follow the periodic orbits that begin at each Hopf point.
        store: A file that is written as the run goes. If it exists, the run continues from it.
        prove: Whether to search `bounds` in interval arithmetic, so that `proved` can say that
            nothing was missed. By default a short attempt is made for up to six unknowns.

    >>> diagram = hs.follow(hs.Field(lambda x, p: p + x - x**3), [0.0], over=(-1, 1))
    >>> [(event.kind, round(event.parameter, 6)) for event in diagram.events]
    [('fold', -0.3849), ('fold', 0.3849)]
    """
    timer, seed = Timer.started(max_seconds), whole_number(seed, "seed", 0)
    ends, varied = checked_range(over), Parameter.checked(parameter, args)
    values = _checked_values(explore_at, ends)
    problem, xs = bind_starts(system, x0, None, varied.put(args, ends[0]))
    if cycles and not problem.system.is_gradient and problem.layout.size > MOST_UNKNOWNS:
        raise ValueError(
            f"Cycles are followed for up to {MOST_UNKNOWNS} unknowns, and x has "
            f"{problem.layout.size}. Use a coarser grid, or follow the steady states alone."
        )
    given = [p for p in [varied.value_in(args)] if min(ends) <= p <= max(ends)]
    limits = limits_of(problem, max_index, None, bounds, None)
    options = limits, seed, bool(cycles), None if prove is None else bool(prove), name
    request = Request(problem, xs[0], varied, ends, given, values, *options)
    with own_exceptions(problem.system), opened(store) as writer:
        run = Run(request, timer, writer)
        try:
            stopped = _drive(run, problem.system, writer, progress)
        except Exception as error:
            if (diagram := _result(run, "interrupted", None)).branches:
                error.diagram = diagram  # type: ignore[attr-defined]
                error.add_note("The branches found so far are in this exception's .diagram.")
                with contextlib.suppress(OSError):  # which may be the very error
                    _result(run, "interrupted", writer)
            raise
        return _result(run, stopped, writer)


def _result(run: Run, stopped: str, store: Store | None) -> Diagram:
    sheet = run.sheet(stopped)
    if store:
        with deferred_interrupt():
            store.write(sheet)
    return Diagram(sheet, run.whole_atlas())


def _checked_values(given: Any, ends: tuple[float, float]) -> list[float] | None:
    if given is None:
        return None
    try:
        values = np.asarray(given, float).ravel()
    except (TypeError, ValueError):
        raise TypeError(f"explore_at must be a list of values of p, not {given!r}.") from None
    if not np.all((min(ends) <= values) & (values <= max(ends))):
        raise ValueError(f"explore_at must list values within over={ends}.")
    return list(dict.fromkeys(values.tolist()))


def _drive(run: Run, system: System, store: Store | None, progress: bool | None) -> str:
    """Returns why the rounds were cut short, or nothing."""
    try:
        bar, rounds = progress_bar(progress, unit=" steps"), run.rounds()
        in_time = run.atlas.sampler.until(run.timer.deadline())
        with own_exceptions(system), bar, in_time, contextlib.closing(rounds):
            for _ in rounds:
                hosts.check()
                if store:
                    store.write_if_due(run.sheet)
                bar.set_postfix_str(run.summary, refresh=False)
                bar.update()
                if budget := spent(system, run.timer):
                    return budget
    except KeyboardInterrupt:
        return "interrupted"
    except OutOfTime:
        return "max_seconds"
    return ""
