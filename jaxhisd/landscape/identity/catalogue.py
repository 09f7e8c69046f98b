"""Whether a point is already known: a key that symmetries preserve, then an exact match."""

import bisect
import math
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from jaxhisd.landscape.identity.sameness import Place, Sameness
from jaxhisd.landscape.storage.records import Record
from jaxhisd.linalg.vectors import eps
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.symmetries.group import SLIGHT, Group, Symmetry

_LARGEST_GROUP = 2000
_AGREEMENT = 1000  # times its noise, a number may differ between two copies of a point
_STRAIN = 4  # times force over curvature, a grid's leftover force may deform a state

Item = TypeVar("Item")


class _Shelf(Generic[Item]):
    """Items sorted by one number, so that a look-up touches only those with a near key."""

    def __init__(self) -> None:
        self._keys: list[float] = []
        self._items: list[Item] = []

    def add(self, key: float, item: Item) -> None:
        place = bisect.bisect(self._keys, key)
        self._items.insert(place, item)
        self._keys.insert(place, key)

    def near(self, key: float, width: float) -> list[Item]:
        keys = self._keys
        return self._items[bisect.bisect_left(keys, key - width) : bisect.bisect(keys, key + width)]


class _Image(NamedTuple):
    """A copy of a point. It is kept as the maps that lead there, since a grid is large."""

    record: Record
    maps: tuple[Callable, ...]
    slack: float


class Catalogue:
    """Holds the key of each image of each point, so that a look-up need not map anything else."""

    def __init__(self, problem: Problem, units: np.ndarray):
        groups = problem.system.symmetry
        self._sameness = Sameness(problem, units, groups)
        self.gap, self.features = self._sameness.gap, self._sameness.features
        self.rigid_features = self._sameness.rigid_features
        self.mapped, self.feature_units = self._sameness.mapped, self._sameness.feature_units
        self._units = units
        # Under zero modes with no test of sameness, every point stands for a continuum.
        untested = [g for g in groups if isinstance(g, Symmetry) and g.zero_modes and not g.matches]
        self.all_families = bool(untested)
        self._rough = [group for group in untested if group.approximate]
        self._rough_families, self._layout = bool(self._rough), problem.layout
        self._relative_noise = float(problem.scales.relative_noise)
        self._length, self._stiffness = float(problem.scales.length), problem.unlisted_stiffness
        self._resolution = max(float(problem.scales.resolution), eps(units) ** 0.75)
        self._none = np.zeros_like(units)
        self._constrained = problem.dimension < problem.layout.size
        self._shelves: dict[int, _Shelf[_Image]] = {}  # by the power of ten of the key's error
        self._families: _Shelf[Record] = _Shelf()
        self.varying: set[int] = set()  # families along which the spectrum changes
        self.undeclared: Group | None = None  # a symmetry whose motions the families follow

    def _orbit(self, point: Record | Place, slack: float) -> list[tuple[float, Place, tuple]]:
        """The distinct images of a point, each with its key and the maps that lead there."""
        sameness, start = self._sameness, self._own_place(point)
        orbit: list[tuple[float, Place, tuple]] = [(sameness.key(start.x), start, ())]
        seen: _Shelf[Place] = _Shelf()
        seen.add(*orbit[0][:2])
        for _, place, maps in orbit:
            for fn in sameness.maps:
                image = self._with_rounding(sameness.moved(fn, place))
                key = sameness.key(image.x)
                near = seen.near(key, 2 * sameness.width(image.spread + start.spread) + slack)
                if not any(sameness.same(image, other, slack) for other in near):
                    orbit.append((key, image, (*maps, fn)))
                    seen.add(key, image)
            if len(orbit) > _LARGEST_GROUP:
                raise ValueError(
                    f"The maps of Symmetry generate over {_LARGEST_GROUP} copies of a point. Use "
                    "Torus for periodic shifts, or describe the group with Symmetry(same=...). On "
                    "a Torus, the shifts of a lattice count among the maps."
                )
        return orbit

    def _with_rounding(self, image: Place) -> Place:
        """A map rounds, even a coordinate that the search has left exact."""
        rounding = eps(image.x) ** 0.75 * (np.abs(image.x) + self._length * self._units)
        return Place(image.x, np.maximum(image.spread, rounding))

    def _own_place(self, point: Record | Place) -> Place:
        """The way back onto a constraint is a map too, and a spread lies only along the space."""
        place = Place(point.x, point.spread)
        return self._with_rounding(place) if self._constrained else place

    def _place(self, image: _Image) -> Place:
        place = self._own_place(image.record)
        for fn in image.maps:
            place = self._with_rounding(self._sameness.moved(fn, place))
        return place

    def images(self, record: Record) -> list[Place]:
        """The distinct images of a point under the finite maps, itself first."""
        return [place for _, place, _ in self._orbit(record, self._slack(record))]

    def all_maps(self) -> list[tuple[Callable, ...]]:
        """The distinct products of the finite maps, as they act on a state with no symmetry."""
        x = self._length * self._units * np.random.default_rng(0).uniform(-1, 1, len(self._units))
        return [maps for _, _, maps in self._orbit(Place(x, self._none), 0.0)]

    def are_copies(self, record: Record, x: np.ndarray) -> bool:
        """Whether x is a copy of a position that need not be in the catalogue."""
        place = Place(x, self._none)
        return any(self._sameness.same(image, place) for _, image, _ in self._orbit(record, 0.0))

    def _slack(self, record: Record) -> float:
        """How far a grid may have deformed a point: more where it left a force on it."""
        slack = self._sameness.slack(record.x)
        stable = record.eigenvalues[record.index + record.nullity :]
        if not (slack and len(stable)):
            return slack
        return slack + _STRAIN * min(slack, record.residual / float(abs(stable[0])))

    def _candidates(self, place: Place, slack: float = 0.0) -> Iterator[_Image]:
        key, width = self._sameness.key(place.x), self._sameness.width(place.spread) + slack
        for power, shelf in self._shelves.items():
            yield from shelf.near(key, width + 10.0**power + _AGREEMENT * math.ulp(key))

    def find(self, x: np.ndarray, spread: np.ndarray | None = None) -> Record | None:
        """The known point at x. Without a `spread` of its own, x is taken to be exact."""
        place = Place(x, self._none if spread is None else spread)
        for image in self._candidates(place):
            if self._sameness.same(self._place(image), place):
                return image.record
        return None

    def find_copy(self, candidate: Record) -> Record | None:
        """The same for a point that has been judged, which a grid may also have deformed."""
        place, own = Place(candidate.x, candidate.spread), self._slack(candidate)
        for image in self._candidates(place, own):
            # Near a bifurcation, two states are closer than that; but their indices differ.
            slack = max(image.slack, own) * (image.record.index == candidate.index)
            if self._sameness.same(self._place(image), place, slack):
                return image.record
        return None

    def add(self, record: Record) -> int | None:
        """Enter a point, and return its number of copies if that can be told."""
        sameness, slack = self._sameness, self._slack(record)
        orbit = self._orbit(record, slack)
        for key, place, maps in orbit:
            power = int(np.ceil(np.log10(max(sameness.width(place.spread) + slack, 1e-300))))
            self._shelves.setdefault(power, _Shelf()).add(key, _Image(record, maps, slack))
        if record.family:
            self._families.add(self._level(record)[0], record)
        if record.family or not sameness.countable:
            return None
        return len(orbit) * sameness.shifts(orbit[0][1])

    def _level(self, record: Record) -> tuple[float, float]:
        """The energy, or 0 without one, and how closely two copies must agree on it."""
        if np.isnan(record.energy):
            return 0.0, 0.0
        # A curvature times a length squared is an energy only where one unit serves all.
        shortest = record.radius / self._units.max() * self._units.min()
        depth = np.abs(record.eigenvalues).max(initial=self._stiffness) * shortest**2
        rounding = _AGREEMENT * eps(record.x) * abs(record.energy)
        pinning = self._rough_families * SLIGHT**2 * _softness(record) * shortest**2
        return record.energy, rounding + pinning + self._relative_noise**0.6 * depth

    def same_level(self, a: Record, b: Record) -> bool:
        (first, width), (second, other) = self._level(a), self._level(b)
        return abs(first - second) <= max(width, other)

    def same_spectrum(self, a: Record, b: Record) -> bool:
        count = min(len(a.eigenvalues), len(b.eigenvalues))
        tol = 10 * self._resolution**0.5 * np.abs(a.eigenvalues).max(initial=self._stiffness)
        if self._rough_families:  # a grid distorts the short waves, so only the soft modes count
            count, tol = min(count, a.index + a.nullity + 1), tol + SLIGHT * _softness(a)
        return all(
            np.allclose(
                np.sort(part(a.eigenvalues[:count])), np.sort(part(b.eigenvalues[:count])), 0, tol
            )
            for part in (np.real, np.abs)
        )

    def families_like(self, candidate: Record) -> list[Record]:
        """The known continua that agree with it in energy and spectrum, and so may hold it."""
        level, width = self._level(candidate)
        return [
            record
            for record in self._families.near(level, 100 * width)
            if (record.index, record.nullity) == (candidate.index, candidate.nullity)
            and self.same_level(record, candidate)
            and (record.id in self.varying or self.same_spectrum(record, candidate))
        ]

    def deformation(self, record: Record) -> float:
        """How far a grid may deform a copy that has moved along zero modes, in each coordinate."""
        state = self._layout.unflatten(record.x)
        slack = max([self._slack(record), *(group.slack(state) for group in self._rough)])
        return slack / len(record.x) ** 0.5


def _softness(record: Record) -> float:
    """The largest curvature among the modes up to the first stable one."""
    return float(np.abs(record.eigenvalues[: record.index + record.nullity + 1]).max(initial=0))
