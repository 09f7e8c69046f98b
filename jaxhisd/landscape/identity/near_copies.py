"""Noticing that a landscape lists one state again and again, moved by a part of a cell."""

from collections.abc import Iterator

import numpy as np

from jaxhisd.landscape.identity.catalogue import Catalogue
from jaxhisd.landscape.identity.sameness import Place, Sameness
from jaxhisd.landscape.storage.records import Record
from jaxhisd.measure.audit import fault_of_symmetry
from jaxhisd.measure.families import Suspect, grid_suspects
from jaxhisd.problem.problem import Problem

_WATCHED = 200  # points: near-copies come in crowds, so they show early or not at all
_NEIGHBOURS = 3  # in energy, with which a new point is compared
_PINNING = 1e-2  # of the energy of a point's known modes: a grid's share in it is less
_ROUNDINGS = 1000  # by which the energies of exact copies may differ


class NearCopies:
    """Looks for a motion of the grid that would be a symmetry if the grid were finer."""

    def __init__(self, problem: Problem, units: np.ndarray, catalogue: Catalogue):
        self._catalogue, declared = catalogue, problem.system.symmetry
        self._problem, self._declared = problem, Sameness(problem, units, declared)
        self._length = float(problem.scales.length * units.max())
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
        for other in self._neighbours(new, known):
            images = self._catalogue.images(other)
            for suspect, sameness in list(self._tests):
                if not self._joined(sameness, new, images):
                    continue
                if not self._fault(suspect, new):
                    self._tests = []
                    return _words(suspect, new, other)
                self._tests = [test for test in self._tests if test[0] is not suspect]
        return ""

    def _neighbours(self, new: Record, known: list[Record]) -> Iterator[Record]:
        """The points whose energy is close to that of `new`, but less so than an exact copy's."""
        rounding = _ROUNDINGS * float(np.spacing(np.abs(new.energy, dtype=new.x.dtype)))
        depth = np.abs(new.eigenvalues).max(initial=0) * max(new.radius, self._length) ** 2
        gaps = np.array([abs(record.energy - new.energy) for record in known])
        close = np.flatnonzero((rounding < gaps) & (gaps <= _PINNING * depth))
        return (known[i] for i in close[np.argsort(gaps[close])[:_NEIGHBOURS]])

    def _joined(self, sameness: Sameness, new: Record, images: list[Place]) -> bool:
        """Whether a motion takes one of the images to `new`, which is not near it already."""
        place, features = Place(new.x, new.spread), sameness.features(new.x)
        slack = sameness.slack(new.x)
        return any(
            np.linalg.norm(sameness.features(image.x) - features)
            <= slack + sameness.width(new.spread + image.spread)
            and sameness.same(image, place, slack)
            and not self._unmoved(image, place, slack)
            for image in images
        )

    def _unmoved(self, a: Place, b: Place, slack: float) -> bool:
        """As beside a bifurcation, where two different states are very much alike."""
        return bool(np.linalg.norm(a.x - b.x) <= slack) or self._declared.same(a, b, slack)

    def _fault(self, suspect: Suspect, near: Record) -> str:
        problem = self._problem.probing()
        return fault_of_symmetry(problem, [suspect.group], problem.from_user(near.x))


def _words(suspect: Suspect, new: Record, other: Record) -> str:
    return (
        f"Points {other.id} and {new.id} are nearly copies of one state, and their energies differ "
        f"by only {abs(new.energy - other.energy):.1g}. The grid slightly breaks an undeclared "
        f"symmetry: {suspect.name}. To list each state once, with the index of the continuum, add "
        f"{suspect.declaration} to symmetry=."
    )
