"""A system's symmetries, put together into one test of whether two positions are one point."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxhisd.problem.layout import Layout
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.spaces.torus import Torus
from jaxhisd.problem.symmetries.grid_axes import resolved
from jaxhisd.problem.symmetries.grid_motion import GridMotion
from jaxhisd.problem.symmetries.grids import Translations
from jaxhisd.problem.symmetries.group import Group, Symmetry
from jaxhisd.problem.symmetries.phase import Phase
from jaxhisd.problem.system import flat_like


class Place(NamedTuple):
    """A flat position in the user's units, and how far each coordinate may be off."""

    x: np.ndarray
    spread: np.ndarray


class Sameness:
    """The finite `maps` give a point's images. All other symmetries are part of `same`.

    Without such others, two places are the same if no coordinate differs by more than its spreads.
    """

    def __init__(self, problem: Problem, units: np.ndarray, groups: Sequence[Group]):
        # Methods are looked up once: on an equinox module that costs more than calling them.
        self._layout, self._units = problem.layout, units
        self._embed = functools.partial(problem.system.space.embed, problem.layout)
        self.gap = functools.partial(problem.system.space.gap, problem.layout)
        if isinstance(problem.system.space, Torus):
            groups = [_by_steps(group, problem.layout) for group in groups]
        self.maps = [fn for group in groups for fn in group.finite_maps]
        self.countable = all(group.countable for group in groups)
        self._matcher, self._test = _composed([group for group in groups if group.matches])
        self._invariants = None if self._matcher is None else self._matcher.invariants
        # Only an energy is sure to have a stationary point near one that a grid pushes along.
        rough = problem.system.is_gradient and self._matcher and self._matcher.approximate
        self._slack = self._matcher.slack if self._matcher and rough else None
        self._weights: dict[int, np.ndarray] = {}

    def mapped(self, x: np.ndarray, maps: Sequence[Callable]) -> np.ndarray:
        for fn in maps:
            x = np.asarray(flat_like(self._layout, fn(self._layout.state(x)), "Each map"))
        return x

    def moved(self, fn: Callable, place: Place) -> Place:
        x = self.mapped(place.x, [fn])
        return Place(x, np.abs(self.gap(self.mapped(place.x + place.spread, [fn]), x)))

    def feature_units(self, count: int) -> np.ndarray | float:
        return 1.0 if self._test else np.resize(self._units, count)

    def features(self, x: np.ndarray) -> np.ndarray:
        """What `same` preserves."""
        if self._invariants is None:
            return self._embed(x)
        return self._invariants(self._layout.unflatten(x))

    def rigid_features(self, x: np.ndarray) -> np.ndarray:
        """What its continuous motions preserve."""
        if self._matcher is None:
            return self._embed(x)
        return self._matcher.rigid_invariants(self._layout.unflatten(x))

    def key(self, x: np.ndarray) -> float:
        """One number that moves no further than `width` of the change in x."""
        features = self.features(x)
        if len(features) not in self._weights:
            weights = np.random.default_rng(0).normal(size=len(features))
            units = self.feature_units(len(features))
            self._weights[len(features)] = weights / np.linalg.norm(weights) / units
        return float(features @ self._weights[len(features)])

    def width(self, spread: np.ndarray) -> float:
        return float(np.linalg.norm(spread if self._test else spread / self._units))

    def slack(self, x: np.ndarray) -> float:
        """How much further apart a grid may put two copies of x."""
        return 0.0 if self._slack is None else self._slack(self._layout.unflatten(x))

    def same(self, a: Place, b: Place, slack: float = 0.0) -> bool:
        spread = a.spread + b.spread
        if self._test is None:
            return bool((np.abs(self.gap(a.x, b.x)) <= spread).all())
        state = self._layout.state
        return self._test(state(a.x), state(b.x), self.width(spread) + slack)

    def shifts(self, place: Place) -> int:
        """How many distinct positions `same` takes for this one, if the symmetry is countable."""
        if not isinstance(self._matcher, Translations):
            return 1
        return self._matcher.count(self._layout.unflatten(place.x), 2 * self.width(place.spread))


def _by_steps(group: Group, layout: Layout) -> Group:
    """Shifts of a lattice as plain maps, since their quick test by FFT knows of no period."""
    if not (isinstance(group, Translations) and group.lattice):
        return group
    axes = resolved(group.axes, len(layout.shapes[0]))
    return Symmetry([functools.partial(np.roll, shift=1, axis=axis) for axis in axes])


def _composed(matchers: list[Group]) -> tuple[Group | None, Callable | None]:
    """The group whose invariants hold for all of them, and their joint test."""
    others = [group for group in matchers if not isinstance(group, Phase)]
    if not matchers:
        return None, None
    if not others or len(matchers) == 1:
        return matchers[0], matchers[0].same
    if len(others) == 1 and isinstance(others[0], GridMotion):
        return others[0], functools.partial(others[0].same, phased=True)
    raise ValueError(
        f"symmetry has several tests of the same point, {' and '.join(map(str, matchers))}, which "
        "cannot be composed. Merge them into one, such as Translations(axes=(0, 1)). Any maps may "
        "be added, and Phase to Translations or Rotations."
    )
