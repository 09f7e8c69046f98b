"""Naming the cause of a continuum of stationary points: a symmetry, or a conserved quantity."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.linalg.operator import products
from jaxhisd.measure.audit import misfit_of_motions
from jaxhisd.parallel.launch import execute
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.symmetries.grids import Translations
from jaxhisd.problem.symmetries.group import Group, Symmetry
from jaxhisd.problem.symmetries.particles import Particles
from jaxhisd.problem.symmetries.phase import Phase
from jaxhisd.problem.symmetries.rotations import FEWEST_CELLS, Rotations

_CUSTOM = "hs.Symmetry(zero_modes=...)"
_FEW = 12  # unknowns, up to which every coordinate and every pair of them is tried
_GRID = 8  # cells along each axis, at least
_MATCH = 0.02  # of a motion may lie outside the zero modes
_MISFIT = 1e-3  # of the force's scale: a motion that changes it more is no symmetry
CONSERVED = (
    "The equilibria come in continuous families, as when the field conserves a nonlinear quantity "
    "c(x). A search does not keep c, so it may end at another value than the flow would. Hold it "
    "with space=hs.LevelSet(lambda x: c(x) - c(x0))."
)


class Suspect(NamedTuple):
    name: str
    declaration: str
    group: Group

    def joins(self, declared: Sequence[Group]) -> bool:
        """Whether it could be added to these symmetries."""
        return all(isinstance(group, Phase) for group in declared if group.matches)


def grid_suspects(problem: Problem) -> Iterator[Suspect]:
    """The continuous motions of a grid that the shape of x allows."""
    layout = problem.layout
    shape = layout.shapes[0] if layout.is_array else ()
    components = shape[-1] if len(shape) > 1 and shape[-1] < _GRID else 0
    cells = shape[:-1] if components else shape
    if not cells or min(cells) < _GRID:
        return
    shifts = Translations(range(len(cells)) if components else None)
    yield Suspect("translation on a periodic grid", f"hs.{shifts}", shifts)
    if len(cells) < 2 or cells[0] != cells[1] or cells[0] < FEWEST_CELLS:
        return
    spins: list[np.ndarray | None] = [None]
    if components > 1:
        vector = np.zeros((components, components))
        vector[1, 0], vector[0, 1] = 1, -1
        spins += [vector, vector.T, 2 * vector, 2 * vector.T]  # or a director, by twice the angle
    # The origin is in the middle of the array, or on the cell at which an FFT's grid has it.
    for spin, centre in itertools.product(spins, [None, cells[0] // 2][: 2 - cells[0] % 2]):
        turns = Rotations(spin=spin, centre=centre)
        yield Suspect("rotation of the grid", f"hs.{turns}", turns)


def _suspects(problem: Problem) -> Iterator[Suspect]:
    layout = problem.layout
    shape = layout.shapes[0] if layout.is_array else ()

    def motion(matrix: np.ndarray | float, shift: np.ndarray | float) -> Group:
        return Symmetry(
            zero_modes=lambda x: [layout.unflatten(jnp.dot(matrix, layout.flatten(x)) + shift)]
        )

    if len(shape) == 2 and shape[1] in (2, 3) and not layout.is_complex:
        for moves, name in (True, "translation and rotation"), (False, "rotation"):
            yield Suspect(f"{name} of particles", f"hs.{Particles(moves)}", Particles(moves))
    if layout.is_complex:
        yield Suspect("a change of phase", "hs.Phase()", Phase())
    yield from grid_suspects(problem)
    ones = "hs.Symmetry(zero_modes=lambda x: [jnp.ones_like(x)])"
    yield Suspect("a common shift of all coordinates", ones, motion(0.0, 1.0))
    axes = np.eye(layout.size if layout.size <= _FEW else 0)
    for i, axis in enumerate(axes):
        yield Suspect(f"a shift of coordinate {i}", _CUSTOM, motion(0.0, axis))
    for i, j in itertools.combinations(range(len(axes)), 2):
        turn = np.outer(axes[j], axes[i]) - np.outer(axes[i], axes[j])
        yield Suspect(
            f"rotation in the plane of coordinates {i} and {j}", _CUSTOM, motion(turn, 0.0)
        )


def _explains(problem: Problem, group: Group, x: np.ndarray, null: np.ndarray) -> bool:
    state = problem.layout.unflatten(jnp.asarray(problem.to_user(x)))
    rows = np.array([problem.layout.flatten(motion) for motion in group.generators(state)])
    rows, length = np.asarray(problem.from_user(rows)), float(problem.scales.length)
    size, outside = np.linalg.norm(rows), np.linalg.norm(rows - rows @ null.T @ null)
    if not outside < _MATCH * size:
        return False
    if not isinstance(group, Symmetry):
        return bool(size > _MISFIT * length)
    # A line of equilibria is along some simple motion, whether or not that is a symmetry.
    aside = np.random.default_rng(0).uniform(0.3, 1, len(x)) / len(x) ** 0.5

    def misfit(size: float) -> float:
        wide = problem.with_scales(length=np.asarray(size, x.dtype))
        return misfit_of_motions(wide, (group,), (x + size * aside).astype(x.dtype))

    far = max(length, float(np.linalg.norm(x)))  # where the system may be undefined
    return misfit(length) < _MISFIT and not misfit(far) >= _MISFIT


def _images(problem: Problem, x: Array, rows: Array) -> Array:
    return products(Local(problem, x).curvature, rows)


def null_directions(problem: Problem, x: np.ndarray, rows: np.ndarray, index: int) -> np.ndarray:
    """Where a family through x would lead, given orthonormal unstable and then zero modes."""
    if problem.system.is_gradient:
        return rows[index:]
    # A field's modes are Schur vectors, so its null vectors are mixtures of them.
    images = np.nan_to_num(execute(_images, problem, x, rows))
    return np.linalg.svd(images, full_matrices=False)[0].T[index:][::-1] @ rows


def cause_of(problem: Problem, x: np.ndarray, null: np.ndarray) -> Suspect | None:
    """The undeclared symmetry of a family through x, whose zero modes are the rows of `null`."""
    return next((s for s in _suspects(problem) if _explains(problem, s.group, x, null)), None)


def describe(problem: Problem, suspect: Suspect | None) -> str:
    """The warning for a family with this cause."""
    if suspect is None and not problem.system.is_gradient:
        return CONSERVED
    name, declaration = ("none of the usual kinds", _CUSTOM) if suspect is None else suspect[:2]
    return (
        f"The stationary points come in continuous families, so the system has an undeclared "
        f"symmetry: {name}. Declare it with symmetry={declaration}."
    )
