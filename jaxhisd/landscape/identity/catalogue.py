"""Whether a point is already known: a key that symmetries preserve, then an exact match."""

import bisect
import functools
from collections.abc import Iterator

import numpy as np

from jaxhisd.landscape.storage.records import Record
from jaxhisd.linalg.vectors import eps
from jaxhisd.systems.problem import Problem
from jaxhisd.systems.symmetry import Symmetry
from jaxhisd.systems.system import flat_like

_LARGEST_GROUP = 2000


class _Shelf:
    """Records sorted by one number, so that a look-up touches only those with a near key."""

    def __init__(self) -> None:
        self._keys: list[float] = []
        self._records: list[Record] = []

    def add(self, key: float, record: Record) -> None:
        place = bisect.bisect(self._keys, key)
        self._records.insert(place, record)
        self._keys.insert(place, key)

    def near(self, key: float, width: float) -> list[Record]:
        keys = self._keys
        return self._records[
            bisect.bisect_left(keys, key - width) : bisect.bisect(keys, key + width)
        ]


class Catalogue:
    """Two positions are one point if they differ by no more than their own measured errors."""

    def __init__(self, problem: Problem):
        # Methods are looked up once: on an equinox module that costs more than calling them.
        self._layout = problem.layout
        self.embed = functools.partial(problem.system.space.embed, problem.layout)
        groups = problem.system.symmetry
        self._maps = [fn for g in groups if isinstance(g, Symmetry) for fn in g.maps]
        self._matchers = [group.same for group in groups if group.matches]
        if len(self._matchers) > 1:
            raise ValueError(
                "symmetry has several tests of the same point, which cannot be composed. Merge "
                "them into one, such as Translations(axes=(0, 1)); any number of maps may be added."
            )
        self._invariants = next((group.invariants for group in groups if group.matches), None)
        # Zero modes with no test of sameness leave only the energy and the spectrum to go by.
        self.all_families = any(
            isinstance(g, Symmetry) and g.zero_modes and not g.matches for g in groups
        )
        self._resolution = problem.resolution
        self._weights: dict[int, np.ndarray] = {}
        self._shelves: dict[int, _Shelf] = {}  # by the power of ten of the uncertainty
        self._families = _Shelf()
        self.varying: set[int] = set()  # families along which the spectrum changes

    def _images(self, x: np.ndarray, tol: float) -> list[np.ndarray]:
        """The orbit of x under the user's maps."""
        orbit = [x]
        seen = [self.embed(x)] if self._maps else []
        for point in orbit:
            for fn in self._maps:
                moved = flat_like(self._layout, fn(self._layout.unflatten(point)), "Each map")
                place = self.embed(np.asarray(moved))
                if np.linalg.norm(np.array(seen) - place, axis=1).min() > 0.1 * tol:
                    orbit.append(np.asarray(moved))
                    seen.append(place)
            if len(orbit) > _LARGEST_GROUP:
                raise ValueError(
                    f"The maps of Symmetry generate over {_LARGEST_GROUP} copies of a point. Use "
                    "Torus for periodic shifts, or describe the group with Symmetry(same=...)."
                )
        return orbit

    def _key(self, x: np.ndarray) -> float:
        """Moves no further than x does."""
        if self._invariants is not None:
            features = self._invariants(self._layout.unflatten(x))
        else:
            features = self.embed(x)
        if len(features) not in self._weights:
            weights = np.random.default_rng(0).normal(size=len(features))
            self._weights[len(features)] = weights / np.linalg.norm(weights)
        return float(features @ self._weights[len(features)])

    def _same(self, a: np.ndarray, b: np.ndarray, tol: float) -> bool:
        if self._matchers:
            first, second = self._layout.unflatten(a), self._layout.unflatten(b)
            return any(same(first, second, tol) for same in self._matchers)
        gap = self.embed(a) - self.embed(b)
        return bool(gap @ gap <= tol**2)

    def _candidates(self, x: np.ndarray, uncertainty: float) -> Iterator[Record]:
        key = self._key(x)
        for power, shelf in self._shelves.items():
            yield from shelf.near(key, uncertainty + 10.0**power)

    def find(self, x: np.ndarray, uncertainty: float) -> Record | None:
        for image in self._images(x, uncertainty):
            for record in self._candidates(image, uncertainty):
                if self._same(image, record.x, uncertainty + record.uncertainty):
                    return record
        return None

    def add(self, record: Record) -> None:
        power = int(np.ceil(np.log10(max(record.uncertainty, 1e-300))))
        self._shelves.setdefault(power, _Shelf()).add(self._key(record.x), record)
        if record.family:
            self._families.add(self._level(record)[0], record)

    def _level(self, record: Record) -> tuple[float, float]:
        """The energy, or 0 without one, and how closely two copies must agree on it."""
        if np.isnan(record.energy):
            return 0.0, 0.0
        depth = np.abs(record.eigenvalues).max(initial=0) * record.radius**2
        return record.energy, 1e3 * eps(record.x) * abs(record.energy) + eps(
            record.x
        ) ** 0.6 * depth

    def same_level(self, a: Record, b: Record) -> bool:
        (first, width), (second, other) = self._level(a), self._level(b)
        alike = (a.index, a.nullity) == (b.index, b.nullity)
        return alike and abs(first - second) <= max(width, other)

    def same_spectrum(self, a: Record, b: Record) -> bool:
        count = min(len(a.eigenvalues), len(b.eigenvalues))
        tol = 10 * self._resolution(a.x) ** 0.5 * np.abs(a.eigenvalues).max(initial=0)
        return all(
            np.allclose(
                np.sort(part(a.eigenvalues[:count])), np.sort(part(b.eigenvalues[:count])), 0, tol
            )
            for part in (np.real, np.abs)
        )

    def find_family(self, candidate: Record) -> Record | None:
        """The known continuum of points, if any, that the candidate lies on."""
        level, width = self._level(candidate)
        for record in self._families.near(level, 100 * width):
            alike = record.id in self.varying or self.same_spectrum(record, candidate)
            if alike and self.same_level(record, candidate):
                return record
        return None


def uncertainty(x: np.ndarray, distance: float, length: float) -> float:
    """How far the exact point may be, given the Newton step `distance` that remains."""
    # At a degenerate point the Newton step is only a fraction of the way.
    return float(10 * distance + eps(x) ** 0.5 * max(np.sqrt(x @ x), length))
