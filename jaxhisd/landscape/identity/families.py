"""Whether a point lies on a known continuum. Only a walk along its zero modes shows that it does.

Equal energies and spectra say which continua are worth a walk. Each is known by the points that
earlier walks have passed, so later walks are short.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxhisd.landscape.identity.alignment import Aligner
from jaxhisd.landscape.identity.catalogue import Catalogue
from jaxhisd.landscape.identity.walks import Advance, Foothold, Walk, straight_on, toward, walked
from jaxhisd.landscape.storage.records import Record
from jaxhisd.linalg.vectors import eps
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.symmetries.group import Freedom

_MOST_KNOWN, _MOST_NUMBERS = 1000, 2**20  # points that are kept of one continuum, and their size
_CURVE_STEPS = 100  # of a survey, to either side
_SURFACE_WALKS = 8, 30  # its pairs of opposite walks in more dimensions, and their steps
_DEAR_WALKS = 2  # the most pairs where each step takes a black box's calls
_TRIES = 8  # scattered starts, since the distance may have local minima on a continuum
_THICKEST = 0.25  # of the radius
_CLEAR = 4  # times its spread: no search for an isolated point ends that far from it
_CAUTIOUS, _BOLD = 0.5, 4  # of the length: the longest step along a continuum, and along an orbit


class _Known(NamedTuple):
    """Points of one continuum, and for each the numbers that the symmetries preserve."""

    footholds: list[Foothold]
    features: np.ndarray

    def joined(self, other: "_Known") -> "_Known":
        room = min(_MOST_KNOWN, _MOST_NUMBERS // self.features.shape[1]) - len(self.footholds)
        more = slice(max(room, 0))
        features = np.vstack([self.features, other.features[more]])
        return _Known(self.footholds + other.footholds[more], features)

    def pairs(self, other: "_Known") -> list[tuple[Foothold, Foothold]]:
        """Its nearest point to the other and a few scattered ones, each with its nearest there."""
        from scipy.spatial.distance import cdist

        distances = cdist(self.features, other.features)
        scattered = range(0, len(distances), -(-len(distances) // _TRIES))
        rows = dict.fromkeys([int(distances.min(axis=1).argmin()), *scattered])
        return [(self.footholds[i], other.footholds[distances[i].argmin()]) for i in rows]


class Families:
    """`advance` takes a batch of steps, and gives the foothold that each reaches, or None."""

    def __init__(self, problem: Problem, catalogue: Catalogue, advance: Advance):
        self._problem, self._catalogue, self._advance = problem, catalogue, advance
        self._units = problem.to_user(np.ones(problem.layout.size))
        self._length = float(problem.scales.length)
        self._moves = any(group.matches for group in problem.system.symmetry)
        self._images: dict[Record, list[_Known]] = {}  # under the finite maps, itself first
        self._surveyed: dict[Record, _Known] = {}  # around the last point that proved new

    @functools.cached_property
    def _aligner(self) -> Aligner:
        return Aligner(self._problem, self._catalogue)

    def find(self, points: Sequence[Record], only: Record | None = None) -> list[Record | None]:
        """For each point, the continuum that a direct walk reaches. It may miss a winding one."""
        alike = {point: self._catalogue.families_like(point) for point in points}
        if only is not None:
            alike = {point: [only] * (only in families) for point, families in alike.items()}
        found = self._approached(self._starts([point for point in points if alike[point]]), alike)
        return [found.get(point) for point in points]

    def find_among(self, point: Record, families: Sequence[Record]) -> Record | None:
        """If no direct walk arrives, walk out from the point, and try again from there."""
        starts, alike = self._starts([point] if families else []), {point: families}
        found = self._approached(starts, alike)
        if starts and not found:
            self._surveyed = {point: self._survey(point, starts[point].footholds[0])}
            found = self._approached(self._surveyed, alike)
        return found.get(point)

    def has_left(self, point: Record) -> bool:
        """Whether the last survey began at this point, and has shown that it is not isolated."""
        if point not in self._surveyed:
            return False
        first, *others = self._surveyed[point].footholds
        reach = self._length + _CLEAR * np.linalg.norm(point.spread / self._units)
        return any(np.linalg.norm(self._gap(other.x, first.x)) > reach for other in others)

    def _known(self, footholds: list[Foothold]) -> _Known:
        rows = np.array([self._catalogue.features(one.x * self._units) for one in footholds])
        return _Known(footholds, rows / np.resize(self._units, rows.shape[1]))

    def _foothold(self, point: Record, x: np.ndarray) -> Foothold:
        """Without its tangents."""
        x, radius = (x / self._units).astype(point.x.dtype), point.radius / self._units.max()
        return Foothold(x, x[None][:0], float(radius), point.index, point.nullity)

    def _starts(self, points: list[Record]) -> dict[Record, _Known]:
        """A step of length zero finds the tangents."""
        steps = [(self._foothold(point, point.x), 0 * point.x) for point in points]
        reached = zip(points, self._advance(steps) if steps else (), strict=True)
        return {point: self._known([start]) for point, start in reached if start is not None}

    def _images_of(self, family: Record) -> list[_Known]:
        if family not in self._images:
            places = self._catalogue.images(family)
            images = [self._known([self._foothold(family, place.x)]) for place in places]
            self._images[family] = [self._surveyed.get(family, images[0]), *images[1:]]
        return self._images[family]

    def _longest(self, point: Record) -> float:
        """Only a continuum that no symmetry vouches for can have a gap that a step would miss."""
        return self._length * (_CAUTIOUS if point.nullity else _BOLD)

    def _survey(self, point: Record, start: Foothold) -> _Known:
        """Both ways along a curve, and in several directions on a surface."""
        count, steps = (1, _CURVE_STEPS) if len(start.tangents) == 1 else _SURFACE_WALKS
        if self._problem.scales.cost and point.nullity:
            count, steps = min(count, _DEAR_WALKS), steps // 2
        headings = np.random.default_rng(0).normal(size=(count, len(start.x)))
        walks = [
            straight_on(start, heading, self._gap, steps, self._longest(point))
            for heading in (*headings, *-headings)
        ]
        trails = walked(walks, range(len(walks)), self._advance).values()
        return self._known([start, *(foothold for trail in trails for foothold in trail[1:])])

    def _approached(
        self, starts: dict[Record, _Known], alike: Mapping[Record, Sequence[Record]]
    ) -> dict[Record, Record]:
        """Walk from each point's own footholds to each image of its like continua."""
        aims = [
            (point, family, i, pair)
            for point in starts
            for family in alike[point]
            for i, image in enumerate(self._images_of(family))
            for pair in starts[point].pairs(image)
        ]
        walks = [self._walk(point, *pair) for point, _, _, pair in aims]
        found = {}
        for n, trail in walked(walks, [aim[0] for aim in aims], self._advance).items():
            point, family, i, _ = aims[n]
            found[point], images = family, self._images[family]
            if len(trail) > 1 or len(starts[point].footholds) > 1:
                images[i] = images[i].joined(starts[point]).joined(self._known(trail))
        return found

    def _walk(self, point: Record, start: Foothold, end: Foothold) -> Walk:
        target, undeclared = end.x, self._catalogue.undeclared
        if self._moves:
            pose = self._aligner.best_after((), target, start.x, Freedom.ANY)[1]
            target = self._aligner.moved(pose, target)
        if undeclared is not None and undeclared.matches:  # its rigid motions spare most of the way
            there, here = (self._problem.layout.state(x * self._units) for x in (target, start.x))
            moves = undeclared.moves(there, here, Freedom.RIGID)
            images = [self._aligner.moved((move,), target) for move in moves]
            target = min([target, *images], key=lambda x: np.linalg.norm(self._gap(x, start.x)))
        return toward(
            start, target, self._gap, self._uncertainty(point, start), self._longest(point)
        )

    def _uncertainty(self, point: Record, start: Foothold) -> float:
        """How far off its continuum a point may lie. Its spread also reaches along that."""
        spread = 2 * np.linalg.norm(point.spread / self._units)
        if point.nullity:
            rounding = eps(start.x) ** 0.5 * (np.linalg.norm(start.x) + self._length)
            spread = min(spread, _THICKEST * start.radius + rounding)
        return float(spread + np.linalg.norm(self._catalogue.deformation(point) / self._units))

    def _gap(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._catalogue.gap(a * self._units, b * self._units) / self._units
