"""Proving that a diagram has every branch and every event within the bounds.

An interval search encloses the critical points, and each must be a listed event or the end of a
listed branch. Between two critical values of p the zeros keep their number and their indices. So it
is enough to enclose them all at one value there, and to find each on a listed branch.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxhisd.continuation.atlas import Atlas
from jaxhisd.continuation.sampler import Sample, Sampler
from jaxhisd.intervals import arithmetic as ia
from jaxhisd.intervals.arithmetic import Interval
from jaxhisd.intervals.critical import FINEST, Cluster, CriticalSearch
from jaxhisd.intervals.function import IntervalFunction
from jaxhisd.intervals.search import BranchAndPrune, Result
from jaxhisd.landscape.running import provable
from jaxhisd.landscape.running.limits import Limits

RESOLUTION = 1e-4  # of the range and of the diagram's size
_FEW_UNKNOWNS, _FEW_BOXES = 6, 30_000  # of a proof that nobody has asked for
_CHECK = 0.4871  # of a gap: off its centre, since whatever is special favours that

Span = tuple[float, float]


class _Gap(NamedTuple):
    span: Span
    p: float
    zeros: Result | None = None  # until they have been sought


class Proof:
    """Raises ValueError if none can be made for this system."""

    def __init__(self, sampler: Sampler, over: Span, limits: Limits, most_boxes: float = np.inf):
        problem, [parameter] = sampler.problem, sampler.varying.parameters
        provable.interval_force(problem)
        provable.require_isolated(problem)
        box, plain = provable.domain(problem, limits), problem.with_scales(units=None)

        def force(y: jax.Array) -> jax.Array:
            return jnp.append(parameter.at(plain, y[-1]).force(y[:-1]), 0)

        shape = jax.ShapeDtypeStruct((box.shape[1] + 1,), problem.dtype)
        sides = np.minimum(box[1] - box[0], sampler.size * sampler.units)
        sides = np.where(sides > 0, sides, sampler.size * sampler.units)
        self._resolution = RESOLUTION * np.r_[sides, over[1] - over[0]]
        # A branch may lie right in a face, as that of an extinct species does.
        margin = 4 * FINEST * self._resolution[:-1]
        self._box = ia.outward(box[0] - margin, box[1] + margin)
        domain = Interval(np.r_[self._box.lo, over[0]], np.r_[self._box.hi, over[1]])
        periods = problem.system.space.periods(problem.layout)
        faces = np.r_[(periods == 0) | (box[1] - box[0] < periods), False]
        function, is_gradient = IntervalFunction(force, shape), problem.system.is_gradient
        self._search = CriticalSearch(function, domain, self._resolution, faces, is_gradient)
        self._sampler, self._over, self._boxes_left = sampler, over, most_boxes
        self._gaps: list[_Gap] | None = None

    @classmethod
    def if_cheap(cls, sampler: Sampler, over: Span, limits: Limits) -> "Proof | None":
        with contextlib.suppress(ValueError):
            if sampler.is_small and len(sampler.units) <= _FEW_UNKNOWNS:
                return cls(sampler, over, limits, _FEW_BOXES)
        return None

    def _within_budget(self, steps: Iterator[int]) -> Iterator[None]:
        left = self._boxes_left
        for count in steps:
            yield
            if (left := left - count) < 0:
                return

    def find_critical(self) -> Iterator[None]:
        return self._within_budget(self._search.steps())

    def _critical_spans(self) -> list[Span]:
        return _merged([(c.hull.lo[-1], c.hull.hi[-1]) for c in self._search.result()])

    @property
    def critical_values(self) -> np.ndarray:
        return np.array([sum(span) / 2 for span in self._critical_spans()])

    def find_zeros(self) -> Iterator[Sample | None]:
        """Pauses now and then, and yields a sample at each zero."""
        sampler, ends = self._sampler, [self._over[0], *np.ravel(self._critical_spans())]
        spans = zip(ends[::2], [*ends[1::2], self._over[1]], strict=True)
        self._gaps = gaps = [
            _Gap((low, high), float(sampler.dtype.type(low + _CHECK * (high - low))))
            for low, high in spans
            if low < high
        ]
        for i, gap in enumerate(gaps):
            force = provable.interval_force(sampler.at(gap.p))
            search = BranchAndPrune(force, self._box, sampler.problem.system.is_gradient)
            yield from self._within_budget(search.steps())
            gaps[i] = gap._replace(zeros=(zeros := search.result()))
            for x in zeros.enclosures.middle:
                yield sampler.take(sampler.place(x, gap.p), sampler.axis, sampler.size)

    def undecided(self, atlas: Atlas) -> list[Span]:
        """The stretches of p in which the atlas may lack something."""
        if self._gaps is None:
            return [self._over]
        strays = [one.hull for one in self._search.result() if not self._is_listed(one, atlas)]
        gaps = [gap.span for gap in self._gaps if not self._is_whole(gap, atlas)]
        return _merged(gaps + [(hull.lo[-1], hull.hi[-1]) for hull in strays])

    def _is_listed(self, cluster: Cluster, atlas: Atlas) -> bool:
        sampler, hull, resolution = self._sampler, cluster.hull, self._resolution
        if np.any(hull.hi - hull.lo > resolution):
            return False
        places = [event.sample.y for event, _ in atlas.events]
        if cluster.is_hyperbolic:
            places = [track.nodes[i].y for track in atlas.tracks for i in (0, -1)]
        near = [y for y in places if abs(sampler.parameter(y) - hull.middle[-1]) <= resolution[-1]]
        records = (sampler.judged(y, sampler.axis).record for y in near)
        blurred = (dataclasses.replace(record, spread=resolution[:-1]) for record in records)
        return any(sampler.catalogue().are_copies(one, hull.middle[:-1]) for one in blurred)

    def _is_whole(self, gap: _Gap, atlas: Atlas) -> bool:
        if gap.zeros is None or gap.zeros.undecided or not gap.span[0] < gap.p < gap.span[1]:
            return False
        xs, roll = gap.zeros.enclosures.middle, atlas.at(self._sampler.weighted(gap.p))
        for x, index in zip(xs, gap.zeros.indices, strict=True):
            point = roll.find(x.astype(self._sampler.dtype))
            if point is None or point.index != index:
                return False
            if np.all(np.abs(xs - x) <= 2 * point.spread, axis=1).sum() > 1:
                return False  # one point cannot stand for two zeros
        return True


def _merged(spans: list[Span]) -> list[Span]:
    """Their union, in rising order."""
    union: list[Span] = []
    for low, high in sorted((float(low), float(high)) for low, high in spans):
        if union and low <= union[-1][1]:
            union[-1] = union[-1][0], max(union[-1][1], high)
        else:
            union.append((low, high))
    return union
