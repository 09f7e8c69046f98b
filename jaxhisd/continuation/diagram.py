"""The diagram as users see it: branches, events and the points at one value."""

import collections
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxhisd.continuation import export, files
from jaxhisd.continuation.atlas import Atlas, Node, Track
from jaxhisd.continuation.parameter import Parameter
from jaxhisd.continuation.records import Rows, Sheet
from jaxhisd.continuation.sampler import Sampler
from jaxhisd.landscape import graph
from jaxhisd.landscape.graph import Point
from jaxhisd.parallel import hosts
from jaxhisd.problem.black_box.budget import own_exceptions
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.placement import on_cpu_if_light

_CUT_SHORT = {
    "max_seconds": "The time ran out, so branches may be missing; raise max_seconds.",
    "max_calls": "The calls ran out, so branches may be missing; raise max_calls.",
    "interrupted": "The run was interrupted, so branches may be missing.",
}


@dataclass(frozen=True, eq=False)
class Branch:
    """A curve of stationary points. Each array has a row for each sample, in order along it.

    An event's own sample has a `nullity`, and the lower of the indices on its two sides. `ends`
    says why the branch stops at its first sample and at its last: "range", "closed", "branch",
    "infinity", "edge", "limits", "lost" or "unfinished".
    """

    id: int
    parameter: np.ndarray = field(repr=False)
    x: PyTree = field(repr=False)
    energy: np.ndarray = field(repr=False)
    index: np.ndarray = field(repr=False)
    nullity: np.ndarray = field(repr=False)
    ends: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Event:
    """A "fold", a "branch" point or a "hopf" point, on the branch whose id is `branch`.

    `multiplicity` counts the eigenvalues that cross there. `frequency` is the angular one of the
    oscillation that a Hopf point begins, and otherwise 0.
    """

    kind: str
    parameter: float
    x: PyTree = field(repr=False)
    energy: float = field(repr=False)
    multiplicity: int
    frequency: float = field(repr=False)
    branch: int


class Diagram:
    """The branches of stationary points over a range, as `follow` and `load` return them.

    Attributes:
        branches: Each with `id`, `ends`, and `parameter`, `x`, `energy`, `index` and `nullity`
            along it. Of those that a symmetry maps onto each other, there is one.
        events: Each with `kind`, `parameter`, `x`, `energy`, `multiplicity`, `frequency` and
            `branch`, by rising parameter.
        parameter, over, explored: Its name, its range, and where all points were sought.
        stopped: "exhausted", "max_seconds", "max_calls" or "interrupted".
        message: What may be missing, and why. It is empty if nothing is known to be.

    >>> diagram = hs.follow(lambda x, p: jnp.sum(x**4 / 4 - p * x**2 / 2), [0.1], over=(-1, 1))
    >>> sorted(round(float(point.x[0]), 6) + 0 for point in diagram.at(0.25))
    [-0.5, 0.0, 0.5]
    """

    def __init__(self, sheet: Sheet, atlas: Atlas | None = None):
        self._sheet, self._atlas = sheet, atlas
        about, state = sheet.about, sheet.header.layout.state
        self.name, self.parameter, self.over = sheet.header.name, about.parameter, about.over
        self.explored, self.stopped = about.explored, about.stopped
        self.branches = [
            Branch(i, *rows._replace(x=state(rows.x))) for i, rows in enumerate(sheet.branches)
        ]
        self.events = [Event(*mark._replace(x=state(mark.x))) for mark in sheet.events]
        self.message = " ".join(filter(None, self._caveats()))

    def _caveats(self) -> list[str]:
        about = self._sheet.about
        caveats = [_CUT_SHORT.get(self.stopped, "")]
        failures = {"lost", "unfinished"} if self.stopped == "exhausted" else {"lost"}
        if lost := [branch.id for branch in self.branches if failures & set(branch.ends)]:
            caveats.append(f"Branch {', '.join(map(str, lost))} could not be followed to its end.")
        if about.skipped:
            values = ", ".join(f"{p:.6g}" for p in sorted(set(about.skipped)))
            caveats.append(
                f"{len(about.skipped)} point(s) at {about.parameter} = {values} could not be "
                "followed. A zero eigenvalue is the usual cause; declare any symmetry behind it."
            )
        elif not self.branches and self.stopped == "exhausted":
            caveats.append("No point was found; try another x0, or other values in explore_at.")
        return caveats

    @hosts.together()
    @own_settings()
    def at(self, p: float, *, system: Any = None, args: PyTree = None) -> list[Point]:
        """The points at one value, each solved for and judged there, by rising index and energy.

        A loaded diagram needs its `system` and `args` given again.
        """
        try:
            p = float(p)
        except (TypeError, ValueError):
            raise TypeError(f"p must be one number, not {p!r}.") from None
        if not self.over[0] <= p <= self.over[1]:
            raise ValueError(f"p must lie within {self.over}, not at {p}; follow a wider range.")
        if not self.branches:
            return []
        if system is not None:
            self._atlas = _revived(self._sheet, system, args)
        if self._atlas is None:
            raise TypeError("A loaded diagram holds no code; call at(p, system=..., args=...).")
        sampler = self._atlas.sampler
        on_cpu_if_light(sampler.problem)
        with own_exceptions(sampler.problem.system):
            records = self._atlas.at(sampler.weighted(p)).records
        records.sort(key=lambda record: (record.index, np.nan_to_num(record.energy)))
        for number, record in enumerate(records):
            record.id = number
        return [Point.of(record, sampler.problem.layout.state(record.x)) for record in records]

    def save(self, file: str | os.PathLike) -> None:
        """Write a file that `load` reads."""
        if hosts.is_leader():
            files.write(self._sheet, file)

    def export(self, file: str | os.PathLike, format: str | None = None) -> None:
        """Write CSV or JSON, by default as the suffix says."""
        if hosts.is_leader():
            export.export(self._sheet, file, format)

    def __repr__(self) -> str:
        kinds = collections.Counter(event.kind for event in self.events)
        events = ", ".join(f"{count} {kind}" for kind, count in sorted(kinds.items()))
        return (
            f"Diagram of {self.name} for {self.parameter} from {self.over[0]:g} to "
            f"{self.over[1]:g}: {len(self.branches)} branch(es), {len(self.events)} event(s)"
            f"{f' ({events})' * bool(events)}\n{self.message}"
        ).strip()


def _revived(sheet: Sheet, system: Any, args: PyTree) -> Atlas:
    """The stored branches, bound to their code again."""
    parameter, first = Parameter.checked(sheet.about.key, args), sheet.branches[0]
    middle = len(first.x) // 2
    state, p = sheet.header.layout.state(first.x[middle]), float(first.parameter[middle])
    problem = graph.rebound(system, state, parameter.put(args, p))
    xs = problem.from_user(np.vstack([rows.x for rows in sheet.branches]))
    low, high = sheet.about.over
    sampler = Sampler(problem, sheet.header, parameter, high - low, xs)
    if not all(_holds(sampler, rows) for rows in sheet.branches):
        raise ValueError(
            "The stored points are not stationary for this system and args; give those that "
            "follow was called with."
        )
    tracks = [
        Track(
            [Node(sampler.place(x, p), *rest) for p, x, *rest in zip(*rows[:-1], strict=True)], []
        )
        for rows in sheet.branches
    ]
    return Atlas(sampler, tracks)


def _holds(sampler: Sampler, rows: Rows) -> bool:
    """Whether the middle sample is a point. At an event only the verdict can tell."""
    middle = len(rows.x) // 2
    y = sampler.place(rows.x[middle], rows.parameter[middle])
    end = sampler.corrected(y, sampler.axis, sampler.size)
    stayed = end is not None and np.linalg.norm(end[0] - y) <= sampler.margins.near
    return bool(stayed) or sampler.judged(y, sampler.axis).passed


def load(file: str | os.PathLike) -> Any:
    """Read a `Landscape` from a store, even while a run is still writing to it, or a `Diagram`.

    >>> hs.explore(hs.models.butterfly(), [0.1, 0.1]).save("butterfly.db")
    >>> hs.load("butterfly.db").counts()
    {0: 4, 1: 4, 2: 1}
    """
    return Diagram(files.read(file)) if files.holds_diagram(file) else graph.load(file)
