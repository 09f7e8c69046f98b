"""Newton's method on a plane that cuts a branch.

A place is y = (x, q), where q = weight · p. With A = -J, a step is dx = A⁻¹F + A⁻¹(∂F/∂q) dq, and
the plane decides dq. That is Keller's pseudo-arclength, with the border eliminated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.autodiff.rates import response
from jaxhisd.continuation.parameter import Parameter
from jaxhisd.landscape.running.newton import converge, factored_solver
from jaxhisd.linalg.vectors import central_difference, dot, norm
from jaxhisd.problem.evaluation.products import DiffMode
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem

_STRICT = 0.01  # of the usual tolerance: one more step costs less than a verdict that fails


class Plane(NamedTuple):
    through: Any
    normal: Any
    longest: Any  # of a step
    most_steps: Any


class Corrected(NamedTuple):
    y: Any
    slope: Any  # dx/dq
    distance: Any  # the length of the last step; NaN if there was none
    defined: Any  # whether the system was, wherever a step began


class Varying(NamedTuple):
    """The parameters that change. Their weighted values q follow x in y."""

    parameters: tuple[Parameter, ...]
    weights: Any  # powers of two, so that a value of p is met exactly
    size: Any  # of the diagram, in x and in q

    @classmethod
    def of(cls, parameters: tuple, spans: Any, size: float, dtype: np.dtype) -> "Varying":
        weights = 2.0 ** np.round(np.log2(size / np.asarray(spans)))
        return cls(parameters, weights.astype(dtype), np.asarray(size, dtype))

    def bound(self, problem: Problem, q: Array) -> Problem:
        for parameter, p in zip(self.parameters, q / self.weights, strict=True):
            problem = parameter.at(problem, p)
        return problem

    def at(self, problem: Problem, y: Array) -> Local:
        size = problem.layout.size
        return Local(self.bound(problem, y[size:]), y[:size])


def parameter_derivatives(problem: Problem, varying: Varying, y: Array) -> Array:
    """∂F/∂q, with a row for each parameter."""
    x, q = jnp.split(y, [problem.layout.size])

    def force(q: Array) -> Array:
        return varying.bound(problem, q).force(x)

    axes = jnp.eye(len(q), dtype=q.dtype)
    if problem.system.mode is DiffMode.FORWARD:
        return jnp.stack([jax.jvp(force, (q,), (axis,))[1] for axis in axes])
    step = problem.scales.relative_noise ** (1 / 3) * varying.size
    return jnp.stack([central_difference(force, q, axis, step) for axis in axes])


def _responses(here: Local, forces: Array) -> Array:
    if here.problem.scales.pattern is not None:
        solve = factored_solver(here)
        return jnp.stack([here.project(solve(force)[0]) for force in forces])
    return jax.lax.map(lambda force: response(here, force, 0 * forces[:1]), forces)


def correct(problem: Problem, varying: Varying, plane: Plane) -> Corrected:
    def onto_space(y: Array) -> Array:
        return jnp.append(problem.retract(y[:-1]), y[-1])

    def step(y: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        here = varying.at(problem, y)
        push = here.project(parameter_derivatives(problem, varying, y)[0])
        dx, slope = _responses(here, jnp.stack([here.force, push]))
        move, along = jnp.append(dx, 0), jnp.append(slope, 1)
        move -= along * dot(plane.normal, y + move - plane.through) / dot(plane.normal, along)
        distance = norm(move)
        moved = onto_space(y + move * jnp.minimum(1, plane.longest / distance))
        return moved, distance, (slope, here.finite)

    start = onto_space(plane.through)
    length = _STRICT * jnp.minimum(problem.scales.length, varying.size)
    last, _ = converge(step, start, (start[:-1], jnp.array(True)), length, plane.most_steps)
    return Corrected(last.x, last.found[0], last.distance, last.found[1])


def curvature(problem: Problem, varying: Varying, y: Array, v: Array) -> Array:
    here = varying.at(problem, y)
    return here.curvature(here.project(v))
