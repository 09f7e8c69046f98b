"""The whole solution landscape from one call."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxhisd.landscape.graph import Landscape
from jaxhisd.landscape.identity.fingerprint import (
    PROBES,
    header_for,
    metric_mark,
    require_same_system,
    sample_for_user,
)
from jaxhisd.landscape.running.kernels import Kernels
from jaxhisd.landscape.running.ledger import Ledger, Limits
from jaxhisd.landscape.running.planner import Planner
from jaxhisd.landscape.storage.evidence import sum_over_copies
from jaxhisd.landscape.storage.records import Contents
from jaxhisd.landscape.storage.store import Writer, read
from jaxhisd.linalg.vectors import eps
from jaxhisd.measure.audit import audit
from jaxhisd.measure.pattern import with_pattern
from jaxhisd.measure.survey import measure_before
from jaxhisd.parallel import hosts
from jaxhisd.parallel.deadline import now
from jaxhisd.parallel.progress import progress_bar
from jaxhisd.systems.arguments import positive, whole_number
from jaxhisd.systems.blackbox import budgeted, over_budget, own_exceptions, raise_if_failed
from jaxhisd.systems.layout import as_arrays
from jaxhisd.systems.problem import Problem
from jaxhisd.systems.settings import own_settings
from jaxhisd.systems.sweeps import bind_starts
from jaxhisd.systems.warning import warn

_MAX_POINTS = 100_000
_GRACE = 2.0  # seconds that the last round has to finish
_INWARD = 0.05  # the least cosine that counts: beside an open valley the force is nearly sideways
_FAR = 10  # times the size of the landscape: where the force is seen to point inward or not
_FAR_SAMPLES = 1000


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

    >>> hs.explore(hs.models.butterfly(), [0.1, 0.1]).counts()
    {0: 4, 1: 4, 2: 1}
    """
    began = now()
    seconds = (
        np.inf
        if max_seconds is None
        else positive(max_seconds, "max_seconds", np.dtype(float), True)
    )
    cut = seconds or np.inf  # no time at all asks for one whole batch
    problem, xs = bind_starts(system, x0, starts, args)
    limits = _limits(problem, max_index, max_points, bounds, max_energy)
    seed = whole_number(seed, "seed", 0)
    problem = with_pattern(problem, xs[0])
    measured = measure_before(
        problem, xs[0], lambda m: Kernels(problem.using(m.scales), xs.dtype, cut).preparations()
    )
    audit(problem, xs[0], measured=measured)
    problem = problem.using(measured.scales)
    xs = _measured_starts(problem, measured.x, xs[1:])
    with own_exceptions(problem.system), _opened(store) as (writer, stored):
        contents = _contents(problem, xs[0], name, stored, store)
        _note_settings(contents, limits, bool(upward), seed)
        contents.progress.note("conserved", problem.totals)
        if surroundings := problem.system.surroundings:
            contents.progress.settings["atoms"] = surroundings
        deadline = max(began + cut, now()) + _GRACE
        ledger = Ledger(problem, contents, dataclasses.replace(limits, deadline=deadline))
        ledger.changed.update(record.id for record in contents.records if record.sweeps == 0)
        contents.progress.stopped = "running"
        try:
            bar = progress_bar(progress, unit=" searches", initial=contents.progress.searches)
            with bar, hosts.together():
                for _ in Planner(ledger, bool(upward), seed).rounds(xs):
                    raise_if_failed(problem.system)
                    hosts.check()
                    _commit(writer, ledger)
                    bar.set_postfix_str(f"{len(contents.records)} points", refresh=False)
                    bar.update(contents.progress.searches - bar.n)
                    if spent := _spent(ledger, now() - began >= seconds):
                        contents.progress.stopped = spent
                        break
                else:
                    contents.progress.stopped = "exhausted"
        except KeyboardInterrupt:
            contents.progress.stopped = "interrupted"
        except Exception as error:
            if contents.records:
                error.landscape = Landscape(contents, problem)  # type: ignore[attr-defined]
                error.add_note("The points found so far are in this exception's .landscape.")
            raise
        contents.progress.note("inward", _points_inward(problem, contents))
        _commit(writer, ledger)
    if ledger.full and max_points is None:
        warn(
            f"Stopped at {_MAX_POINTS} points. If the system is periodic, declare "
            "space=hs.Torus(period); otherwise give bounds or a larger max_points."
        )
    return Landscape(contents, problem)


def _spent(ledger: Ledger, late: bool) -> str:
    """The budget that has run out, if any."""
    system = ledger.problem.system
    if ledger.full:
        return "max_points"
    if system.on_host and hosts.anywhere(over_budget(system)):
        return "max_calls"
    return "max_seconds" if hosts.anywhere(late) else ""


def _measured_starts(problem: Problem, first: Any, others: np.ndarray) -> np.ndarray:
    """The starts in the measured units, each moved to the first one's conserved totals."""
    others = problem.from_user(others)
    return np.vstack([first, first + problem.held(others - first) if problem.totals else others])


def _points_inward(problem: Problem, contents: Contents) -> bool:
    """Whether the force points at the known points from all around, where that would matter."""
    if sum_over_copies(contents) in (1, None) or contents.header.space or not contents.records:
        return False
    if problem.scales.cost or problem.totals or contents.progress.settings["limited"]:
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
        if not np.all(np.sum(part * forces, axis=1) < -_INWARD * np.linalg.norm(forces, axis=1)):
            return False
    return True


def _commit(writer: Writer | None, ledger: Ledger) -> None:
    if writer is not None:
        writer.commit(ledger.contents, ledger.changed)
    ledger.changed.clear()


@contextlib.contextmanager
def _opened(file: str | os.PathLike | None) -> Iterator[tuple[Writer | None, Contents | None]]:
    """The store's writer, on the first host alone, and what the store holds."""
    if file is None:
        yield None, None
        return
    with contextlib.ExitStack() as stack:
        writer = None
        try:
            writer = stack.enter_context(Writer(file)) if hosts.is_leader() else None
        finally:
            refused = hosts.anywhere(hosts.is_leader() and writer is None)
        if refused:
            raise OSError(f"The first host could not open {file}; see its error.")
        stored = None if writer is None else writer.contents
        if hosts.anywhere(stored is not None) and writer is None:
            stored = read(file)
        yield writer, stored


def _contents(
    problem: Problem, x0: np.ndarray, name: str | None, stored: Contents | None, file: Any
) -> Contents:
    if stored is None:
        contents = Contents(header_for(problem, x0, name))
        if mark := metric_mark(problem):
            contents.progress.settings["metric"] = mark
        return contents
    if stored.header.dtype != x0.dtype.name:
        raise ValueError(
            f"{file} holds {stored.header.dtype} points but x0 is {x0.dtype.name}. Use the same "
            "precision, or another file."
        )
    require_same_system(problem, stored, str(file))
    if stored.records and stored.progress.noted("conserved") and problem.totals:
        way = problem.from_user(stored.records[0].x) - x0
        change = np.linalg.norm(way - problem.held(way))
        allowed = eps(x0) ** 0.5 * (np.linalg.norm(x0) + problem.scales.length)
        if change > allowed and not stored.header.space:
            raise ValueError(
                f"{file} holds the points for other conserved totals than those of x0. Start with "
                "the same totals, or use another file."
            )
    stored.header = dataclasses.replace(stored.header, layout=problem.layout)
    return stored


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


def _limits(
    problem: Problem, max_index: Any, max_points: Any, bounds: Any, max_energy: Any
) -> Limits:
    lower, upper = (-np.inf, np.inf) if bounds is None else _corners(problem, bounds)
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


def _corners(problem: Problem, bounds: Any) -> tuple[Any, Any]:
    layout = problem.layout

    def corner(value: Any) -> np.ndarray:
        return np.asarray(layout.broadcast(as_arrays(value, "bounds")), float)

    try:
        lower, upper = map(corner, bounds)
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be (lower, upper), each a number or shaped like x0."
        ) from None
    if not np.all(lower <= upper):
        raise ValueError("bounds must be (lower, upper) with lower <= upper in every coordinate.")
    if np.all(lower == upper):
        raise ValueError(
            "bounds encloses a single point. Give the two corners of a box, such as "
            "([xmin, ymin], [xmax, ymax]), not one range for each coordinate."
        )
    return lower, upper
