"""What makes a large system's linear algebra quick: a sparse factor, or else a Fourier symbol."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxhisd.measure.pattern import with_pattern
from jaxhisd.parallel.launch import run_eagerly
from jaxhisd.problem.grid import Grid
from jaxhisd.problem.layout import in_transformation, is_traced, without_gradient
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.symbol import Symbol


def with_structure(problem: Problem, x0: Any) -> Problem:
    """The problem, knowing whichever suits it. A traced call can have no factor."""
    if problem.is_small or problem.is_aided or problem.scales.cost:
        return problem
    traced = in_transformation() or is_traced((problem, x0))
    problem = problem if traced else with_pattern(problem, x0)
    if problem.is_aided or Grid.of(problem.layout) is None:
        return problem
    if traced:
        return problem.with_scales(symbol=_symbol(*without_gradient((problem, x0))))
    with jax.core.eval_context():
        symbol = run_eagerly(_symbol, problem, x0)
    if not symbol.helps:
        return problem
    return problem.with_scales(symbol=dataclasses.replace(symbol, helps=True))


def _symbol(problem: Problem, x0: Array) -> Symbol:
    grid, x = Grid.of(problem.layout), problem.retract(problem.from_user(x0))
    assert grid is not None
    return Symbol.measured(grid, problem.user_curvature(x), x0.dtype)
