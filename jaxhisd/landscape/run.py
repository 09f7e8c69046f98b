"""What `explore` and `connect` share: the store, the budgets, the progress bar and Ctrl-C."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxhisd.landscape.graph import Landscape
from jaxhisd.landscape.identity.fingerprint import (
    header_for,
    map_marks,
    metric_mark,
    require_same_states,
    require_same_system,
)
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.storage.records import Contents
from jaxhisd.landscape.storage.store import Writer, read
from jaxhisd.parallel import hosts
from jaxhisd.parallel.deadline import OutOfTime, now
from jaxhisd.parallel.progress import progress_bar
from jaxhisd.problem.arguments import positive
from jaxhisd.problem.black_box.budget import over_budget, own_exceptions, raise_if_failed
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.system import System
from jaxhisd.problem.warning import warn

_GRACE = 2.0  # seconds that the last round has to finish


class Timer(NamedTuple):
    began: float
    seconds: float

    @classmethod
    def started(cls, max_seconds: Any) -> "Timer":
        if max_seconds is None:
            return cls(now(), np.inf)
        return cls(now(), float(positive(max_seconds, "max_seconds", np.dtype(float), True)))

    @property
    def is_over(self) -> bool:
        return now() - self.began >= self.seconds

    def deadline(self) -> float:
        """At which searches are cut short. No time at all asks for one whole round."""
        return max(self.began + (self.seconds or np.inf), now()) + _GRACE


def in_stored_precision(
    problem: Problem, xs: np.ndarray, file: str | os.PathLike | None
) -> tuple[Problem, np.ndarray]:
    """A store keeps its precision, and a black box can be computed in either."""
    if file is None or not problem.system.on_host:
        return problem, xs
    try:
        dtype = np.dtype(read(file).header.dtype)
    except (OSError, ValueError):  # the store is new, or opening it will say what is wrong
        return problem, xs
    if dtype != xs.dtype:
        warn(
            f"{file} holds {dtype} points, so new ones are rounded too. A new store takes float64."
        )
    return dataclasses.replace(problem, dtype=dtype), xs.astype(dtype)


@contextlib.contextmanager
def opened(
    problem: Problem, x0: np.ndarray, name: str | None, file: str | os.PathLike | None
) -> Iterator[tuple[Writer | None, Contents]]:
    """The store's writer, and the landscape to extend. x0 is in the measured units."""
    with own_exceptions(problem.system), _stored(file) as (writer, stored):
        contents = _contents(problem, x0, name, stored, file)
        contents.progress.note("conserved", problem.conserved)
        if marks := map_marks(problem, contents.header):
            contents.progress.settings["maps"] = marks
        if surroundings := problem.system.surroundings:
            contents.progress.settings["atoms"] = surroundings
        yield writer, contents


def drive(
    ledger: Ledger, rounds: Iterator, writer: Writer | None, timer: Timer, progress: bool | None
) -> str:
    """Run the rounds, storing each. Returns why they were cut short, or nothing."""
    problem, contents = ledger.problem, ledger.contents
    contents.progress.stopped = "running"
    try:
        bar = progress_bar(progress, unit=" searches", initial=contents.progress.searches)
        with bar, hosts.together():
            for _ in rounds:
                raise_if_failed(problem.system)
                hosts.check()
                commit(writer, ledger)
                bar.set_postfix_str(f"{len(contents.records)} points", refresh=False)
                bar.update(contents.progress.searches - bar.n)
                if budget := "max_points" if ledger.full else spent(problem.system, timer):
                    return budget
    except KeyboardInterrupt:
        return "interrupted"
    except OutOfTime:
        return "max_seconds"
    except Exception as error:
        if contents.records:
            error.landscape = Landscape(contents, problem)  # type: ignore[attr-defined]
            error.add_note("The points found so far are in this exception's .landscape.")
        raise
    return ""


def spent(system: System, timer: Timer) -> str:
    """The budget that has run out, if any."""
    if system.on_host and hosts.anywhere(over_budget(system)):
        return "max_calls"
    return "max_seconds" if hosts.anywhere(timer.is_over) else ""


def commit(writer: Writer | None, ledger: Ledger) -> None:
    if writer is not None:
        writer.commit(ledger.contents, ledger.changed)
    ledger.changed.clear()


@contextlib.contextmanager
def _stored(file: str | os.PathLike | None) -> Iterator[tuple[Writer | None, Contents | None]]:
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
    require_same_states(problem, stored, x0, str(file))
    require_same_system(problem, stored, str(file))
    stored.header = dataclasses.replace(stored.header, layout=problem.layout)
    return stored
