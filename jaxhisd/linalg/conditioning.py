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
from jaxhisd.linalg.vectors import dot, eps, scatter

_SAFETY = 4  # times its shift under one random perturbation: how far an eigenvalue may be off
_ISOLATED = 32  # times its width: the gap that sets a cluster of zero eigenvalues apart


class Conditioning(NamedTuple):
    shifts: Any  # (m,): of the real parts, under the perturbation
    sensitive: Any  # (m,): whether an eigenvalue moves far more than one of a normal matrix would
    balanced: Any = np.False_  # whether the eigenvalues are those of a balanced matrix
    suspect: Any = np.False_  # whether the directions that were left out may hide a sign


def of_matrix(matrix: Array, excluded: Array | None, modes: Modes, error: Array) -> Conditioning:
    """For a whole matrix, which errs by the part `error` of an entry's row or column."""
    sizes = xp.abs(matrix)
    errors = error * xp.minimum(xp.max(sizes, axis=1)[:, None], xp.max(sizes, axis=0))
    cyclic = _on_cycles(matrix if excluded is None else sizes + xp.abs(excluded))
    errors = errors * (cyclic[:, None] & cyclic)
    shifts = xp.abs(_real_parts(matrix, excluded, errors) - modes.values.real)
    return Conditioning(shifts, shifts > ROUNDINGS * error * modes.term_size)


def _on_cycles(matrix: Array) -> Array:
    """The unknowns that act back on themselves. Any other's eigenvalue is its diagonal entry."""

    def doubled(_: Array, paths: Array) -> Array:
        return xp.minimum(paths + dot(paths, paths), 1)

    links = ((matrix != 0) & ~xp.eye(len(matrix), dtype=bool)).astype(matrix.dtype)
    return xp.diagonal(xp.fori_loop(0, len(matrix).bit_length(), doubled, links)) > 0


def of_block(matrix: Any, unused: Any, residuals: Any) -> Conditioning:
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
    shifts = conditioning.shifts
    doubtful = modes.valid & (xp.abs(modes.values.real) <= _SAFETY * shifts)
    widths = xp.where(doubtful & conditioning.sensitive, shifts, 0)
    return conditioning.suspect | ~is_isolated(widths, doubtful, conditioning, modes)


def lacks_zeros(conditioning: Conditioning, modes: Modes, count: Array) -> Array:
    """Whether the `count` smallest eigenvalues are sensitive, and yet clearly not all zero."""
    sizes = xp.abs(modes.values)
    largest = xp.sort(sizes)[count - 1]
    small = sizes <= 2 * largest
    doubt = _SAFETY * xp.max(conditioning.shifts * small) + eps(sizes) ** 0.75 * modes.scale
    return xp.any(conditioning.sensitive & small) & (largest > doubt)


def is_isolated(widths: Array, cluster: Array, conditioning: Conditioning, modes: Modes) -> Array:
    """Whether a cluster of eigenvalues on the axis is narrow beside its distance from the others.

    A multiple zero eigenvalue is. Those that rounding has spread along a curve are not.
    """
    sizes = xp.abs(modes.values) * modes.valid
    cluster = cluster | (sizes <= _SAFETY * xp.max(widths))
    distances = xp.where(conditioning.sensitive, xp.abs(modes.values.real), sizes)
    gap = xp.min(xp.where(modes.valid & ~cluster, distances, xp.max(sizes)))
    return ~xp.any(_ISOLATED * widths > gap)
