"""The Jacobian as a matrix, with all its modes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature.protocol import Jacobian, Newton
from jaxhisd.linalg.balancing import FEW, dense_balancing, dense_similar
from jaxhisd.linalg.conditioning import hides_signs, lacks_zeros, of_matrix
from jaxhisd.linalg.eigen import Modes, decompose_graded
from jaxhisd.linalg.pencil import InnerProduct
from jaxhisd.linalg.vectors import dot, eps, norm, orthonormalise, unit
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
        if exact:
            infinite = xp.isinf(xp.diagonal(matrix))
            matrix = _finite(matrix, infinite)
            last = last._replace(memory=last.memory._replace(infinite=infinite))
        identity, projector = xp.eye(len(here.x), dtype=here.x.dtype), None
        if here.restricted:
            projector = xp.vmap(here.project)(identity)
        modes = self._projected(here, last, matrix, projector, exact)
        if here.problem.system.is_gradient or len(matrix) <= FEW:
            return modes
        return self._balanced(here, modes, matrix, projector, exact)

    def _balanced(
        self, here: Local, plain: Modes, matrix: Array, projector: Array | None, exact: bool
    ) -> Modes:
        """A field's modes from the balanced matrix, if any; with `exact`, their conditioning."""
        identity, logarithms = xp.eye(len(matrix), dtype=matrix.dtype), dense_balancing(matrix)
        similar, factors = dense_similar(matrix, logarithms), xp.exp(logarithms - logarithms.max())
        # Conserved totals carry over to a balanced matrix, but symmetries and constraints do not.
        suited = here.zero_modes is None and not here.problem.system.space.curved
        balanced, resolution = logarithms.any() & suited, here.problem.scales.resolution
        if suited and here.frozen is not None:
            totals, kept = _balanced_totals(here.frozen, factors, similar, resolution)
            balanced = balanced & kept
            projector = xp.where(balanced, identity - dot(totals.T, totals), projector)
        anew = functools.partial(self._projected, here, plain, similar, projector, exact)
        best = xp.only_if(balanced, anew, plain)
        modes = xp.only_if(balanced, lambda: _carried_back(best, factors, plain, matrix), plain)
        if not exact:
            return modes
        excluded = None if projector is None else identity - projector
        found = of_matrix(best.memory.matrix, excluded, best, resolution)
        if here.problem.scales.invariants is not None:
            doubts = functools.partial(self._doubts_totals, here, plain, matrix)
            unproven = (here.conserved > 0) & ~balanced
            found = found._replace(suspect=xp.only_if(unproven, doubts, xp.array(False)))
        return modes._replace(conditioning=found._replace(balanced=balanced))

    def _doubts_totals(self, here: Local, plain: Modes, matrix: Array) -> Array:
        """Far from normality, a total may seem conserved although no eigenvalue is zero."""
        whole = self._projected(here, plain, matrix, None, True)
        whole = whole._replace(count=xp.int32(len(matrix)))
        found = of_matrix(matrix, None, whole, here.problem.scales.resolution)
        return hides_signs(found, whole) | lacks_zeros(found, whole, here.conserved)

    def _projected(
        self, here: Local, last: Modes, matrix: Array, projector: Array | None, exact: bool
    ) -> Modes:
        symmetric, terms, excluded = here.problem.system.is_gradient, xp.abs(matrix), None
        if projector is not None:
            matrix = dot(dot(projector, matrix), projector)
            excluded = xp.eye(len(matrix), dtype=here.x.dtype) - projector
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
            memory=_Memory(matrix, reach, last.memory.infinite),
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


def _balanced_totals(
    weights: Array, factors: Array, similar: Array, resolution: Array
) -> tuple[Array, Array]:
    """Their orthonormal rows, and whether they are still conserved with their errors magnified."""
    totals = orthonormalise(unit(weights * factors), 0)
    leaks, terms = norm(dot(totals, similar)), norm(dot(xp.abs(totals), xp.abs(similar)))
    none_lost = xp.all(totals.any(axis=1) == weights.any(axis=1))
    return totals, none_lost & xp.all(leaks <= resolution**0.75 * terms)


def _carried_back(balanced: Modes, factors: Array, plain: Modes, matrix: Array) -> Modes:
    """The balanced modes in the plain coordinates, and in the space that the plain ones span."""
    inside, identity = plain.valid[:, None] & plain.valid, xp.eye(len(matrix), dtype=matrix.dtype)
    parts = xp.where(inside, dot(plain.basis, unit(balanced.basis * factors).T), identity)
    basis = dot(xp.linalg.qr(parts)[0].T, plain.basis)
    # The factors magnify the rounding of a mode, so a plain one with the right value is better.
    leading = plain.valid & (xp.cumsum(balanced.values.real > 0) <= 1)
    misses = xp.abs(plain.values.real - balanced.values.real) * leading
    agree = xp.max(misses) <= eps(matrix) ** 0.5 * xp.max(xp.abs(balanced.values) * leading)
    basis = xp.where(agree, plain.basis, basis)
    return balanced._replace(
        basis=basis,
        matrix=dot(dot(basis, plain.memory.matrix), basis.T),
        memory=plain.memory._replace(reach=dot(xp.abs(basis), xp.abs(matrix))),
    )


def _finite(matrix: Array, stiff: Array) -> Array:
    """Make an infinite curvature merely huge. Its coordinate cannot move, so it couples to none."""
    diagonal = xp.diagonal(matrix)
    matrix = xp.where(stiff[:, None] | stiff, 0, matrix)
    largest = xp.where(matrix.any(), xp.max(xp.abs(matrix)), 1)
    huge = xp.sign(diagonal) * largest / eps(matrix) ** 2
    return matrix + xp.diag(xp.where(stiff, huge, 0))
