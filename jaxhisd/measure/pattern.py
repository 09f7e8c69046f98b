"""Whether the Jacobian is sparse, and worth factoring."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.linalg.backend import mapped, on_cpu
from jaxhisd.linalg.factor import can_factor
from jaxhisd.linalg.sparsity import find_pattern
from jaxhisd.parallel.launch import Effort, prepare
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.stencil import Stencil

# Of the start's size. An entry may vanish by symmetry at the start, or in one branch of a `where`.
_DISTANCES = 1e-3, 0.1, 1.0
_MOST_UNKNOWNS = 2**18
_WIDEST_CUT = 600  # unknowns; a factor's time grows as the cube of this, and here takes a second


def with_pattern(problem: Problem, x0: np.ndarray, widest: int = _WIDEST_CUT) -> Problem:
    """The problem, knowing its Jacobian's pattern if a sparse factor suits it."""
    system = problem.system
    needless = problem.scales.pattern is not None or system.preconditioner is not None
    if needless or problem.is_small or problem.scales.cost:
        return problem
    if not on_cpu() or len(x0) > _MOST_UNKNOWNS or system.is_gradient and not can_factor():
        return problem
    plain, points = problem.probing(), _points_around(x0)
    with jax.core.eval_context():
        job = prepare(_products, plain, points, points[0], effort=Effort.LEAST)
        weights = np.random.default_rng(0).uniform(1, 2, len(x0)).astype(x0.dtype)

        def products(v: np.ndarray) -> np.ndarray:
            return np.asarray(job._replace(arrays=(*job.arrays[:-1], v)).run())

        defined = np.isfinite(products(weights)).all(axis=1)
        if not defined.any():
            return problem

        def reached(mask: np.ndarray) -> np.ndarray:
            return products(mask * weights)[defined].any(axis=0)

        pattern = find_pattern(reached, len(x0), system.is_gradient)
    if pattern is None or pattern.bandwidth > widest:
        return problem
    return problem.with_scales(pattern=pattern)


def _points_around(x0: np.ndarray) -> np.ndarray:
    size = np.abs(x0) + (np.abs(x0).mean() or 1)
    noise = np.random.default_rng(1).uniform(-1, 1, (len(_DISTANCES), len(x0)))
    return (x0 + np.array(_DISTANCES)[:, None] * size * noise).astype(x0.dtype)


def _products(problem: Problem, points: Array, v: Array) -> Array:
    def at(x: Array) -> Array:
        stencil = Stencil(Local(problem, problem.retract(x)))
        return jnp.abs(stencil.curvature(v[None])[0]) + jnp.abs(stencil.mass(v))

    return mapped(at, points)
