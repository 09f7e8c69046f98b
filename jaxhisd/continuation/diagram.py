"""The diagram as users see it: branches, events and the points at one value."""

import collections
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxhisd.continuation import export, files, revival
from jaxhisd.continuation.atlas import Atlas
from jaxhisd.continuation.caveats import caveats
from jaxhisd.continuation.cycles.branch import Cycle, CycleBranch, orbits_at
from jaxhisd.continuation.parameter import Parameter
from jaxhisd.continuation.records import STEADY_KINDS, Mark, Sheet
from jaxhisd.landscape import graph
from jaxhisd.landscape.graph import Point
from jaxhisd.parallel import hosts
from jaxhisd.problem.black_box.budget import own_exceptions
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.placement import on_cpu_if_light

_BESIDE = 0.1  # of the range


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

    A "cycle fold", "cycle branch", "period doubling" or "torus" point lies on that branch of
    `cycles` instead, and its x is a state on the orbit.

    `multiplicity` counts the eigenvalues or multipliers that cross there. `frequency` is the
    angular one of the orbit, or of the oscillation that a Hopf point begins, and otherwise 0.
    `parameters` holds the value under the name that `follow` was given.
    """

    kind: str
    parameter: float
    x: PyTree = field(repr=False)
    energy: float = field(repr=False)
    multiplicity: int
    frequency: float = field(repr=False)
    branch: int
    parameters: dict[Any, float] = field(repr=False)
    _beside: tuple[float, np.ndarray] | None = field(repr=False)  # a regular sample: p and flat x


class Diagram:
    """The branches of stationary points over a range, as `follow` and `load` return them.

    Attributes:
        branches: Each with `id`, `ends`, and `parameter`, `x`, `energy`, `index` and `nullity`
            along it. Of those that a symmetry maps onto each other, there is one.
        events: Each with `kind`, `parameter`, `x`, `energy`, `multiplicity`, `frequency` and
            `branch`, by rising parameter.
        cycles: The branches of periodic orbits, each with `id`, `ends`, and `parameter`, `period`,
            `phase`, `x`, `multipliers`, `index` and `nullity` along it.
        proved: Whether the bounds are proved to hold no other branch or event of steady states.
        undecided: The stretches (low, high) of the range in which such a proof has failed.
        parameter, over, explored: Its name, its range, and where all points were sought.
        stopped: "exhausted", "max_seconds", "max_calls" or "interrupted"; "running" for the store
            of a run that has not ended.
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
        self.events = [_event(sheet, mark) for mark in sheet.events]
        self.cycles = [CycleBranch.of(i, one, sheet.header) for i, one in enumerate(sheet.cycles)]
        self.proved, self.undecided = bool(about.proved), list(about.undecided)
        self.message = " ".join(caveats(sheet))

    def _checked(self, p: Any) -> float:
        try:
            p = float(p)
        except (TypeError, ValueError):
            raise TypeError(f"p must be one number, not {p!r}.") from None
        if not self.over[0] <= p <= self.over[1]:
            raise ValueError(f"p must lie within {self.over}, not at {p}; follow a wider range.")
        return p

    def _bound(self, system: Any, args: PyTree) -> Atlas:
        if system is not None:
            self._atlas = _revived(self._sheet, system, args)
        if self._atlas is None:
            raise TypeError("A loaded diagram holds no code; call at(p, system=..., args=...).")
        on_cpu_if_light(self._atlas.sampler.problem)
        return self._atlas

    @hosts.together()
    @own_settings()
    def at(self, p: float, *, system: Any = None, args: PyTree = None) -> list[Point]:
        """The points at one value, each solved for and judged there, by rising index and energy.

        A loaded diagram needs its `system` and `args` given again.
        """
        p = self._checked(p)
        if not self.branches:
            return []
        atlas = self._bound(system, args)
        sampler = atlas.sampler
        with own_exceptions(sampler.problem.system):
            records = atlas.at(sampler.weighted(p)).records
        records.sort(key=lambda record: (record.index, np.nan_to_num(record.energy)))
        for number, record in enumerate(records):
            record.id = number
        return [Point.of(record, sampler.problem.layout.state(record.x)) for record in records]

    @hosts.together()
    @own_settings()
    def cycles_at(self, p: float, *, system: Any = None, args: PyTree = None) -> list[Cycle]:
        """The same for the periodic orbits, branch by branch."""
        p = self._checked(p)
        if not self.cycles:
            return []
        sampler = self._bound(system, args).sampler
        with own_exceptions(sampler.problem.system):
            return [
                Cycle.of(i, orbit, self._sheet.header)
                for i, branch in enumerate(self._sheet.cycles)
                for orbit in orbits_at(sampler, branch, p)
            ]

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
        cycles = f", {len(self.cycles)} of cycles" * bool(self.cycles)
        return (
            f"Diagram of {self.name} for {self.parameter} from {self.over[0]:g} to "
            f"{self.over[1]:g}: {len(self.branches)} branch(es){cycles}, {len(self.events)} "
            f"event(s){f' ({events})' * bool(events)}{'; proved complete' * self.proved}\n"
            f"{self.message}"
        ).strip()


def _event(sheet: Sheet, mark: Mark) -> Event:
    (low, high), key, beside = sheet.about.over, sheet.about.key, None
    if mark.kind in STEADY_KINDS:
        rows = sheet.branches[mark.branch]
        misfit = np.abs(np.abs(rows.parameter - mark.parameter) / (high - low) - _BESIDE)
        i = np.argmin(misfit + rows.nullity)
        beside = float(rows.parameter[i]), rows.x[i]
    state = sheet.header.layout.state(mark.x.astype(sheet.header.dtype))
    return Event(*mark._replace(x=state), {"p" if key is None else key: mark.parameter}, beside)


def _revived(sheet: Sheet, system: Any, args: PyTree) -> Atlas:
    """The stored branches, bound to their code again."""
    parameter, first = Parameter.checked(sheet.about.key, args), sheet.branches[0]
    middle = len(first.x) // 2
    state, p = sheet.header.layout.state(first.x[middle]), float(first.parameter[middle])
    problem = graph.rebound(system, state, parameter.put(args, p))
    sampler = revival.sampler_for(sheet, problem, parameter)
    tracks = revival.tracks_of(sampler, sheet)
    if not all(revival.is_stationary(sampler, t.nodes[len(t.nodes) // 2].y) for t in tracks):
        raise ValueError(
            "The stored points are not stationary for this system and args; give those that "
            "follow was called with."
        )
    return Atlas(sampler, tracks)


def load(file: str | os.PathLike) -> Any:
    """Read a `Landscape` from a store, even while a run is still writing to it, or a `Diagram`.

    >>> hs.explore(hs.models.butterfly(), [0.1, 0.1]).save("butterfly.db")
    >>> hs.load("butterfly.db").counts()
    {0: 4, 1: 4, 2: 1}
    """
    return Diagram(files.read(file)) if files.holds_diagram(file) else graph.load(file)
