"""Bringing one state near another under all of a system's symmetries."""

import numpy as np
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.landscape.identity.catalogue import Catalogue
from jaxhisd.parallel.launch import execute
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.symmetries.group import Freedom, Move, Symmetry
from jaxhisd.problem.symmetries.phase import Phase
from jaxhisd.problem.system import flat_like

Pose = tuple[Move, ...]  # transformations, in their order

TIE = 0.01  # of the length
_SLIDES = 12  # Gauss-Newton steps along the continuous motions
_SETTLED = 0.01  # of the misfit: a shorter slide changes next to nothing
_PARTS = 0.8, 0.2  # of a step, since a curved orbit makes it overshoot
_SLIDE_ERROR = 1e-4


def _generators(problem: Problem, x: Array) -> Array:
    return xp.stack(problem.generators(x))


class Aligner:
    """All states are flat, and in the measured units.

    Attributes:
        limit: No motion beyond this freedom is used, whatever is asked for.
    """

    def __init__(self, problem: Problem, catalogue: Catalogue):
        self._problem, self._catalogue, self._maps = problem, catalogue, catalogue.all_maps()
        self._widest = float(problem.to_user(np.ones(problem.layout.size)).max())
        # The best phase depends on every other motion.
        self._groups = sorted(problem.system.symmetry, key=lambda group: isinstance(group, Phase))
        self._own = any(isinstance(group, Symmetry) and group.zero_modes for group in self._groups)
        self.slides = self._own or any(group.approximate for group in self._groups)
        self.limit = Freedom.ANY

    def gap(self, x: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The shortest x - target."""
        problem = self._problem
        gap = problem.system.space.gap(problem.layout, *map(problem.to_user, (x, target)))
        return problem.from_user(gap).astype(x.dtype)

    def distance(self, x: np.ndarray, target: np.ndarray) -> float:
        return float(np.linalg.norm(self.gap(x, target)))

    def features(self, x: np.ndarray, freedom: Freedom) -> np.ndarray:
        """Numbers that the motions preserve. Two states are at least as far apart as these."""
        rigid = freedom == Freedom.RIGID
        features = self._catalogue.rigid_features if rigid else self._catalogue.features
        return features(self._problem.to_user(x)) / self._widest

    def moved(self, pose: Pose, x: np.ndarray) -> np.ndarray:
        if not pose:
            return x
        problem, flat = self._problem, self._problem.to_user(x)
        for move in pose:
            flat = np.asarray(flat_like(problem.layout, move(problem.layout.state(flat)), "A map"))
        return problem.from_user(flat).astype(x.dtype)

    def pose(self, x: np.ndarray, target: np.ndarray, freedom: Freedom) -> Pose:
        """The exact transformations that bring x nearest to the target."""
        freedom = min(freedom, self.limit)
        maps = self._maps if freedom == Freedom.ANY else [()]
        found = [self.best_after(pose, x, target, freedom) for pose in maps]
        # A symmetric state is as near in several poses, and the given one is then what was meant.
        near = min(distance for distance, _ in found) + TIE * float(self._problem.scales.length)
        return next(pose for distance, pose in found if not distance > near)

    def best_after(
        self, first: Pose, x: np.ndarray, target: np.ndarray, freedom: Freedom
    ) -> tuple[float, Pose]:
        """The least distance that the groups' own moves reach after `first`, and the pose."""
        images, aim = [(first, self.moved(first, x))], self._state(target)
        for group in self._groups:
            images = images + [
                ((*pose, move), self.moved((move,), image))
                for pose, image in images
                for move in group.moves(self._state(image), aim, freedom)
            ]
        distances = [self.distance(image, target) for _, image in images]
        return min(distances), images[int(np.argmin(distances))][0]

    def nearest(self, x: np.ndarray, target: np.ndarray, freedom: Freedom) -> np.ndarray:
        """The image itself, moved on along those motions that are known only as directions."""
        image = target + self.gap(self.moved(self.pose(x, target, freedom), x), target)
        if not self.slides:
            return image
        ends = [self._slid(image, target)]
        misfit = self.distance(ends[0], target)
        if self._own and misfit > TIE * self._problem.scales.length:
            # Half a turn away the misfit has no slope, and no coarse motion has come first.
            sizes = np.linalg.norm(self._motions(ends[0]), axis=1)
            kicks = np.diag(misfit / np.maximum(sizes, misfit))[sizes > 0]
            ends = ends + [self._slid(self._along(kick, ends[0]), target) for kick in kicks]
        return min(ends, key=lambda end: self.distance(end, target))

    def _state(self, x: np.ndarray) -> object:
        return self._problem.layout.state(self._problem.to_user(x))

    def _motions(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(execute(_generators, self._problem, x))

    def _along(self, amounts: np.ndarray, x: np.ndarray) -> np.ndarray:
        from scipy.integrate import solve_ivp

        def velocity(_: float, y: np.ndarray) -> np.ndarray:
            return amounts @ self._motions(y.astype(x.dtype))

        error = _SLIDE_ERROR * float(self._problem.scales.length) / len(x) ** 0.5
        flow = solve_ivp(velocity, (0, 1), x, atol=error, rtol=_SLIDE_ERROR**2)
        return flow.y[:, -1].astype(x.dtype)

    def _slid(self, x: np.ndarray, target: np.ndarray) -> np.ndarray:
        for _ in range(_SLIDES):
            rows, misfit = self._motions(x), self.distance(x, target)
            # A motion that barely changes x would have to go on for very long.
            rows = rows * (np.linalg.norm(rows, axis=1, keepdims=True) > _SLIDE_ERROR * misfit)
            amounts = np.linalg.lstsq(rows.T, self.gap(target, x), _SLIDE_ERROR**0.5)[0]
            if np.linalg.norm(amounts @ rows) <= _SETTLED * misfit:
                break
            ends = (self._along(part * amounts, x) for part in _PARTS)
            end = next((y for y in ends if self.distance(y, target) < misfit), None)
            if end is None:
                break
            x = end
        return x

    def unwrapped(self, path: np.ndarray) -> np.ndarray:
        """Without jumps by a period."""
        jumps = np.diff(path, axis=0) - self.gap(path[1:], path[:-1])
        periods = np.where(np.abs(jumps) > np.abs(np.diff(path, axis=0)) / 2, jumps, 0)
        return np.vstack([path[:1], path[1:] - np.cumsum(periods, axis=0)])
