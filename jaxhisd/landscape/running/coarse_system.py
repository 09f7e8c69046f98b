"""An energy on a coarser grid.

E(P y), with the interpolation P, is one for any energy (Galerkin's method). A function that takes
its grid from the shape of x is quicker still when it is simply given y, so that is tried first.
"""

import contextlib
import functools
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhisd.arrays import xp
from jaxhisd.linalg.vectors import dot, norm
from jaxhisd.parallel.launch import run_eagerly
from jaxhisd.problem.binding import bind
from jaxhisd.problem.evaluation.settings import call
from jaxhisd.problem.grid import Grid
from jaxhisd.problem.interpolation import Interpolation
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.spaces.flat import Space
from jaxhisd.problem.spaces.level_set import LevelSet
from jaxhisd.problem.spaces.spheres import Spheres
from jaxhisd.problem.symmetries.grids import Translations
from jaxhisd.problem.symmetries.group import Group, Symmetry
from jaxhisd.problem.symmetries.mirrors import Mirror, Turn
from jaxhisd.problem.symmetries.phase import Phase
from jaxhisd.problem.symmetries.rotations import Rotations
from jaxhisd.problem.system import Energy

_FEWEST_UNKNOWNS = 3000  # below which a step's time hardly depends on the size
_SIDES = 16, 24, 32, 48, 64, 96, 128, 192, 256  # the longest side of a coarse grid
_SHORTEST_SIDE = 12
_LEAST_GAIN = 4  # times fewer unknowns, to repay the compiling for a second grid
_BUMPS = 0.08, 0.14  # of each side: the widths of the two displacements that compare energies
_AGREEMENT = 0.25


class CoarseSystems:
    """`system` and `args` are as the user gave them, and `problem` is what they were bound to."""

    def __init__(self, system: Energy, args: PyTree, problem: Problem, grid: Grid, x: Array):
        self._system, self._args, self._problem, self.grid = system, args, problem, grid
        self.interpolations = self._interpolations(x)  # from the coarsest grid on

    @classmethod
    def of(cls, system: Any, args: PyTree, problem: Problem, x: Array) -> "CoarseSystems | None":
        """None unless it is a large energy on a grid, with a space and symmetries that scale."""
        grid, layout, space = Grid.of(problem.layout), problem.layout, problem.system.space
        if not isinstance(system, Energy) or grid is None or layout.fixed is not None:
            return None
        found_aid = problem.scales.pattern is not None or problem.scales.symbol is not None
        if not found_aid or len(grid.sizes) < 2 or layout.size < _FEWEST_UNKNOWNS:
            return None
        few_constraints = isinstance(space, LevelSet) and run_eagerly(_are_few, problem, x)
        if not (type(space) is Space or isinstance(space, Spheres) or few_constraints):
            return None
        if not all(_scales(group) or _is_finite(group) for group in system.symmetry):
            return None
        systems = cls(system, args, problem, grid, x)
        return systems if systems.interpolations else None

    def _interpolations(self, x: Array) -> list[Interpolation]:
        fine, space = np.array(self.grid.sizes), self._problem.system.space
        periodic = run_eagerly(_periodic_axes, self._problem, x)
        isometric = isinstance(space, Spheres) and space.axes is None
        grids = [
            np.maximum(2 * np.round(fine * side / fine.max() / 2), np.minimum(fine, _SHORTEST_SIDE))
            for side in _SIDES
        ]
        return [
            Interpolation(self.grid.sizes, sizes.astype(int).tolist(), periodic, isometric)
            for sizes in grids
            if _LEAST_GAIN * sizes.prod() <= fine.prod()
        ]

    def bound(self, between: Interpolation, x: np.ndarray, size: float) -> tuple[Problem, Any]:
        """The coarse problem, and x on its grid. `size` is the length over which E bends there.

        x and `size` are in the user's units.
        """
        layout = self._problem.layout
        state = between.restrict(layout.unflatten(x))
        galerkin, y = bind(self._galerkin(between), state, None)
        with contextlib.suppress(Exception):  # most functions are written for one shape
            direct, _ = bind(self._rediscretised(between), state, self._args)
            right = run_eagerly(_slopes, galerkin, y, size * between.gain)
            found = run_eagerly(_slopes, direct, y, size * between.gain)
            if np.all(np.abs(found - right) <= _AGREEMENT * np.abs(right).max(axis=0)):
                return direct, y
        return galerkin, y

    def _galerkin(self, between: Interpolation) -> Energy:
        layout, fine = self._problem.layout, self._problem.system.space
        spins = isinstance(fine, Spheres) and fine.axes is not None

        def energy(y: PyTree) -> Array:
            x = between.prolong(y)
            if spins:  # interpolation shortens them
                x = layout.unflatten(fine.retract(layout, layout.flatten(x), None))
            return call(self._system.fn, x, self._args)

        space = self._space(between)
        if isinstance(fine, Spheres) and not spins:
            space = LevelSet(lambda y: norm(layout.flatten(between.prolong(y))) ** 2 - 1)
        return Energy(energy, space=space, symmetry=self._kept)

    def _rediscretised(self, between: Interpolation) -> Energy:
        return Energy(self._system.fn, space=self._space(between), symmetry=self._kept)

    def _space(self, between: Interpolation) -> Space:
        space = self._system.space
        if isinstance(space, LevelSet):
            return LevelSet(lambda y: space.c(between.prolong(y)))
        return space

    @functools.cached_property
    def _kept(self) -> list[Group]:
        """Without a finite symmetry, the copies of a point are merged only on the fine grid."""
        return [group for group in self._system.symmetry if _scales(group)]


def _scales(group: Group) -> bool:
    """Whether it means the same on any grid."""
    if isinstance(group, Mirror | Turn | Rotations):
        return group.centre is None
    return isinstance(group, Phase) or isinstance(group, Translations) and not group.lattice


def _is_finite(group: Group) -> bool:
    return isinstance(group, Mirror | Turn) or isinstance(group, Symmetry) and group.countable


def _are_few(problem: Problem, x: Array) -> Array:
    normals = problem.system.space.global_normals(problem.layout, problem.to_user(x))
    return xp.array(normals is not None)


def _periodic_axes(problem: Problem, x: Array) -> list[Array]:
    """Along such an axis, the first cell is coupled to the last as strongly as to the second."""
    grid, found = Grid.of(problem.layout), []
    assert grid is not None
    for axis in range(len(grid.sizes)):
        impulse = np.zeros((grid.components, *grid.sizes), x.dtype)
        cell = [0 if other == axis else size // 2 for other, size in enumerate(grid.sizes)]
        impulse.reshape(grid.components, -1)[:, np.ravel_multi_index(cell, grid.sizes)] = 1
        response = grid.fields(problem.user_curvature(x)(grid.flat(impulse)))
        second, last = (np.abs(response.take(i, axis + 1)).max() for i in (1, -1))
        found.append(xp.array(2 * last > second))
    return found


def _slopes(problem: Problem, y: Array, size: Array) -> Array:
    """The change in the force along bumps of two widths, by short and by long steps."""
    grid, y = Grid.of(problem.layout), problem.retract(y)
    assert grid is not None
    places = np.meshgrid(*((np.arange(n) + 0.5) / n - 0.5 for n in grid.sizes), indexing="ij")
    weights = np.random.default_rng(0).uniform(0.5, 1, grid.components)
    slopes = []
    for width in _BUMPS:
        gaussian = np.exp(-sum(place**2 for place in places) / (2 * width**2))
        bump = grid.flat(np.multiply.outer(weights, gaussian))
        bump = (bump / norm(bump)).astype(y.dtype)
        forces = [problem.unconstrained(y + part * size * bump)[0] for part in (0, 0.1, 2)]
        slopes.append([dot(bump, force - forces[0]) for force in forces[1:]])
    return xp.array(slopes)
