"""Whether the eigenvalues of a nonsymmetric matrix are conditioned well enough to have signs.

The matrix is perturbed by somewhat more than its error, and decomposed again. Condition numbers
would not do, since they are infinite for any Jordan block, however far it is from the axis.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.eigen import decompose_sorted
from jaxhisd.linalg.operator import ROUNDINGS
from jaxhisd.linalg.vectors import scatter

_SAFETY = 4  # times its shift under one random perturbation: how far an eigenvalue may be off
_ISOLATED = 32  # times its width: the gap that sets a cluster of zero eigenvalues apart


class Conditioning(NamedTuple):
    shifts: Any  # (m,): of the real parts, under the perturbation
    ordinary: Any  # (m,): about the shifts that a normal matrix would have
    balanced: Any  # whether the eigenvalues are those of a balanced matrix


def of_matrix(matrix: Array, excluded: Array | None, values: Array, resolution: Array) -> Array:
    """The shifts for a whole matrix. A small row or column errs little, however large the rest."""
    sizes = xp.abs(matrix)
    errors = resolution * xp.minimum(xp.max(sizes, axis=1)[:, None], xp.max(sizes, axis=0))
    return _shifts(matrix, excluded, values, errors)


def of_block(matrix: Array, values: Array, errors: Array, balanced: Any) -> Conditioning:
    """For a matrix in the basis of some modes, whose residuals have the lengths `errors`."""
    errors, unused = ROUNDINGS * errors, ~matrix.any(axis=0) & ~matrix.any(axis=1) & (values != 0)
    shifts = _shifts(matrix, xp.diag(unused).astype(matrix.dtype), values, errors)
    return Conditioning(shifts, errors, balanced)


def _shifts(matrix: Array, excluded: Array | None, values: Array, errors: Array) -> Array:
    perturbed = matrix + errors * scatter(matrix.shape, matrix.dtype)
    return xp.abs(decompose_sorted(perturbed, False, excluded)[0].real - values.real)


def hides_signs(conditioning: Conditioning, rates: Array, valid: Array) -> Array:
    """Whether an ill-conditioned eigenvalue may lie on either side of the axis, and not near it."""
    shifts = conditioning.shifts
    doubtful = valid & (rates < _SAFETY * shifts)
    amplified = shifts > ROUNDINGS * conditioning.ordinary
    return ~is_isolated(shifts * (doubtful & amplified), rates, valid & ~doubtful)


def is_isolated(widths: Array, rates: Array, signed: Array) -> Array:
    """Whether a cluster of these widths about the axis is far from the `signed` eigenvalues."""
    gap = xp.min(xp.where(signed, rates, xp.max(rates)))
    return ~xp.any(_ISOLATED * widths > gap)
