"""The Jacobian as a matrix, with all its modes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhisd.jacobians.protocol import Jacobian, Newton
from jaxhisd.linalg.eigen import Modes, decompose_graded
from jaxhisd.linalg.operator import products
from jaxhisd.linalg.pencil import Ruler
from jaxhisd.linalg.vectors import dot, eps
from jaxhisd.systems.problem import Local, Problem

_DOUBT = 4  # times the gap between two ways to an eigenvalue: how wrong it may be


class _Memory(NamedTuple):
    matrix: Array
    reach: Array  # |basis| |matrix|
    infinite: Array  # the coordinates whose curvature is


class Dense(Jacobian):
    """N products and one decomposition at each point."""

    @property
    def tracked(self) -> int:
        return 0

    def blank(self, problem: Problem, x: Array, guess: Array) -> Modes:
        square = jnp.zeros((len(x), len(x)), x.dtype)
        return Modes.blank(
            square, problem.system.is_gradient, _Memory(square, square, jnp.zeros(len(x), bool))
        )

    def lowest_modes(
        self, here: Local, last: Modes, index: Array, exact: bool
    ) -> tuple[Modes, Array]:
        matrix = -products(here.jvp, jnp.eye(len(here.x), dtype=here.x.dtype)).T
        return self._of_matrix(here, last, matrix, exact), jnp.int32(len(matrix))

    def _of_matrix(self, here: Local, last: Modes, matrix: Array, exact: bool) -> Modes:
        symmetric, excluded = here.problem.system.is_gradient, None
        identity, infinite = jnp.eye(len(here.x), dtype=here.x.dtype), last.memory.infinite
        if exact:
            infinite = jnp.isinf(jnp.diagonal(matrix))
            matrix = _finite(matrix, infinite)
        terms = jnp.abs(matrix)
        if here.restricted:
            projector = jax.vmap(here.project)(identity)
            matrix, excluded = dot(dot(projector, matrix), projector), identity - projector
        values, basis = self._decomposed(matrix, symmetric, excluded, exact)
        count = jnp.asarray(here.freedom, jnp.int32)
        reach = dot(jnp.abs(basis), terms)
        scale = jnp.max(jnp.where(jnp.arange(len(values)) < count, jnp.abs(values), 0))
        triangle = jnp.diag(values) if symmetric else dot(dot(basis, matrix), basis.T)
        errors = last.errors
        if exact and not symmetric:
            # Below the rounding of the largest, an eigenvalue counts if its own mode confirms it.
            mismatch = jnp.abs(values - jnp.diagonal(triangle)) * (values.imag == 0)
            errors = _DOUBT * jnp.minimum(mismatch, _DOUBT * eps(scale) * scale)
        return Modes(
            values=values,
            basis=basis,
            matrix=triangle,
            count=count,
            scale=scale,
            gross=jnp.maximum(jnp.sum(reach * jnp.abs(basis), axis=1), jnp.abs(values)),
            errors=errors,
            converged=jnp.array(True),
            memory=_Memory(matrix, reach, infinite),
        )

    def _decomposed(
        self, matrix: Array, symmetric: bool, excluded: Array | None, exact: bool
    ) -> tuple[Array, Array]:
        return decompose_graded(matrix, symmetric, excluded, exact)

    def times(self, here: Local, modes: Modes, v: Array) -> tuple[Array, int]:
        return dot(modes.memory.matrix, v), 0

    def outside(self, modes: Modes, v: Array) -> Array:
        return jnp.zeros_like(v)

    def solve(
        self, here: Local, modes: Modes, b: Array, within: Callable[[Array], Array], radius: Array
    ) -> Newton:
        return Newton(within(b), jnp.zeros_like(b), jnp.int32(0))

    def rounding(self, modes: Modes, errors: Array) -> Array:
        return dot(modes.memory.reach, errors)

    def wider(self, size: int) -> None:
        return None

    def in_user_units(self, here: Local, modes: Modes) -> tuple[Array, Array]:
        values, rows = super().in_user_units(here, modes)
        infinite = jnp.sum(jnp.where(modes.memory.infinite, rows, 0) ** 2, axis=1) > 0.5
        endless = jnp.copysign(jnp.inf, values.real).astype(values.dtype)
        return jnp.where(infinite, endless, values), rows

    def _in_metric(self, here: Local, modes: Modes, ruler: Ruler) -> tuple[Array, Array]:
        values, rows = ruler.eigenpairs(modes.values, modes.basis, modes.valid)
        return values, here.problem.to_user(rows / ruler.weights)


def _finite(matrix: Array, stiff: Array) -> Array:
    """Make an infinite curvature merely huge. Its coordinate cannot move, so it couples to none."""
    diagonal = jnp.diagonal(matrix)
    matrix = jnp.where(stiff[:, None] | stiff, 0, matrix)
    largest = jnp.where(matrix.any(), jnp.max(jnp.abs(matrix)), 1)
    huge = jnp.sign(diagonal) * largest / eps(matrix) ** 2
    return matrix + jnp.diag(jnp.where(stiff, huge, 0))
