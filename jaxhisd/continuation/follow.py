"""The whole bifurcation diagram from one call."""

import contextlib
import itertools
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxhisd.continuation.atlas import Atlas
from jaxhisd.continuation.diagram import Diagram
from jaxhisd.continuation.parameter import Parameter, checked_range
from jaxhisd.continuation.records import About, Sheet, sheet_of
from jaxhisd.continuation.sampler import Sampler
from jaxhisd.continuation.tracer import Tracer
from jaxhisd.landscape.explore import Plan, explored, limits_of, warn_if_endless
from jaxhisd.landscape.graph import Landscape
from jaxhisd.landscape.run import Timer, spent
from jaxhisd.landscape.running.planner import UnusableStart
from jaxhisd.parallel import hosts
from jaxhisd.parallel.deadline import now
from jaxhisd.parallel.progress import progress_bar
from jaxhisd.problem.arguments import whole_number
from jaxhisd.problem.black_box.budget import budgeted, own_exceptions
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.sweeps import bind_starts
from jaxhisd.problem.system import System

# Of the range. Round values are often special ones, so the inner ones keep clear of those.
_PLACES = 0.0, 1.0, 0.5137, 0.2371, 0.7613
_SHARE = 1 / 3  # of the time that is left, for one exploration
_FIRST = 3  # explorations, before any branch is followed
_FINEST = 1 / 32  # of the range: the gap between two explorations that is not halved again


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
) -> Diagram:
    """Follow every stationary point as a parameter changes, and locate the bifurcations.

    It explores at a few values, continues each point both ways, and switches onto the branches
    that leave a branch point. Ctrl-C returns what there is.

    Args:
        system: An energy function, `Energy`, `Field` or `BlackBox`, called as `fn(x, p)`.
        x0: A start, which need not be stationary.
        over: The range of p, as (low, high).
        parameter: The key, index or field of `args` that p replaces. The call is then
            `fn(x, args)`.
        args: All the parameters.
        max_seconds: Stop after this time. Compiling counts, but is not interrupted.
        seed: For the random directions.
        max_calls: The most calls of a black box's functions, on each host.
        explore_at: The values of p at which to explore. By default both ends and three between,
            and more beside any that shows a new branch.
        max_index: Follow no branch beyond this index.
        bounds: (lower, upper), each a number or shaped like x. Branches end on leaving them.
        name: A title for figures and files; by default the function's name.
        progress: Forces the progress bar on or off.

    >>> diagram = hs.follow(hs.Field(lambda x, p: p + x - x**3), [0.0], over=(-1, 1))
    >>> [(event.kind, round(event.parameter, 6)) for event in diagram.events]
    [('fold', -0.3849), ('fold', 0.3849)]
    """
    timer, seed = Timer.started(max_seconds), whole_number(seed, "seed", 0)
    ends, varied = checked_range(over), Parameter.checked(parameter, args)
    values = _checked_values(explore_at, ends)
    problem, xs = bind_starts(system, x0, None, varied.put(args, ends[0]))
    plan = Plan(limits_of(problem, max_index, None, bounds, None), seed)

    def landscape(p: float, brief: bool) -> Landscape:
        share = Timer(now(), max(_SHARE * (timer.began + timer.seconds - now()), 0))
        here = varied.at(problem, np.asarray(p, xs.dtype))
        land = explored(here, xs, plan._replace(brief=brief), share, name)
        warn_if_endless(land, "bounds")
        return land

    run = _Run(landscape, varied, ends, plan)
    try:
        with own_exceptions(problem.system):
            rounds = run.rounds(values, explore_at is None)
            stopped = _drive(run, rounds, problem.system, timer, progress)
    except Exception as error:
        if run.records:
            error.diagram = run.result("interrupted")  # type: ignore[attr-defined]
            error.add_note("The branches found so far are in this exception's .diagram.")
        raise
    return run.result(stopped)


def _checked_values(given: Any, ends: tuple[float, float]) -> list[float]:
    if given is None:
        return [ends[0] * (1 - part) + ends[1] * part for part in _PLACES]
    try:
        values = np.asarray(given, float).ravel()
    except (TypeError, ValueError):
        raise TypeError(f"explore_at must be a list of values of p, not {given!r}.") from None
    if not (len(values) and np.all((min(ends) <= values) & (values <= max(ends)))):
        raise ValueError(f"explore_at must list one or more values within over={ends}.")
    return list(dict.fromkeys(values.tolist()))


def _drive(
    run: "_Run", rounds: Generator, system: System, timer: Timer, progress: bool | None
) -> str:
    try:
        with progress_bar(progress, unit=" steps") as bar, contextlib.closing(rounds):
            for _ in rounds:
                hosts.check()
                bar.set_postfix_str(run.summary, refresh=False)
                bar.update()
                if budget := spent(system, timer):
                    return budget
    except KeyboardInterrupt:
        if not run.landscapes:
            raise
        return "interrupted"
    reasons = {land.evidence.stopped for land in run.landscapes.values()}
    return min(reasons & {"max_calls", "max_seconds"}, default="exhausted")


class _Run:
    """One call's state, from which a result can be made whenever the rounds are cut short."""

    def __init__(
        self,
        landscape: Callable[[float, bool], Landscape],
        parameter: Parameter,
        over: tuple[float, float],
        plan: Plan,
    ):
        self._landscape, self._parameter, self._over, self._plan = landscape, parameter, over, plan
        self.landscapes: dict[float, Landscape] = {}
        self._refusals: list[ValueError] = []
        self._tracer: Tracer | None = None

    @property
    def summary(self) -> str:
        branches = len(self._tracer.atlas.tracks) if self._tracer else 0
        return f"{len(self.landscapes)} values explored, {branches} branches"

    def _explore(self, p: float, brief: bool = True) -> None:
        try:
            self.landscapes[p] = self._landscape(p, brief)
        except UnusableStart as refusal:  # at an end of the range, the system may be singular
            self._refusals.append(refusal)
            return
        if self._tracer:
            self._tracer.meet(self.landscapes[p]._contents.records, p)
        if self.landscapes[p].evidence.stopped == "interrupted":
            raise KeyboardInterrupt

    def rounds(self, values: list[float], refining: bool) -> Generator[None, None, None]:
        waiting = list(values)
        # The scales come from the first few, so that no one odd value decides them.
        while waiting and (len(self.landscapes) < _FIRST or not self.records):
            p = waiting.pop(0)
            self._explore(p, brief=bool(waiting or self.records))
            yield
        if not self.landscapes:
            raise self._refusals[0]
        if not self.records:
            return
        self._tracer = self._new_tracer()
        yield from self._tracer.rounds()
        while waiting:
            self._explore(p := waiting.pop(0))
            known = len(self._tracer.atlas.tracks)
            yield
            yield from self._tracer.rounds()
            if refining and len(self._tracer.atlas.tracks) > known:
                waiting += self._beside(p, waiting)
        self._tracer.acquit()
        yield  # the last step may have met a budget

    def _beside(self, p: float, waiting: list[float]) -> list[float]:
        """Where one detached branch has shown up, there may be others."""
        values = sorted({*self.landscapes, *waiting})
        gaps = [pair for pair in itertools.pairwise(values) if p in pair]
        span = abs(self._over[1] - self._over[0])
        return [(low + high) / 2 for low, high in gaps if high - low > _FINEST * span]

    @property
    def records(self) -> list:
        return [r for land in self.landscapes.values() for r in land._contents.records]

    def _new_tracer(self) -> Tracer:
        ledgers = [
            land._ledger for land in self.landscapes.values() if land._ledger and land.points
        ]
        lengths = [
            np.linalg.norm(one.problem.to_user(one.problem.scales.length)) for one in ledgers
        ]
        ledger = ledgers[np.argsort(lengths)[(len(ledgers) - 1) // 2]]
        problem = ledger.problem
        xs = problem.from_user(np.array([record.x for record in self.records]))
        span = abs(self._over[1] - self._over[0])
        sampler = Sampler(problem, ledger.contents.header, self._parameter, span, xs)
        tracer = Tracer(Atlas(sampler, []), self._over, self._plan.limits, self._plan.seed)
        for p, land in self.landscapes.items():
            tracer.meet(land._contents.records, p)
        return tracer

    def result(self, stopped: str) -> Diagram:
        tracer = self._tracer or (self._new_tracer() if self.records else None)
        low, high = sorted(self._over)
        about = About(
            parameter=self._parameter.name,
            key=self._parameter.key,
            over=(low, high),
            explored=sorted(self.landscapes),
            skipped=[p for _, p in tracer.skipped] if tracer else [],
            stopped=stopped,
        )
        if tracer is None:
            return Diagram(Sheet(next(iter(self.landscapes.values()))._contents.header, about))
        tracer.give_up()
        return Diagram(sheet_of(tracer.atlas, about), tracer.atlas)
