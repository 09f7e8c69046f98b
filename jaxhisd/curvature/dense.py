"""The Jacobian as a matrix, with all its modes."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature.protocol import Jacobian, Newton
from jaxhisd.linalg.eigen import Modes, decompose_graded
from jaxhisd.linalg.pencil import InnerProduct
from jaxhisd.linalg.vectors import dot, eps
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem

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
        square = xp.zeros((len(x), len(x)), x.dtype)
        return Modes.blank(
            square, problem.system.is_gradient, _Memory(square, square, xp.zeros(len(x), bool))
        )

    def lowest_modes(
        self, here: Local, last: Modes, index: Array, exact: bool
    ) -> tuple[Modes, Array]:
        matrix = -here.jacobian()
        return self._of_matrix(here, last, matrix, exact), xp.int32(len(matrix))

    def _of_matrix(self, here: Local, last: Modes, matrix: Array, exact: bool) -> Modes:
        symmetric, excluded = here.problem.system.is_gradient, None
        identity, infinite = xp.eye(len(here.x), dtype=here.x.dtype), last.memory.infinite
        if exact:
            infinite = xp.isinf(xp.diagonal(matrix))
            matrix = _finite(matrix, infinite)
        terms = xp.abs(matrix)
        if here.restricted:
            projector = xp.vmap(here.project)(identity)
            matrix, excluded = dot(dot(projector, matrix), projector), identity - projector
        values, basis = self._decomposed(matrix, symmetric, excluded, exact)
        count = xp.asarray(here.freedom, xp.int32)
        reach = dot(xp.abs(basis), terms)
        scale = xp.max(xp.where(xp.arange(len(values)) < count, xp.abs(values), 0))
        triangle = xp.diag(values) if symmetric else dot(dot(basis, matrix), basis.T)
        errors = last.errors
        if exact and not symmetric:
            # Below the rounding of the largest, an eigenvalue counts if its own mode confirms it.
            mismatch = xp.abs(values - xp.diagonal(triangle)) * (values.imag == 0)
            errors = _DOUBT * xp.minimum(mismatch, _DOUBT * eps(scale) * scale)
        return Modes(
            values=values,
            basis=basis,
            matrix=triangle,
            count=count,
            scale=scale,
            term_size=xp.maximum(xp.sum(reach * xp.abs(basis), axis=1), xp.abs(values)),
            errors=errors,
            converged=xp.array(True),
            memory=_Memory(matrix, reach, infinite),
        )

    def _decomposed(
        self, matrix: Array, symmetric: bool, excluded: Array | None, exact: bool
    ) -> tuple[Array, Array]:
        return decompose_graded(matrix, symmetric, excluded, exact)

    def times(self, here: Local, modes: Modes, v: Array) -> tuple[Array, int]:
        return dot(modes.memory.matrix, v), 0

    def outside(self, modes: Modes, v: Array) -> Array:
        return xp.zeros_like(v)

    def solve(
        self, here: Local, modes: Modes, b: Array, within: Callable[[Array], Array], radius: Array
    ) -> Newton:
        return Newton(within(b), xp.zeros_like(b), xp.int32(0))

    def rounding(self, modes: Modes, errors: Array) -> Array:
        return dot(modes.memory.reach, errors)

    def wider(self, size: int) -> None:
        return None

    def in_user_units(self, here: Local, modes: Modes) -> tuple[Array, Array]:
        values, rows = super().in_user_units(here, modes)
        infinite = xp.sum(xp.where(modes.memory.infinite, rows, 0) ** 2, axis=1) > 0.5
        endless = xp.copysign(xp.inf, values.real).astype(values.dtype)
        return xp.where(infinite, endless, values), rows

    def _in_metric(self, here: Local, modes: Modes, metric: InnerProduct) -> tuple[Array, Array]:
        values, rows = metric.eigenpairs(modes.values, modes.basis, modes.valid)
        return values, here.problem.to_user(rows / metric.weights)


def _finite(matrix: Array, stiff: Array) -> Array:
    """Make an infinite curvature merely huge. Its coordinate cannot move, so it couples to none."""
    diagonal = xp.diagonal(matrix)
    matrix = xp.where(stiff[:, None] | stiff, 0, matrix)
    largest = xp.where(matrix.any(), xp.max(xp.abs(matrix)), 1)
    huge = xp.sign(diagonal) * largest / eps(matrix) ** 2
    return matrix + xp.diag(xp.where(stiff, huge, 0))
