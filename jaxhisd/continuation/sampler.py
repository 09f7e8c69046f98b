"""Taking samples of a branch: each is corrected onto it, and then judged."""

import contextlib
import copy
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxhisd.continuation.arclength import angle
from jaxhisd.continuation.corrector import Plane, Varying, correct, curvature
from jaxhisd.continuation.jacobian import Jacobian
from jaxhisd.continuation.margins import Margins
from jaxhisd.continuation.parameter import Parameter
from jaxhisd.landscape.identity.catalogue import Catalogue
from jaxhisd.landscape.identity.families import Families
from jaxhisd.landscape.running.ledger import Ledger
from jaxhisd.landscape.running.sliding import by_motions
from jaxhisd.landscape.storage.records import Contents, Header, Record
from jaxhisd.linalg.vectors import eps
from jaxhisd.parallel.batch import rows
from jaxhisd.parallel.launch import Effort, compile_all, launch, prepare
from jaxhisd.problem.problem import Problem
from jaxhisd.search.status import Status

_STEPS = 8  # of Newton's; a guess that needs more may well end on another branch
_ALONG = 0.25  # radians, and parts of its length: how closely a stretch follows its chord
_SAME_P = 4  # roundings
_IMAGINARY = 10  # times what rounding makes of a double zero eigenvalue
SMALL = 32  # unknowns


class Place(NamedTuple):
    """On a branch, but without a verdict."""

    y: np.ndarray
    tangent: np.ndarray


@dataclass(eq=False)
class Sample:
    """`y` is x in the measured units, and then the weighted p. `tangent` has length 1."""

    y: np.ndarray
    tangent: np.ndarray
    record: Record
    status: Status
    values: np.ndarray  # of -J, by their real parts
    basis: np.ndarray  # that of the first k values spans their modes

    @property
    def passed(self) -> bool:
        return self.status == Status.SUCCESS

    @property
    def is_singular(self) -> bool:
        """Whether an eigenvalue is zero. A centre's are imaginary, and it is a regular point."""
        null = np.argsort(np.abs(self.values.real))[: self.record.nullity]
        least = _IMAGINARY * eps(self.record.x) ** 0.5 * np.abs(self.values).max(initial=0)
        return bool(np.any(np.abs(self.values[null].imag) <= least))

    def rates(self, neutral: int = 0) -> np.ndarray:
        """The real parts in rising order, less the `neutral` nearest to the imaginary axis."""
        angles = np.abs(np.angle(self.values) % np.pi - np.pi / 2)
        return np.sort(self.values[np.argsort(angles)[neutral:]].real)

    def crossing_values(self, modes: range) -> np.ndarray:
        return self.values[np.argsort(self.values.real)][modes.start : modes.stop]

    def reversed(self) -> "Sample":
        return replace(self, tangent=-self.tangent)


def _tangent(slope: Any, normal: np.ndarray) -> np.ndarray | None:
    tangent = np.r_[np.asarray(slope, float), 1]
    if not np.isfinite(tangent).all():
        return None
    tangent /= np.abs(tangent).max()
    return tangent / np.copysign(np.linalg.norm(tangent), tangent @ normal)


class Sampler:
    """`problem` has been measured at some p, and `centre` is a state in its units.

    Attributes:
        size: A change of x by this much counts as much as the whole range.
        failure: Why the last sample was refused.
        exactness: The relative error of a force.
    """

    def __init__(
        self,
        problem: Problem,
        header: Header,
        parameter: Parameter,
        span: float,
        centre: np.ndarray,
        size: float,
    ):
        self.problem, self.header, self.centre, self.size = problem, header, centre, size
        self.dtype = np.dtype(header.dtype)
        self.varying = Varying.of((parameter,), [span], size, self.dtype)
        self.weight = float(self.varying.weights[0])
        self.exactness = max(float(problem.scales.relative_noise), eps(np.zeros(1, self.dtype)))
        self.margins = Margins.of(self.exactness, size)
        self.axis = np.r_[np.zeros(problem.layout.size), 1.0]  # along which only p changes
        self.failure = Status.SUCCESS
        self.jacobian = Jacobian(problem, self.varying)
        self._ledger = Ledger(problem, Contents(header))
        self.units, self._kernels = self._ledger.units, self._ledger.kernels

    @property
    def has_cheap_jacobian(self) -> bool:
        problem = self.problem
        light = problem.layout.size <= SMALL or problem.is_small and not problem.scales.heavy
        return light and not problem.system.on_host

    @property
    def is_small(self) -> bool:
        """Whether thousands of Jacobians take no time."""
        return self.has_cheap_jacobian and self.problem.layout.size <= SMALL

    @contextlib.contextmanager
    def until(self, deadline: float) -> Iterator[None]:
        """Within the block, a verdict that meets the deadline raises `OutOfTime`."""
        self._kernels.stop_at(deadline)
        try:
            yield
        finally:
            self._kernels.stop_at(np.inf)

    def forked(self, taken: int) -> "Sampler":
        """One that another thread can use. So many samples count towards compiling its verdict."""
        fork = copy.copy(self)
        fork._kernels = self._kernels.with_args(self.problem.args)
        fork._kernels.verdicts += taken
        return fork

    @functools.cached_property
    def threads(self) -> int:
        """How many forks may take samples at once."""
        return self._kernels.callers()

    def _numbers(self, values: object) -> np.ndarray:
        return np.asarray(values, self.dtype)

    def place(self, x: np.ndarray, p: float) -> np.ndarray:
        """y, for a flat x in the user's units."""
        return np.r_[x / self.units, self.weighted(p)].astype(float)

    def weighted(self, p: float) -> float:
        return float(self._numbers(p)) * self.weight

    def parameter(self, y: np.ndarray) -> float:
        return float(y[-1] / self.weight)

    def at(self, p: float) -> Problem:
        return self.varying.parameters[0].at(self.problem, self._numbers(p))

    def _plane(self, start: np.ndarray, normal: np.ndarray, longest: float, steps: int) -> Plane:
        return Plane._make([*map(self._numbers, (start, normal, longest)), np.int32(steps)])

    def _newton(self, *plane: Any) -> Any:
        inputs = self.problem.probing(), self.varying, self._plane(*plane)
        return launch(correct, *inputs, effort=Effort.of(self.problem))

    def compile(self) -> None:
        """The corrector and the verdict, side by side."""
        if not self.problem.system.on_host:
            inputs = self.problem, self.varying, self._plane(self.axis, self.axis, 0, 0)
            corrector = prepare(correct, *inputs, effort=Effort.of(self.problem))
            compile_all([*self._kernels.preparations(searches=False), corrector])

    def corrected(
        self, guess: np.ndarray, normal: np.ndarray, longest: float, steps: int = _STEPS
    ) -> Place | None:
        """Where a branch cuts this plane, and its tangent on the side of the normal."""
        end = self._newton(guess, normal, longest, steps)
        # Beside a singular point rounding keeps the steps from ending; the verdict will tell.
        y, close = np.asarray(end.y, float), float(end.distance) <= self.margins.near
        # A slope is that before the last step, which near a branch point may be quite another.
        settled = float(end.distance) <= self.margins.resting * self.size
        if close and not settled:
            end = self._newton(y, normal, longest, 1)
        if not close or (tangent := _tangent(end.slope, normal)) is None:
            self.failure = Status.MAX_STEPS if end.defined else Status.UNDEFINED
            return None
        return Place(y, tangent)

    def tangent_at(self, y: np.ndarray, normal: np.ndarray) -> np.ndarray | None:
        """The direction in which the force does not change, on the side of the normal."""
        return _tangent(self._newton(y, normal, self.size, 1).slope, normal)

    def judged(self, y: np.ndarray, tangent: np.ndarray, like: Sample | None = None) -> Sample:
        """Whether it passes or not. The modes of a sample `like` it speed up the verdict."""
        x = self._numbers(y[:-1])
        self._kernels = self._kernels.with_args(self.at(self.parameter(y)).args)
        ends = self._kernels.at([x])
        ends = ends._replace(guess=like.basis[None]) if like else ends
        verdicts, radii = self._kernels.examine(ends)
        site = self._ledger.site_of(x, rows(verdicts, 0), float(radii[0]))
        self.failure = Status(verdicts.status[0])
        return Sample(y, tangent, site.record, self.failure, site.values, site.basis)

    def take(
        self,
        guess: np.ndarray,
        normal: np.ndarray,
        longest: float,
        like: Sample | None = None,
        steps: int = _STEPS,
    ) -> Sample | None:
        end = self.corrected(guess, normal, longest, steps)
        sample = end and self.judged(*end, like)
        return sample if sample and sample.passed else None

    def between(self, first: np.ndarray, last: np.ndarray, q: float) -> Sample | None:
        sample = self.judged(*self.place_between(first, last, q))
        return sample if sample.passed else None

    def place_between(self, first: np.ndarray, last: np.ndarray, q: float) -> Place:
        """The place at q on the stretch of a branch between two others, which lie either side."""
        chord = last - first
        length = float(np.linalg.norm(chord)) + self.margins.step
        if chord[-1]:
            guess = np.r_[first[:-1] + (q - first[-1]) / chord[-1] * chord[:-1], q]
            end = self.corrected(guess, np.sign(chord[-1]) * self.axis, length)
            if (
                end
                and max(angle(end.tangent, chord), np.linalg.norm(end.y - guess) / length) < _ALONG
            ):
                return Place(np.r_[end.y[:-1], q], end.tangent)
        y = self._across_chord(first, last, q)
        return self.corrected(y, self.axis, length) or Place(y, self.axis)

    def _across_chord(self, first: np.ndarray, last: np.ndarray, q: float) -> np.ndarray:
        """Near a fold a plane of constant p cuts twice, but one across the chord only once."""
        from scipy.optimize import brentq

        chord = last - first
        length, rounding = float(np.linalg.norm(chord)), self.exactness * (self.size + abs(q))
        places = {0.0: first, 1.0: last}

        def excess(part: float) -> float:
            if part not in places:
                if not (end := self.corrected(first + part * chord, chord / length, length)):
                    return 0.0
                places[part] = end[0]
            return 0.0 if abs(places[part][-1] - q) <= _SAME_P * rounding else places[part][-1] - q

        brentq(excess, 0, 1, xtol=self.margins.step / self.size, disp=False)
        return np.r_[min(places.values(), key=lambda y: abs(y[-1] - q))[:-1], q]

    def softest(self, sample: Sample, among: int, count: int) -> np.ndarray:
        """The `count` directions in the span of the first modes that change the force least."""
        basis, y = sample.basis[:among], self._numbers(sample.y)
        images = [launch(curvature, self.problem, self.varying, y, row) for row in basis]
        return np.linalg.svd(np.array(images), full_matrices=False)[0].T[-count:] @ basis

    def catalogue(self) -> Catalogue:
        return Catalogue(self.problem, self.units)

    def families(self, catalogue: Catalogue) -> Families:
        """Under the declared motions, which are the same for every p."""
        return Families(self.problem, catalogue, functools.partial(by_motions, self._kernels))
