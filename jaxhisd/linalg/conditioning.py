"""Whether the eigenvalues of a nonsymmetric matrix are conditioned well enough to have signs.

The matrix is perturbed by somewhat more than its error, and decomposed again. Condition numbers
would not do, since they are infinite for any Jordan block, however far it is from the axis.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.eigen import Modes, decompose_sorted
from jaxhisd.linalg.operator import ROUNDINGS
from jaxhisd.linalg.vectors import eps, scatter

_SAFETY = 4  # times its shift under one random perturbation: how far an eigenvalue may be off
_ISOLATED = 32  # times its width: the gap that sets a cluster of zero eigenvalues apart


class Conditioning(NamedTuple):
    shifts: Any  # (m,): of the real parts, under the perturbation
    sensitive: Any  # (m,): whether an eigenvalue moves far more than one of a normal matrix would
    balanced: Any = np.False_  # whether the eigenvalues are those of a balanced matrix


def of_matrix(matrix: Array, excluded: Array | None, modes: Modes, error: Array) -> Conditioning:
    """For a whole matrix, which errs by the part `error` of an entry's row or column."""
    sizes = xp.abs(matrix)
    errors = error * xp.minimum(xp.max(sizes, axis=1)[:, None], xp.max(sizes, axis=0))
    shifts = xp.abs(_real_parts(matrix, excluded, errors) - modes.values.real)
    return Conditioning(shifts, shifts > ROUNDINGS * error * modes.term_size)


def of_block(matrix: Array, unused: Array, residuals: Array) -> Conditioning:
    """For a matrix in the basis of some modes, whose residuals have these lengths."""
    # A residual may move an eigenvalue so far that only a slighter change shows its sensitivity.
    slight = ROUNDINGS * eps(matrix) * xp.max(xp.abs(matrix))
    errors = xp.stack([0 * residuals, slight + 0 * residuals, slight + ROUNDINGS * residuals])
    excluded = xp.diag(unused).astype(matrix.dtype)
    plain, nudged, moved = xp.map(lambda row: _real_parts(matrix, excluded, row), errors)
    return Conditioning(xp.abs(moved - plain), xp.abs(nudged - plain) > ROUNDINGS * slight)


def _real_parts(matrix: Array, excluded: Array | None, errors: Array) -> Array:
    perturbed = matrix + errors * scatter(matrix.shape, matrix.dtype)
    return decompose_sorted(perturbed, False, excluded)[0].real


def hides_signs(conditioning: Conditioning, modes: Modes) -> Array:
    """Whether a sensitive eigenvalue may lie on either side of the axis, and not just beside it."""
    shifts, rates = conditioning.shifts, xp.abs(modes.values.real) * modes.valid
    doubtful = modes.valid & (rates < _SAFETY * shifts)
    widths = xp.where(doubtful & conditioning.sensitive, shifts, 0)
    return ~is_isolated(widths, rates, modes.valid & ~doubtful)


def is_isolated(widths: Array, rates: Array, signed: Array) -> Array:
    """Whether a cluster of these widths about the axis is far from the `signed` eigenvalues."""
    gap = xp.min(xp.where(signed, rates, xp.max(rates)))
    return ~xp.any(_ISOLATED * widths > gap)
