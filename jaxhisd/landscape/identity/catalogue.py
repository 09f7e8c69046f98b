"""Whether a point is already known: a key that symmetries preserve, then an exact match."""

import bisect
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from jaxhisd.landscape.storage.records import Record
from jaxhisd.linalg.vectors import eps
from jaxhisd.systems.problem import Problem
from jaxhisd.systems.symmetry import Symmetry
from jaxhisd.systems.system import flat_like

_LARGEST_GROUP = 2000
_AGREEMENT = 1000  # times its noise, a number may differ between two copies of a point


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
    """Two positions are one point if no coordinate differs by more than their measured spreads."""

    def __init__(self, problem: Problem, units: np.ndarray):
        # Methods are looked up once: on an equinox module that costs more than calling them.
        self._layout = problem.layout
        self._embed = functools.partial(problem.system.space.embed, problem.layout)
        self.gap = functools.partial(problem.system.space.gap, problem.layout)
        self._units = units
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
        self._blur, self._length = float(problem.scales.blur), float(problem.scales.length)
        self._resolution = max(float(problem.scales.resolution), eps(units) ** 0.75)
        self._none = np.zeros_like(units)
        self._weights: dict[int, np.ndarray] = {}
        self._shelves: dict[int, _Shelf] = {}  # by the power of ten of the key's uncertainty
        self._families = _Shelf()
        self.varying: set[int] = set()  # families along which the spectrum changes

    def _images(self, x: np.ndarray, spread: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The orbit of x under the user's maps, each image with its spread."""
        orbit = [(x, spread)]
        if not self._maps:
            return orbit
        # Images this close count as one, which costs at most a look at the verdict.
        close = eps(x) ** 0.75 * (np.abs(x) + self._length * self._units)
        for point, width in orbit:
            for fn in self._maps:
                moved = self._mapped(fn, point)
                gaps = np.abs(self.gap(np.array([seen for seen, _ in orbit]), moved))
                if np.any(gaps > close + eps(x) ** 0.75 * np.abs(moved), axis=1).all():
                    edge = self._mapped(fn, point + width) if width.any() else moved
                    orbit.append((moved, np.abs(self.gap(edge, moved))))
            if len(orbit) > _LARGEST_GROUP:
                raise ValueError(
                    f"The maps of Symmetry generate over {_LARGEST_GROUP} copies of a point. Use "
                    "Torus for periodic shifts, or describe the group with Symmetry(same=...)."
                )
        return orbit

    def _mapped(self, fn: Callable, x: np.ndarray) -> np.ndarray:
        return np.asarray(flat_like(self._layout, fn(self._layout.state(x)), "Each map"))

    def _key(self, x: np.ndarray) -> float:
        """Moves no further than `_width` of the change in x."""
        if self._invariants is not None:
            features = self._invariants(self._layout.unflatten(x))
        else:
            features = self._embed(x)
        if len(features) not in self._weights:
            weights = np.random.default_rng(0).normal(size=len(features))
            units = 1 if self._matchers else np.resize(self._units, len(features))
            self._weights[len(features)] = weights / np.linalg.norm(weights) / units
        return float(features @ self._weights[len(features)])

    def _width(self, spread: np.ndarray) -> float:
        return float(np.linalg.norm(spread if self._matchers else spread / self._units))

    def _same(self, a: np.ndarray, b: np.ndarray, spread: np.ndarray) -> bool:
        if self._matchers:
            first, second = self._layout.state(a), self._layout.state(b)
            return any(same(first, second, self._width(spread)) for same in self._matchers)
        return bool((np.abs(self.gap(a, b)) <= spread).all())

    def _candidates(self, x: np.ndarray, width: float) -> Iterator[Record]:
        key = self._key(x)
        for power, shelf in self._shelves.items():
            yield from shelf.near(key, width + 10.0**power + _AGREEMENT * math.ulp(key))

    def find(self, x: np.ndarray, spread: np.ndarray | None = None) -> Record | None:
        """The known point at x. Without a `spread` of its own, x is taken to be exact."""
        width = 0.0 if spread is None else self._width(spread)
        for image, own in self._images(x, self._none if spread is None else spread):
            for record in self._candidates(image, width):
                if self._same(image, record.x, own + record.spread):
                    return record
        return None

    def add(self, record: Record) -> None:
        power = int(np.ceil(np.log10(max(self._width(record.spread), 1e-300))))
        self._shelves.setdefault(power, _Shelf()).add(self._key(record.x), record)
        if record.family:
            self._families.add(self._level(record)[0], record)

    def _level(self, record: Record) -> tuple[float, float]:
        """The energy, or 0 without one, and how closely two copies must agree on it."""
        if np.isnan(record.energy):
            return 0.0, 0.0
        # A curvature times a length squared is an energy only where one unit serves all.
        shortest = record.radius / self._units.max() * self._units.min()
        depth = np.abs(record.eigenvalues).max(initial=0) * shortest**2
        rounding = _AGREEMENT * eps(record.x) * abs(record.energy)
        return record.energy, rounding + self._blur**0.6 * depth

    def same_level(self, a: Record, b: Record) -> bool:
        (first, width), (second, other) = self._level(a), self._level(b)
        return abs(first - second) <= max(width, other)

    def same_spectrum(self, a: Record, b: Record) -> bool:
        count = min(len(a.eigenvalues), len(b.eigenvalues))
        tol = 10 * self._resolution**0.5 * np.abs(a.eigenvalues).max(initial=0)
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
            if (record.index, record.nullity) != (candidate.index, candidate.nullity):
                continue
            alike = record.id in self.varying or self.same_spectrum(record, candidate)
            if alike and self.same_level(record, candidate):
                return record
        return None
