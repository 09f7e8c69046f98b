"""Derivatives of a stationary point, from F(x, args) = 0 and not from the steps that found it."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxhisd.autodiff.rates import eigenvalue_rates, energy_rate, onto_space, shift
from jaxhisd.linalg.tangents import gated, perturbed, undefined
from jaxhisd.measure.invariants import held_change
from jaxhisd.parallel.launch import launch
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.problem import Problem
from jaxhisd.search.status import Status
from jaxhisd.search.verdict import Verdict


def attach(problem: Problem, x0: Array, x: Array, verdict: Verdict, follows: bool) -> tuple:
    """x and its verdict, as functions of the problem and x0. x `follows` the zero, or else x0."""
    inputs = problem.for_derivatives(), problem.from_user(x0), x, verdict, follows
    x, energy, values, _ = launch(_results, *inputs)
    return x, verdict._replace(energy=energy, eigenvalues=values)


@eqx.filter_custom_jvp
def _results(problem: Problem, start: Array, x: Array, verdict: Verdict, follows: bool) -> tuple:
    """The zero has a NaN derivative, which marks any second derivative of an eigenvalue."""
    return x, verdict.energy, verdict.eigenvalues, jnp.zeros((), x.dtype)


@_results.def_jvp
@own_settings()
def _results_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    problem, start, _, verdict, follows = primals
    results = x, _, values, zero = _results(*primals)
    numbers, changes, bound = perturbed(problem, tangents[0])
    given = changes, jnp.zeros_like(start) if tangents[1] is None else tangents[1]
    stationary = (verdict.status == Status.SUCCESS) | (verdict.status == Status.SPECTRUM)
    known = stationary if follows else verdict.index >= 0
    (changes, dx), modes = gated(known, given), problem.from_user(verdict.directions)
    if follows:  # the start then matters only through the invariants that it sets
        dx = held_change(bound, numbers, changes, x, start, dx)
        dx = shift(bound, (numbers, x), (changes, dx), modes, verdict.index, verdict.nullity)
    else:
        dx = onto_space(bound, (numbers, start), (changes, dx))
    motion = bound, (numbers, x), (changes, dx)
    rates = dx, energy_rate(*motion), (1 + zero) * eigenvalue_rates(*motion, values, modes)
    unknown = ~known, ~known, ~known | jnp.isnan(values)
    marked = [t + undefined(where, given, t) for t, where in zip(rates, unknown, strict=True)]
    return results, (*marked, undefined(True, given, zero))
