"""What compiled code asks the host of a field's sparse Jacobian, in arrays of fixed shapes.

Matrices arrive `compressed`, as `Pattern.matrix` reads them. One that is not finite gives NaN.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhisd.arrays import eagerly
from jaxhisd.linalg import rightmost
from jaxhisd.linalg.balancing import balancing
from jaxhisd.linalg.conditioning import Conditioning, of_block
from jaxhisd.linalg.krylov import truncated_gmres
from jaxhisd.linalg.operator import ROUNDINGS
from jaxhisd.linalg.resolvent import Restricted, Solve
from jaxhisd.linalg.rightmost import Schur
from jaxhisd.linalg.shifted import lengths
from jaxhisd.linalg.sparsity import Pattern
from jaxhisd.linalg.tracking import GUARDS
from jaxhisd.linalg.vectors import eps, without

_STABLE_MODES = 3  # that a verdict resolves: searches climb along them
_CLEARLY_STABLE = 1e-4  # of the largest known eigenvalue; a smaller one may yet turn out zero
_STEP_RESIDUAL = 0.02


class Found(NamedTuple):
    """Rows beyond those that were carried are zero."""

    values: Any
    basis: Any
    images: Any
    errors: Any
    count: Any  # type: ignore[assignment]
    converged: Any
    reach: Any  # the sum of each row's magnitudes
    response: Any  # Newton's step for the force outside the first `count` modes
    balance: Any  # the logarithms of the factors by which the matrix was balanced
    conditioning: Any = None  # for a verdict


def blank(start: Any, exact: bool) -> Found:
    """The shapes of what is found from this start, for a step or with `exact` for a verdict."""
    rows, column = (jax.ShapeDtypeStruct(start.shape[:n], start.dtype) for n in (2, 1))
    values = jax.ShapeDtypeStruct(column.shape, np.result_type(start.dtype, np.complex64))
    flag, count = jax.ShapeDtypeStruct((), bool), jax.ShapeDtypeStruct((), np.int32)
    vector = jax.ShapeDtypeStruct(start.shape[1:], start.dtype)
    flags = jax.ShapeDtypeStruct(column.shape, bool)
    conditioning = Conditioning(column, flags, flag, flag) if exact else None
    return Found(values, rows, rows, column, count, flag, vector, vector, vector, conditioning)


def _restricted(pattern: Pattern, matrices: np.ndarray, fixed: np.ndarray) -> Restricted:
    """`matrices` holds A, and M after it if there is one."""
    if not np.isfinite(matrices.sum() + fixed.sum()):
        raise np.linalg.LinAlgError("The matrix is not finite.")
    matrix, *mass = map(pattern.matrix, matrices)
    return Restricted(matrix, mass[0] if mass else None, fixed)


class _Balanced:
    """The modes are found for y = v / factors, and then carried back."""

    def __init__(self, plain: Restricted, logarithms: np.ndarray):
        self._plain, self._logarithms = plain, logarithms
        self._factors = np.exp(logarithms.astype(float))
        self.matrix = plain.balanced(self._factors) if logarithms.any() else plain

    def start(self, rows: np.ndarray) -> np.ndarray:
        return rows / self._factors

    def conditioning(self, modes: Schur, room: int, rounding: float) -> Conditioning:
        errors = lengths(modes.residuals) + rounding * lengths(self.matrix.terms(modes.basis))
        with eagerly(np.dtype(float)):
            found = of_block(modes.matrix, np.zeros(len(errors), bool), errors)
        shifts, sensitive = (np.pad(part, (0, room))[:room] for part in found[:2])
        return Conditioning(shifts, sensitive, self._logarithms.any())

    def found(self, modes: Schur, count: int, room: int, solve: Solve, force: np.ndarray) -> Found:
        """`solve` is a shifted inverse of the balanced matrix."""
        plain, factors = self._plain, self._factors
        count = min(rightmost.whole_pairs(modes.values, count), room)
        errors = lengths(modes.residuals)
        if self.matrix is not plain:  # the modes become nearly parallel, so few are kept
            modes = modes.leading(count + GUARDS)
            basis = np.linalg.qr(plain.project(modes.basis * factors).T)[0].T
            modes = Schur(modes.values, basis, plain.times(basis))

        def padded(rows: np.ndarray, filler: complex = 0.0) -> np.ndarray:
            whole = np.full((room, *rows.shape[1:]), filler, rows.dtype)
            whole[: len(rows)] = rows[:room]
            return whole

        def inverse(r: np.ndarray) -> np.ndarray:
            return plain.project(solve(r / factors) * factors)

        return Found(
            values=padded(modes.values, modes.values[-1]),
            basis=padded(modes.basis),
            images=padded(modes.images),
            errors=padded(errors),
            count=count,
            converged=True,
            reach=plain.reach,
            response=_outside(plain, modes.basis[:count], inverse, force),
            balance=self._logarithms,
        )


def _or_failed(compute: Callable[[], Found], start: np.ndarray) -> Found:
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        return compute()
    unknown, none = np.full(len(start), np.nan), np.zeros_like(start)
    return Found(unknown, none, none, unknown, 1, False, none[0], none[0], none[0])


def for_step(
    pattern: Pattern,
    matrices: np.ndarray,
    fixed: np.ndarray,
    start: np.ndarray,
    index: np.ndarray,
    force: np.ndarray,
    cold: np.ndarray,
    balance: np.ndarray,
) -> Found:
    """Rough modes up to the first stable one and beyond `index`, and the step outside them."""

    def wanted(values: np.ndarray) -> int:
        return min(max(int(np.sum(values.real < 0)), int(index)) + 1, len(start) - 2)

    def compute() -> Found:
        plain, afresh = _restricted(pattern, matrices, fixed), cold or not start.any()
        balanced = _Balanced(plain, balancing(plain.matrix) if afresh else balance)
        if afresh:
            modes = rightmost.complete(balanced.matrix, wanted, len(start))[0]
            solve = balanced.matrix.inverse(modes.target)
        else:
            modes, solve = rightmost.tracked(balanced.matrix, balanced.start(start), wanted)
        return balanced.found(modes, wanted(modes.values), len(start), solve, force)

    return _or_failed(compute, start)


def _outside(b: Restricted, known: Any, solve: Solve, force: np.ndarray) -> Any:
    def apply(v: Any) -> Any:
        return without(known, b.times(v))

    def precondition(r: Any) -> Any:
        return without(known, solve(r))

    with eagerly(np.dtype(float)):
        rest = without(known, without(known, b.project(force.astype(float))))
        return truncated_gmres(apply, precondition, rest, np.inf, _STEP_RESIDUAL).x


def for_verdict(
    pattern: Pattern,
    matrices: np.ndarray,
    fixed: np.ndarray,
    start: np.ndarray,
    index: np.ndarray,
    force: np.ndarray,
    has_time: Callable[[], bool],
) -> Found:
    """The modes up to a few stable ones and beyond `index`, with none skipped that is unstable."""

    def wanted(values: np.ndarray) -> int:
        doubtful = int(np.sum(values.real < _CLEARLY_STABLE * np.abs(values).max()))
        return min(max(doubtful, int(index)) + _STABLE_MODES, len(start) - 1)

    def compute() -> Found:
        plain, tol = _restricted(pattern, matrices, fixed), eps(start) ** (1 / 3)
        balanced = _Balanced(plain, balancing(plain.matrix))
        b = balanced.matrix
        modes, shown = rightmost.complete(b, wanted, len(start), has_time)
        size = np.maximum(np.abs(modes.values), tol * np.abs(modes.values).max())
        allowed = tol * size + ROUNDINGS * eps(start) * lengths(b.terms(modes.basis))
        converged = shown and np.all(lengths(modes.residuals) <= allowed)
        solve = b.inverse(modes.target)
        found = balanced.found(modes, wanted(modes.values), len(start), solve, force)
        conditioning = balanced.conditioning(modes, len(start), eps(start))
        return found._replace(converged=converged, conditioning=conditioning)

    found, none = _or_failed(compute, start), np.zeros(len(start))
    return found._replace(conditioning=found.conditioning or Conditioning(none, none > 0))


def solve(
    pattern: Pattern, matrices: np.ndarray, fixed: np.ndarray, shift: Any, b: np.ndarray
) -> np.ndarray:
    """The d with (M⁻¹A - shift) d = b and fixed · d = 0, up to the rows of `fixed`."""
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        return _restricted(pattern, matrices, fixed).inverse(float(shift))(b.astype(float))
    return np.full_like(b, np.nan)
