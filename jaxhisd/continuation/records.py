"""What a diagram consists of, in the plain form that its files share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxhisd.continuation.atlas import Atlas, Track
from jaxhisd.continuation.cycles.orbit import Cycles
from jaxhisd.continuation.events import Found
from jaxhisd.landscape.storage.records import Header

_SHARED_ENDINGS = {"range", "closed", "infinity", "limits", "lost", "unfinished"}
ENDINGS = _SHARED_ENDINGS | {"branch", "edge"}
CYCLE_ENDINGS = _SHARED_ENDINGS | {"hopf", "infinite period"}
STEADY_KINDS = "fold", "branch", "hopf"


class About(NamedTuple):
    """Plain JSON values. Format 1 has none of those with a default."""

    parameter: str
    key: Any
    over: tuple[float, float]
    explored: list[float]
    skipped: list[float]  # a value for each explored point that could not be followed
    stopped: str
    proved: bool = False
    undecided: Sequence[tuple[float, float]] = ()  # the stretches of p in which a proof failed
    unsearched: float = 0.0  # the widest stretch of p that could hide a closed branch
    barren: Sequence[float] = ()  # the Hopf points whose cycles may not all have been followed
    unchecked: int = 0  # stored samples of a black box that were taken on trust
    settings: dict[str, Any] | None = None  # what a run needs to recognise the system and go on


class Rows(NamedTuple):
    """A branch. x is flat, and in the user's units."""

    parameter: np.ndarray
    x: np.ndarray
    energy: np.ndarray
    index: np.ndarray  # type: ignore[assignment]
    nullity: np.ndarray
    ends: tuple[str, ...]


class Mark(NamedTuple):
    """An event."""

    kind: str
    parameter: float
    x: np.ndarray
    energy: float
    multiplicity: int
    frequency: float
    branch: int


@dataclass
class Sheet:
    header: Header
    about: About
    branches: list[Rows] = field(default_factory=list)
    events: list[Mark] = field(default_factory=list)
    cycles: list[Cycles] = field(default_factory=list)


def sheet_of(atlas: Atlas, about: About, cycles: list[Cycles], their_marks: list[Mark]) -> Sheet:
    marks = [_mark(atlas, *pair) for pair in atlas.events] + their_marks
    branches = [_rows(atlas, track) for track in atlas.tracks]
    marks.sort(key=lambda mark: mark.parameter)
    cycles = [Cycles([*branch.orbits], [*branch.ends]) for branch in cycles]
    return Sheet(atlas.sampler.header, about, branches, marks, cycles)


def _rows(atlas: Atlas, track: Track) -> Rows:
    sampler, nodes, ends = atlas.sampler, [n for n in track.nodes if n.passed], track.ends
    if nodes[0].y[-1] > nodes[-1].y[-1]:
        nodes, ends = nodes[::-1], ends[::-1]
    y, energy, index, nullity, _ = map(np.array, zip(*nodes, strict=True))
    p, x = y[:, -1] / sampler.weight, y[:, :-1] * sampler.units
    return Rows(p, x.astype(sampler.dtype), energy, index, nullity, tuple(ends))


def _mark(atlas: Atlas, event: Found, track: Track) -> Mark:
    sample, record = event.sample, event.sample.record
    return Mark(
        kind=event.kind,
        parameter=atlas.sampler.parameter(sample.y),
        x=record.x,
        energy=record.energy,
        multiplicity=len(event.modes),
        frequency=event.frequency,
        branch=atlas.tracks.index(track),
    )
