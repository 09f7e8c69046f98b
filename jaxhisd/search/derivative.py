"""Derivatives of a stationary point, from F(x, args) = 0 and not from the steps that found it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxhisd.jacobians.rates import eigenvalue_rates, shift
from jaxhisd.linalg.tangents import contracted, gated, perturbed, undefined
from jaxhisd.linalg.vectors import orthonormalise, unit
from jaxhisd.measure.totals import held_change
from jaxhisd.search.status import Status
from jaxhisd.search.verdict import Verdict
from jaxhisd.systems.problem import Local, Problem
from jaxhisd.systems.settings import own_settings


@eqx.filter_custom_jvp
def attach(problem: Problem, start: Array, x: Array, verdict: Verdict) -> tuple[Array, ...]:
    """x, the energy and the eigenvalues, now as functions of the problem's numbers and the start.

    Where x is not stationary, their derivatives are NaN. So are those of the fourth result, a
    zero, which keeps a second derivative of an eigenvalue from coming out wrong.
    """
    return x, verdict.energy, verdict.eigenvalues, jnp.zeros((), x.dtype)


@attach.def_jvp
@own_settings()
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    problem, start, _, verdict = primals
    results = x, _, values, zero = attach(*primals)
    if problem.system.on_host and jax.tree.leaves(tangents[0]):
        raise TypeError("A BlackBox has no derivative in args; write the energy in JAX.")
    numbers, changes, bound = perturbed(problem, tangents[0])
    given = changes, jnp.zeros_like(start) if tangents[1] is None else tangents[1]
    stationary = (verdict.status == Status.SUCCESS) | (verdict.status == Status.SPECTRUM)
    changes, moved = gated(stationary, given)

    def local(at: PyTree) -> Local:
        return Local(bound(at[0]), at[1])

    # The start matters only through the totals that it sets.
    dx = held_change(bound, numbers, changes, x, start, moved)
    push = jax.jvp(lambda numbers, x: bound(numbers).force(x), (numbers, x), (changes, dx))[1]
    at, modes = (numbers, x), problem.from_user(verdict.directions)
    here, rank = local(at), jnp.arange(len(modes)) - verdict.index
    null = (rank >= 0) & (rank < verdict.nullity) & here.operator.symmetric
    singular = not here.operator.symmetric and verdict.nullity > 0
    dx += shift(here, here.project(push), orthonormalise(unit(modes) * null[:, None], 0), singular)

    denergy = jnp.zeros_like(zero)
    if problem.system.has_energy and not problem.system.on_host:
        slopes = jax.jacrev(lambda at: bound(at[0]).energy(at[1])[None])(at)
        denergy = contracted(slopes, (changes, dx))[0].astype(x.dtype)
    dvalues = (1 + zero) * eigenvalue_rates(local, at, (changes, dx), values, modes)
    rates = [t + undefined(~stationary, given, t) for t in (dx, denergy, dvalues)]
    return results, (*rates, undefined(True, given, zero))
