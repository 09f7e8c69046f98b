"""The index of a given point."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhisd.dynamics.modes import prefers_dense
from jaxhisd.search.results import Spectrum
from jaxhisd.search.verdict import Verdict, judge
from jaxhisd.systems.binding import audit, bind
from jaxhisd.systems.layout import in_transformation, is_traced
from jaxhisd.systems.problem import Problem, run

_MOST_BYTES = 2**28  # for one block of modes
_judge = eqx.filter_jit(judge)


def classify(system: Any, x: PyTree, *, args: PyTree = None) -> Spectrum:
    """Measure the index, nullity and leading spectrum at x. Works under `jit` and `vmap`.

    A large system is examined with products alone. Under `jit` it then resolves up to 22 unstable
    and zero modes; otherwise as many as there are.

    >>> int(hs.classify(hs.models.eckhardt(), [0.0, 0.0]).index)
    2
    """
    problem, flat = bind(system, x, args, "x")
    audit(problem, flat, "x")
    problem, flat = without_gradient((problem, flat))
    traced = in_transformation() or is_traced((problem, flat))
    block = None if prefers_dense(problem) else 24 if traced else 8
    verdict = run(_classify, problem, block, flat)
    if not is_traced(verdict):
        verdict = enlarged(problem, verdict, flat, flat, np.zeros((), flat.dtype), True)
    eigenvalues, directions = reported(problem, verdict.values, verdict.basis)
    return Spectrum(
        index=verdict.index,
        nullity=verdict.nullity,
        eigenvalues=eigenvalues,
        directions=directions,
        energy=verdict.energy,
        residual=verdict.residual,
        converged=verdict.converged,
    )


@eqx.filter_jit
def _classify(problem: Problem, block: int | None, x: Array) -> Verdict:
    x, zero = problem.retract(x), jnp.zeros((), x.dtype)
    return judge(problem, block, x, x, zero, jnp.int32(0), zero, None, lenient=True)


def without_gradient(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def enlarged(
    problem: Problem, verdict: Verdict, x: Any, origin: Any, tol: Any, lenient: bool = False
) -> Verdict:
    """Judge x again with ever more modes, until they reach the first stable one."""
    block: int | None = len(verdict.values)
    length = np.linalg.norm(np.asarray(origin))
    while verdict.too_few and block is not None and 2 * block * x.nbytes <= _MOST_BYTES:
        block = None if len(x) <= min(100 * block, 4096) else 2 * block
        guess = None if block is None else verdict.basis
        verdict = run(_judge, problem, block, x, origin, length, np.int32(0), tol, guess, lenient)
    return verdict


def reported(problem: Problem, values: Any, basis: Any) -> tuple[Any, PyTree]:
    """Eigenvalues in the user's convention and directions in the user's shape, less padding."""
    count = problem.dimension
    if not is_traced(values):
        known = ~np.isnan(np.asarray(values)).reshape(-1, values.shape[-1])
        count = int(known.any(axis=0).sum())
    values, basis = values[..., :count], basis[..., :count, :]
    return values if problem.system.is_gradient else -values, problem.layout.unflatten(basis)
