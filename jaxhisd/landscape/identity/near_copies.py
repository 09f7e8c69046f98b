"""Noticing that a landscape lists one state again and again, moved by a part of a cell."""

from collections.abc import Iterator

import numpy as np

from jaxhisd.landscape.identity.catalogue import Catalogue, softness
from jaxhisd.landscape.identity.sameness import Place, Sameness
from jaxhisd.landscape.storage.records import Record
from jaxhisd.measure.families import Suspect, grid_suspects
from jaxhisd.systems.problem import Problem

_WATCHED = 200  # points: near-copies come in crowds, so they show early or not at all
_NEIGHBOURS = 3  # in energy, with which a new point is compared
_PINNING = 1e-2  # of the energy of a point's soft modes: a grid's share in it is less
_ROUNDINGS = 1000  # by which the energies of exact copies may differ


class NearCopies:
    """Looks for a motion of the grid that would be a symmetry if the grid were finer."""

    def __init__(self, problem: Problem, units: np.ndarray, catalogue: Catalogue):
        self._catalogue, declared = catalogue, problem.system.symmetry
        suspects = grid_suspects(problem) if problem.system.is_gradient else ()
        self._tests = [
            (suspect, Sameness(problem, units, [suspect.group, *declared]))
            for suspect in suspects
            if suspect.joins(declared)
        ]

    def warning(self, new: Record, known: list[Record]) -> str:
        """Names the symmetry, for the first point that is a near-copy of a known one."""
        if not self._tests or len(known) > _WATCHED:
            return ""
        for other in _neighbours(new, known):
            for suspect, sameness in self._tests:
                if self._joined(sameness, new, other):
                    self._tests = []
                    return _words(suspect, new, other)
        return ""

    def _joined(self, sameness: Sameness, new: Record, other: Record) -> bool:
        place, features = Place(new.x, new.spread), sameness.features(new.x)
        slack = sameness.slack(new.x)
        reach = slack + sameness.width(new.spread + other.spread)
        return any(
            np.linalg.norm(sameness.features(image.x) - features) <= reach
            and sameness.same(image, place, slack)
            for image in self._catalogue.images(other)
        )


def _neighbours(new: Record, known: list[Record]) -> Iterator[Record]:
    """The points whose energy is close to that of `new`, but not as close as an exact copy's."""
    rounding = _ROUNDINGS * float(np.spacing(np.abs(new.energy, dtype=new.x.dtype)))
    gaps = np.array([abs(record.energy - new.energy) for record in known])
    close = np.flatnonzero((rounding < gaps) & (gaps <= _PINNING * softness(new) * new.radius**2))
    return (known[i] for i in close[np.argsort(gaps[close])[:_NEIGHBOURS]])


def _words(suspect: Suspect, new: Record, other: Record) -> str:
    return (
        f"Points {other.id} and {new.id} are nearly copies of one state, and their energies differ "
        f"by only {abs(new.energy - other.energy):.1g}. The grid slightly breaks an undeclared "
        f"symmetry: {suspect.name}. To list each state once, with the index of the continuum, add "
        f"{suspect.declaration} to symmetry=."
    )
