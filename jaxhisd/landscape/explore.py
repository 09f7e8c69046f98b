"""The whole solution landscape from one call."""

import dataclasses
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxhisd.landscape.graph import Landscape
from jaxhisd.landscape.identity.fingerprint import PROBES, sample_for_user
from jaxhisd.landscape.run import Timer, commit, drive, in_stored_precision, opened
from jaxhisd.landscape.running import provable
from jaxhisd.landscape.running.coarse_system import CoarseSystems
from jaxhisd.landscape.running.kernels import Expected, Kernels
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.running.limits import Limits
from jaxhisd.landscape.running.planner import Planner, by_newton_alone
from jaxhisd.landscape.running.two_grid import TwoGrid
from jaxhisd.landscape.storage.evidence import sum_over_copies
from jaxhisd.landscape.storage.records import Contents
from jaxhisd.measure.audit import audit
from jaxhisd.measure.structure import with_structure
from jaxhisd.measure.survey import Measured, measure_before
from jaxhisd.parallel import hosts
from jaxhisd.parallel.interrupts import deferred_interrupt
from jaxhisd.problem.arguments import checked_bounds, whole_number
from jaxhisd.problem.binding import as_system
from jaxhisd.problem.black_box.budget import budgeted
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.sweeps import bind_starts
from jaxhisd.problem.warning import warn

_MAX_POINTS = 100_000
_INWARD = 0.05  # the least cosine that counts: beside an open valley the force is nearly sideways
_FAR = 10  # times the size of the landscape: where the force is seen to point inward or not
_FAR_SAMPLES = 1000


class Plan(NamedTuple):
    limits: Limits
    seed: int
    upward: bool = True
    brief: bool = False  # with less patience, as one run of several
    prove: bool = False
    given: tuple[Any, PyTree] | None = None  # the user's system and args, for a coarse grid


@hosts.together()
@own_settings()
@budgeted
def explore(
    system: Any,
    x0: PyTree,
    *,
    max_index: int | None = None,
    upward: bool = True,
    seed: int = 0,
    max_seconds: float | None = None,
    max_points: int | None = None,
    store: str | os.PathLike | None = None,
    args: PyTree = None,
    starts: PyTree = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    max_energy: float | None = None,
    name: str | None = None,
    progress: bool | None = None,
    max_calls: int | None = None,
    prove: bool = False,
    coarse: bool = True,
) -> Landscape:
    """Find the stationary points of every index, and the graph that links them.

    Searches leave each known point, downward and upward, until nothing new appears or a budget
    ends. Ctrl-C returns what has been found. The same seed gives the same landscape.

    Args:
        system: An energy function, `Energy`, `Field` or `BlackBox`.
        x0: A start, which need not be stationary.
        max_index: Keep and seek no point of a higher index.
        upward: With False, only descend from the point that x0 leads to.
        seed: For the random directions.
        max_seconds: Stop after this time. Compiling counts, but is not interrupted. With 0,
            stop after the first batch.
        max_points: Stop at this many points; 100,000 by default.
        store: A file that is written as the run goes. If it exists, the run continues from it.
        args: Parameters, passed on as `fn(x, args)`.
        starts: Further starts, along a leading axis.
        bounds: (lower, upper), each a number or shaped like x. Points outside are not kept.
        max_energy: Points above this energy are not kept.
        name: A title for figures and files; by default the function's name.
        progress: Forces the progress bar on or off.
        max_calls: The most calls of a black box's functions, on each host.
        prove: After the searches, search `bounds` in interval arithmetic. That adds the points
            that they missed, and `evidence.proved` then says that there is no other.
        coarse: With False, an energy on a large grid is never searched on a coarser one.

    >>> hs.explore(hs.models.butterfly(), [0.1, 0.1]).counts()
    {0: 4, 1: 4, 2: 1}
    """
    timer = Timer.started(max_seconds)
    problem, xs = in_stored_precision(*bind_starts(system, x0, starts, args), store)
    limits = limits_of(problem, max_index, max_points, bounds, max_energy)
    given = (as_system(system), args) if coarse else None
    plan = Plan(limits, whole_number(seed, "seed", 0), bool(upward), False, bool(prove), given)
    land = explored(problem, xs, plan, timer, name, store, progress)
    if max_points is None:
        warn_if_endless(land, "bounds or a larger max_points")
    return land


def warn_if_endless(land: Landscape, remedy: str) -> None:
    if len(land.points) >= _MAX_POINTS:
        warn(
            f"Stopped at {_MAX_POINTS} points. If the system is periodic, declare "
            f"space=hs.Torus(period); otherwise give {remedy}."
        )


def explored(
    problem: Problem,
    xs: np.ndarray,
    plan: Plan,
    timer: Timer,
    name: str | None,
    store: str | os.PathLike | None = None,
    progress: bool | None = False,
) -> Landscape:
    """The same for a call that has been checked. xs are the flat starts."""
    limits, seed, upward, brief, prove, given = plan
    claim = (provable.interval_force(problem), provable.domain(problem, limits)) if prove else None
    problem = with_structure(problem, xs[0])
    systems = CoarseSystems.of(*given, problem, xs[0]) if given else None
    expected = Expected.FEW_VERDICTS if problem.is_aided and not brief else Expected.MANY
    expected = Expected.FEW_SEARCHES if systems else expected

    def kernels(measured: Measured) -> list:
        kernels = Kernels(problem.using(measured.scales), xs.dtype, timer.deadline(), 0, expected)
        return kernels.preparations(not systems, searches=not (brief and by_newton_alone(problem)))

    measured = measure_before(problem, xs[0], kernels)
    audit(problem, xs[0], measured=measured)
    problem = problem.using(measured.scales)
    if prove:
        provable.require_isolated(problem)
    xs = _measured_starts(problem, measured.x, xs[1:])
    with opened(problem, xs[0], name, store) as (writer, contents):
        _note_settings(contents, limits, upward, seed)
        limits = dataclasses.replace(limits, deadline=timer.deadline())
        ledger = Ledger(problem, contents, limits, expected=expected)
        ledger.recheck(str(store))
        ledger.changed.update(record.id for record in contents.records if record.sweeps == 0)
        if contents.proof:
            wider = provable.exceeds(problem, limits, contents.proof.box)
            contents.progress.note("beyond_proof", wider)

        two_grid = TwoGrid(ledger, systems) if systems else None

        def run(rounds: Iterator | None = None) -> str:
            rounds = rounds or Planner(ledger, upward, seed, brief, two_grid).rounds(xs)
            return drive(ledger, rounds, writer, timer, progress)

        stopped = run()
        if claim:
            stopped = _proved(ledger, *claim, run, stopped, progress)
        contents.progress.stopped = stopped or "exhausted"
        contents.progress.note("inward", not brief and _points_inward(problem, contents))
        commit(writer, ledger)
    return Landscape(contents, problem)


def _proved(
    ledger: Ledger, force: Any, box: np.ndarray, run: Callable, stopped: str, progress: bool | None
) -> str:
    """The proof, and the searches from the points that it adds. Returns why they were cut short."""
    from jaxhisd.landscape.running.prover import Prover  # SciPy's parts are slow to import

    prover, known = Prover(ledger, force, box), len(ledger.contents.records)

    def conclude(stopped: str) -> str:
        try:
            with deferred_interrupt():  # or all that has been decided would be lost
                prover.conclude()
        except KeyboardInterrupt:
            stopped = "interrupted"
        return "interrupted" if hosts.anywhere(stopped == "interrupted") else stopped

    stopped = conclude(stopped or run(prover.rounds(progress)))
    if stopped or len(ledger.contents.records) == known:
        return stopped
    known, stopped = len(ledger.contents.records), run()
    return conclude(stopped) if len(ledger.contents.records) > known else stopped


def _measured_starts(problem: Problem, first: Any, others: np.ndarray) -> np.ndarray:
    """The starts in the measured units, each moved to the first one's conserved totals."""
    others = problem.from_user(others)
    return np.vstack([first, first + problem.held(others - first) if problem.conserved else others])


def _points_inward(problem: Problem, contents: Contents) -> bool:
    """Whether the force points at the known points from all around, where that would matter."""
    if sum_over_copies(contents) in (1, None) or contents.header.space or not contents.records:
        return False
    if problem.scales.cost or problem.conserved or contents.progress.settings["limited"]:
        return False
    xs = problem.from_user(np.array([record.x for record in contents.records]))
    centre, rng = xs.mean(axis=0), np.random.default_rng(0)
    far = _FAR * (np.linalg.norm(xs - centre, axis=1).max() + problem.scales.length)
    axes = np.eye(min(_FAR_SAMPLES // 4, len(centre)), len(centre))
    ways = np.vstack([axes, -axes, rng.normal(size=(_FAR_SAMPLES - 2 * len(axes), len(centre)))])
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    for part in np.split(ways, _FAR_SAMPLES // PROBES):
        places = problem.to_user(centre + far * part).astype(xs.dtype)
        forces = problem.force_from_user(sample_for_user(problem, places)[1]).astype(float)
        forces /= np.maximum(np.abs(forces).max(axis=1, keepdims=True), np.finfo(float).tiny)
        if not np.all(np.sum(part * forces, axis=1) < -_INWARD * np.linalg.norm(forces, axis=1)):
            return False
    return True


def _note_settings(contents: Contents, limits: Limits, upward: bool, seed: int) -> None:
    """A run that continues under other settings has to look at the stored points afresh."""
    cuts = limits.max_index, limits.max_energy, limits.lower, limits.upper
    finite = [np.asarray(cut)[np.isfinite(cut)] for cut in cuts]
    scope = [upward, *(float(part.sum()) if part.size else None for part in finite)]
    progress = contents.progress
    old = progress.settings
    progress.settings = old | {
        "scope": scope,
        "seed": seed,
        "limited": scope != [True, *[None] * 4],
    }
    if progress.settings != old:
        progress.last_discovery = progress.searches
    if scope != old.get("scope"):
        for record in contents.records:
            record.sweeps = 0


def limits_of(
    problem: Problem, max_index: Any, max_points: Any, bounds: Any, max_energy: Any
) -> Limits:
    lower, upper = (-np.inf, np.inf) if bounds is None else checked_bounds(problem, bounds)
    if max_energy is not None and not problem.system.has_energy:
        raise ValueError("max_energy needs an energy, and this system has none; use bounds.")
    if max_energy is not None and np.isnan(max_energy):
        raise ValueError("max_energy is NaN; give a number.")
    return Limits(
        max_index=np.inf if max_index is None else whole_number(max_index, "max_index", 0),
        max_energy=np.inf if max_energy is None else float(max_energy),
        max_points=_MAX_POINTS if max_points is None else whole_number(max_points, "max_points", 1),
        lower=lower,
        upper=upper,
    )
