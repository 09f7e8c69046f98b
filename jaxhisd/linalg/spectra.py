"""What compiled code asks the host of a sparse matrix, in arrays of fixed shapes.

A matrix arrives `compressed`, as `Pattern.matrix` reads it. One that is not finite gives NaN.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhisd.arrays import eagerly
from jaxhisd.linalg.factor import factored
from jaxhisd.linalg.krylov import truncated_cg
from jaxhisd.linalg.operator import ROUNDINGS
from jaxhisd.linalg.shifted import Pairs, Pencil, Reference, lengths, lowest_pairs
from jaxhisd.linalg.sparsity import Pattern
from jaxhisd.linalg.vectors import eps, without

_STEP_SWEEPS, _EXACT_SWEEPS = 12, 400
_STEP_ERROR = 0.1  # of an eigenvalue, and of a mode's direction
_STEP_RESIDUAL = 0.05
_STABLE_MODES = 4  # that a verdict resolves: searches climb along them
_CLEARLY_STABLE = 1e-4  # of the block's last eigenvalue; a smaller one may yet turn out zero
_LEVELS = 0.5, 0.3, 0.7  # of the first stable eigenvalue: where to count, until a factor is stable


class Found(NamedTuple):
    """Rows beyond those that were carried are zero."""

    values: Any
    basis: Any
    images: Any
    errors: Any
    count: Any  # type: ignore[assignment]
    converged: Any
    shift: Any
    refactored: Any


def blank(start: Any) -> Found:
    """The shapes of what is found from this start."""
    rows, column, number = (jax.ShapeDtypeStruct(start.shape[:n], start.dtype) for n in (2, 1, 0))
    flag, count = jax.ShapeDtypeStruct((), bool), jax.ShapeDtypeStruct((), np.int32)
    return Found(column, rows, rows, column, count, flag, number, flag)


def _failed(start: np.ndarray) -> Found:
    unknown, none = np.full(len(start), np.nan), np.zeros_like(start)
    return Found(unknown, none, none, unknown, 1, False, np.nan, False)


def _found(
    pencil: Pencil, pairs: Pairs, errors: np.ndarray, count: int, converged: bool, room: int
) -> Found:
    def padded(rows: np.ndarray, filler: float = 0.0) -> np.ndarray:
        whole = np.full((room, *rows.shape[1:]), filler)
        whole[: len(rows)] = rows
        return whole

    assert pencil.reference is not None
    return Found(
        values=padded(pairs.values, pairs.values[-1]),
        basis=padded(pairs.vectors),
        images=padded(pairs.images),
        errors=padded(errors),
        count=min(count, len(pairs.values)),
        converged=converged,
        shift=pencil.reference.shift,
        refactored=pencil.reference.matrix is pencil.matrix,
    )


def _or_failed(compute: Callable[[], Found], compressed: np.ndarray, start: np.ndarray) -> Found:
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        if np.isfinite(compressed.sum()):
            return compute()
    return _failed(start)


def _pencil(
    pattern: Pattern, compressed: np.ndarray, fixed: np.ndarray, earlier: np.ndarray, shift: Any
) -> Pencil:
    reference = None if np.isnan(shift) else Reference(pattern.matrix(earlier), float(shift))
    return Pencil(pattern, pattern.matrix(compressed), fixed, compressed.dtype, reference)


def for_step(
    pattern: Pattern,
    compressed: np.ndarray,
    fixed: np.ndarray,
    start: np.ndarray,
    index: np.ndarray,
    earlier: np.ndarray,
    shift: np.ndarray,
) -> Found:
    """Rough modes, up to the first stable one and beyond `index`."""

    def wanted(values: np.ndarray) -> int:
        return min(max(int(np.sum(values < 0)), int(index)) + 1, len(start) - 1)

    def mixing(pairs: Pairs) -> np.ndarray:
        """Roughly how much of each mode lies outside the block."""
        gaps = pairs.values[-1] - pairs.values + np.abs(pairs.values[-1])
        return np.minimum(lengths(pairs.residuals) / gaps, 1)

    def unsettled(pairs: Pairs) -> np.ndarray:
        angles = mixing(pairs)
        errors = angles * lengths(pairs.residuals)
        size = np.abs(pairs.values) + _CLEARLY_STABLE * np.abs(pairs.values[-1])
        return (angles > 2 * _STEP_ERROR) | (errors > _STEP_ERROR * size)

    def compute() -> Found:
        pencil = _pencil(pattern, compressed, fixed, earlier, shift)
        pairs = lowest_pairs(pencil, start, wanted, unsettled, _STEP_SWEEPS)
        errors = np.nan_to_num(mixing(pairs) * lengths(pairs.residuals))
        return _found(pencil, pairs, errors, wanted(pairs.values), True, len(start))

    return _or_failed(compute, compressed, start)


def _stable_from(values: np.ndarray) -> int:
    return int(np.sum(values < _CLEARLY_STABLE * np.abs(values[-1])))


def _exactly(
    pencil: Pencil,
    start: np.ndarray,
    wanted: Callable[[np.ndarray], int],
    has_time: Callable[[], bool],
) -> Found:
    """Modes as good as the precision of `start` allows. The pivots show that none was skipped."""
    tol, magnitudes = eps(start) ** (1 / 3), abs(pencil.matrix)

    def unsettled(pairs: Pairs) -> np.ndarray:
        if not has_time():
            raise np.linalg.LinAlgError("The modes have not converged in time.")
        size = np.maximum(np.abs(pairs.values), tol * np.abs(pairs.values[-1]))
        rounding = ROUNDINGS * eps(start) * lengths((magnitudes @ np.abs(pairs.vectors).T).T)
        return lengths(pairs.residuals) > tol * size * lengths(pairs.weighted) + rounding

    pairs = lowest_pairs(pencil, start, wanted, unsettled, _EXACT_SWEEPS)
    count, stable = wanted(pairs.values), _stable_from(pairs.values)
    converged = not unsettled(pairs)[:count].any()
    if converged and stable < min(count, len(pairs.values)):
        counts = (pencil.count_below(part * pairs.values[stable]) for part in _LEVELS)
        levels = zip(_LEVELS, counts, strict=True)
        part, below = next(((part, n) for part, n in levels if n is not None), (0, None))
        converged = below == np.sum(pairs.values < part * pairs.values[stable])
    return _found(pencil, pairs, lengths(pairs.residuals), count, converged, len(start))


def for_verdict(
    pattern: Pattern,
    compressed: np.ndarray,
    fixed: np.ndarray,
    start: np.ndarray,
    index: Any,
    has_time: Callable[[], bool] = lambda: True,
) -> Found:
    """The modes up to a few stable ones and beyond `index`."""

    def wanted(values: np.ndarray) -> int:
        return min(max(_stable_from(values), int(index)) + _STABLE_MODES, len(start) - 1)

    pencil = Pencil(pattern, pattern.matrix(compressed), fixed, compressed.dtype)
    return _or_failed(lambda: _exactly(pencil, start, wanted, has_time), compressed, start)


def against(
    pattern: Pattern,
    compressed: np.ndarray,
    fixed: np.ndarray,
    start: np.ndarray,
    count: np.ndarray,
    mass: np.ndarray,
    has_time: Callable[[], bool] = lambda: True,
) -> Found:
    """The lowest `count` modes of A v = λ mass v."""
    pencil = Pencil(
        pattern, pattern.matrix(compressed), fixed, compressed.dtype, mass=pattern.matrix(mass)
    )
    return _or_failed(
        lambda: _exactly(pencil, start, lambda _: int(count), has_time), compressed, start
    )


def solve(
    pattern: Pattern,
    compressed: np.ndarray,
    fixed: np.ndarray,
    earlier: np.ndarray,
    shift: np.ndarray,
    known: Any,
    b: Any,
    radius: Any,
) -> Any:
    """A d = b roughly, outside the known modes and up to `radius`."""
    if np.isnan(shift):
        return np.full_like(b, np.nan)
    pencil, known = _pencil(pattern, compressed, fixed, earlier, shift), known[known.any(axis=1)]

    def apply(v: Any) -> Any:
        return without(known, pencil.times(v))

    def precondition(r: Any) -> Any:
        return without(known, pencil.precondition(r))

    with eagerly(np.dtype(float)):
        return truncated_cg(apply, precondition, b.astype(float), radius, _STEP_RESIDUAL).x


def newton(
    pattern: Pattern, compressed: np.ndarray, fixed: np.ndarray, b: np.ndarray
) -> tuple[np.ndarray, int]:
    """The d with A d = b and fixed · d = 0, up to the rows of `fixed`; and A's index on those d."""
    fixed = fixed[fixed.any(axis=1)].astype(float)
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        with factored(pattern, pattern.entries(compressed)) as factor:
            d, corrections = factor.solve(b.astype(float)), factor.solve(fixed)
            index = int(np.sum(factor.pivots < 0))
        if not len(fixed):
            return d, index
        border = fixed @ corrections.T
        d -= np.linalg.solve(border, fixed @ d) @ corrections
        return d, index - int(np.sum(np.linalg.eigvalsh(border) < 0))
    return np.full_like(b, np.nan), 0


def reproduces(pattern: Pattern, compressed: np.ndarray, v: np.ndarray, image: np.ndarray) -> bool:
    """Whether the matrix gives this true product, in every row, to within rounding."""
    matrix = pattern.matrix(compressed)
    with np.errstate(all="ignore"):
        terms = abs(matrix) @ np.abs(v)
        allowed = eps(v) ** 0.5 * terms + ROUNDINGS * eps(v) * np.median(terms)
        return bool(np.all(np.abs(matrix @ v - image) <= allowed))
