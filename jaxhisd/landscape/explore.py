"""The whole solution landscape from one call."""

import contextlib
import dataclasses
import os
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxhisd.landscape.graph import Landscape
from jaxhisd.landscape.identity.fingerprint import header_for, require_same_system
from jaxhisd.landscape.running.ledger import Ledger, Limits
from jaxhisd.landscape.running.planner import Planner
from jaxhisd.landscape.storage.records import Contents
from jaxhisd.landscape.storage.store import Writer, read
from jaxhisd.parallel import hosts
from jaxhisd.parallel.progress import progress_bar
from jaxhisd.systems.arguments import positive, whole_number
from jaxhisd.systems.blackbox import own_exceptions, raise_if_failed
from jaxhisd.systems.layout import as_arrays
from jaxhisd.systems.problem import Problem
from jaxhisd.systems.sweeps import bind_starts

_MAX_POINTS = 100_000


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
        max_seconds: Stop after the batch during which this time runs out.
        max_points: Stop at this many points; 100,000 by default.
        store: A file that is written as the run goes. If it exists, the run continues from it.
        args: Parameters, passed on as `fn(x, args)`.
        starts: Further starts, along a leading axis.
        bounds: (lower, upper), each a number or shaped like x. Points outside are not kept.
        max_energy: Points above this energy are not kept.
        name: A title for figures and files; by default the function's name.
        progress: Forces the progress bar on or off.

    >>> hs.explore(hs.models.butterfly(), [0.1, 0.1]).counts()
    {0: 4, 1: 4, 2: 1}
    """
    began = time.monotonic()
    seconds = (
        np.inf
        if max_seconds is None
        else positive(max_seconds, "max_seconds", np.dtype(float), True)
    )
    problem, xs = bind_starts(system, x0, starts, args)
    limits = _limits(problem, max_index, max_points, bounds, max_energy)
    seed = whole_number(seed, "seed", 0)
    with own_exceptions(problem.system), _opened(store) as (writer, stored):
        contents = _contents(problem, xs[0], name, stored, store)
        _note_settings(contents, limits, bool(upward), seed)
        ledger = Ledger(problem, contents, limits)
        ledger.changed.update(record.id for record in contents.records if record.sweeps == 0)
        contents.progress.stopped = "running"
        try:
            with progress_bar(
                progress, unit=" searches", initial=contents.progress.searches
            ) as bar:
                ledger.kernels.prepare(xs[0])
                for _ in Planner(ledger, bool(upward), seed).rounds(xs):
                    raise_if_failed(problem.system)
                    _commit(writer, ledger)
                    bar.set_postfix_str(f"{len(contents.records)} points", refresh=False)
                    bar.update(contents.progress.searches - bar.n)
                    if ledger.full or hosts.anywhere(time.monotonic() - began >= seconds):
                        contents.progress.stopped = "max_points" if ledger.full else "max_seconds"
                        break
                else:
                    contents.progress.stopped = "exhausted"
        except KeyboardInterrupt:
            contents.progress.stopped = "interrupted"
        _commit(writer, ledger)
    if ledger.full and max_points is None:
        warnings.warn(
            f"Stopped at {_MAX_POINTS} points. If the system is periodic, declare "
            "space=hs.Torus(period); otherwise give bounds or a larger max_points.",
            stacklevel=2,
        )
    return Landscape(contents, problem)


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
        return Contents(header_for(problem, x0, name))
    if stored.header.dtype != x0.dtype.name:
        raise ValueError(
            f"{file} holds {stored.header.dtype} points but x0 is {x0.dtype.name}. Use the same "
            "precision, or another file."
        )
    require_same_system(problem, stored, str(file))
    stored.header = dataclasses.replace(stored.header, layout=problem.layout)
    return stored


def _note_settings(contents: Contents, limits: Limits, upward: bool, seed: int) -> None:
    """A run that continues under other settings has to look at the stored points afresh."""
    cuts = limits.max_index, limits.max_energy, limits.lower, limits.upper
    finite = [np.asarray(cut)[np.isfinite(cut)] for cut in cuts]
    scope = [upward, *(float(part.sum()) if part.size else None for part in finite)]
    progress = contents.progress
    old = progress.settings
    progress.settings = {"scope": scope, "seed": seed, "limited": scope != [True, *[None] * 4]}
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
        value = as_arrays(value, "bounds")
        if hasattr(value, "shape"):
            shape = layout.shapes[0] if layout.is_array else (layout.size,)
            return np.broadcast_to(value, shape).astype(float).ravel()
        return np.asarray(layout.flatten(value), float)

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
