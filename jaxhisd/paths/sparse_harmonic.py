"""What a rate needs of a large point's spectrum, from the factor of its sparse Hessian."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature.sparse import SPARE_MODES, Sparse, seeds
from jaxhisd.curvature.split import Split
from jaxhisd.linalg.determinant import log_determinant
from jaxhisd.linalg.vectors import norm
from jaxhisd.measure.audit import audit
from jaxhisd.measure.pattern import with_pattern
from jaxhisd.measure.survey import measure_on_host
from jaxhisd.parallel.launch import execute
from jaxhisd.paths.harmonic import Harmonic, offsets
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.stencil import Stencil

_WIDEST_CUT = 2000  # unknowns; more than a search can afford, since a rate takes few factors
_MODES = 4


class _Expansion(NamedTuple):
    energy: Any
    distance: Any
    values: Any
    converged: Any
    hessian: Any  # this and the mass are compressed, and hold on the tangent space
    mass: Any
    across: Any  # the projector onto the normals of local constraints, likewise
    normals: Any  # of the other constraints
    zero_modes: Any
    gram: Any  # of the zero modes, in the mass


def with_wide_pattern(problem: Problem, x: np.ndarray) -> Problem:
    """A preconditioner stands in for the factor in a search, but gives no determinant."""
    system = problem.system
    if system.preconditioner is not None:
        system = eqx.tree_at(lambda s: s.preconditioner, system, None)
    return with_pattern(dataclasses.replace(problem, system=system), x, _WIDEST_CUT)


def _expansion(problem: Problem, x: Array) -> _Expansion:
    pattern, here = problem.scales.pattern, Local(problem, x)
    sparse, stencil = Sparse(_MODES + SPARE_MODES, pattern), Stencil(here)
    modes, _ = sparse.lowest_modes(here, sparse.blank(problem, x, x[None][:0]), xp.int32(0), True)
    split, rows = Split(here, sparse, modes), seeds(pattern, x)
    along = xp.vmap(lambda v: problem.tangent(x, v))(rows) if stencil.projects else rows
    zero_modes = 0 * x[None] if here.zero_modes is None else here.zero_modes
    return _Expansion(
        energy=problem.energy(x),
        distance=norm(split.parts / split.sizes) + split.rest / split.rest_size,
        values=sparse.in_user_units(here, modes)[0],
        converged=modes.converged,
        hessian=stencil.curvature(along),
        mass=xp.vmap(stencil.mass)(along),
        across=rows - along,
        normals=stencil.border(None),
        zero_modes=zero_modes,
        gram=xp.sum(zero_modes[:, None] * xp.vmap(problem.user_mass)(zero_modes), axis=2),
    )


def sparse_harmonic(problem: Problem, x: np.ndarray, name: str) -> Harmonic | None:
    """As `harmonic`. None without a pattern, or if the factor cannot be trusted."""
    if problem.scales.pattern is None:
        return None
    measured = measure_on_host(problem, x)
    audit(problem, x, name, measured)
    problem = problem.using(measured.scales)
    found = jax.device_get(execute(_expansion, problem, measured.x))
    moving = found.zero_modes.any(axis=1)
    null = found.zero_modes[moving].astype(float)
    if not found.converged:
        return None
    try:
        stiffness, unstable = _on_tangent_space(problem, found, found.hessian, null)
        inertia, _ = _on_tangent_space(problem, found, found.mass, null[:0])
    except np.linalg.LinAlgError:
        return None
    inertia = inertia - np.linalg.slogdet(found.gram[np.ix_(moving, moving)].astype(float))[1]
    place = float(found.energy), *offsets(problem, found.distance)
    return Harmonic(found.values, stiffness - inertia, unstable, *place, len(null))


def _on_tangent_space(
    problem: Problem, found: _Expansion, compressed: np.ndarray, null: np.ndarray
) -> tuple[float, int]:
    """Across a local constraint the matrix is given a known eigenvalue, which is divided out."""
    pattern, filler = problem.scales.pattern, float(np.abs(compressed).max())
    normals = found.normals[found.normals.any(axis=1)].astype(float)
    matrix = pattern.matrix(compressed + filler * found.across.astype(float))
    logarithm, negatives = log_determinant(pattern, matrix, normals, null)
    local = problem.layout.size - problem.dimension - len(normals)
    return logarithm - local * np.log(filler), negatives
