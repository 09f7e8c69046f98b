"""Periodic functions of the phase t / T, as polynomials on the intervals of a mesh.

`values` has the shape (intervals, STAGES, N), and holds the function at each interval's Radau
nodes. The last node is the interval's right end. Radau's collocation has order 9 there, and unlike
Gauss's it damps stiff modes, whose Floquet multipliers would otherwise lie near 1.
"""

import numpy as np
from numpy.polynomial import legendre, polynomial

STAGES = 5
NODES = np.r_[(legendre.legroots([0] * (STAGES - 1) + [-1, 1])[:-1] + 1) / 2, 1]
WEIGHTS = np.linalg.solve(polynomial.polyvander(NODES, STAGES - 1).T, 1 / np.arange(1, STAGES + 1))
# These two act on the values at an interval's left end and at its nodes.
_COEFFICIENTS = np.linalg.inv(polynomial.polyvander(np.r_[0, NODES], STAGES))
DERIVATIVE = polynomial.polyvander(NODES, STAGES - 1) @ polynomial.polyder(_COEFFICIENTS)

FEWEST = 12  # intervals
_NODAL = np.abs(np.prod(np.linspace(0, 1, 101)[:, None] - np.r_[0, NODES], axis=1)).max()
_SLIGHT = 1e-2  # of the largest amplitude: no coordinate's error is weighed against less
_DECAYED = 10  # e-foldings in a period, beyond which a mode need not be resolved
_TURN = 1.5  # radians or e-foldings of any other mode, within one interval
_GRADING = 0.4  # how fast intervals may grow with the distance from a short one
_SPARE = 1.2  # times the intervals that are needed


def phases_of(mesh: np.ndarray) -> np.ndarray:
    return mesh[:-1, None] + np.diff(mesh)[:, None] * NODES


def weights_of(mesh: np.ndarray) -> np.ndarray:
    """Of the mean over a period."""
    return (np.diff(mesh)[:, None] * WEIGHTS)[..., None]


def with_left_ends(values: np.ndarray) -> np.ndarray:
    return np.concatenate([np.roll(values[:, -1:], 1, axis=0), values], axis=1)


def slopes_of(mesh: np.ndarray, values: np.ndarray) -> np.ndarray:
    return DERIVATIVE @ with_left_ends(values) / np.diff(mesh)[:, None, None]


def evaluated(mesh: np.ndarray, values: np.ndarray, phases: np.ndarray) -> np.ndarray:
    intervals = np.clip(np.searchsorted(mesh, phases) - 1, 0, len(values) - 1)
    parts = (phases - mesh[intervals]) / np.diff(mesh)[intervals]
    lagrange = polynomial.polyvander(parts, STAGES) @ _COEFFICIENTS
    return np.einsum("...k,...kn->...n", lagrange, with_left_ends(values)[intervals])


def equidistributed(mesh: np.ndarray, density: np.ndarray, count: int) -> np.ndarray:
    """A mesh of `count` intervals, each with an equal share of a density on the old ones."""
    totals = np.r_[0, np.cumsum(density * np.diff(mesh))]
    return np.interp(np.linspace(0, totals[-1], count + 1), totals, mesh)


def needed_density(
    mesh: np.ndarray, values: np.ndarray, exponents: np.ndarray, tol: float
) -> np.ndarray:
    """Intervals per unit of phase, so that both the orbit and its multipliers are resolved.

    `exponents` has a row for each interval, with the period times the eigenvalues of J there.
    """
    widths, amplitudes = np.diff(mesh), np.ptp(values, axis=(0, 1))
    scaled = values / np.maximum(amplitudes, _SLIGHT * amplitudes.max())
    # The jumps in the leading coefficient estimate the next one (de Boor, 1973).
    leading = _COEFFICIENTS[-1] @ with_left_ends(scaled) / widths[:, None] ** STAGES
    jumps = np.abs(leading - np.roll(leading, 1, axis=0)).max(axis=1)
    following = jumps / ((widths + np.roll(widths, 1)) / 2) / (STAGES + 1)
    following = np.maximum(following, np.roll(following, -1))
    for_orbit = (_NODAL * following / tol) ** (1 / (STAGES + 1))

    for_modes = np.max(np.abs(exponents) * (exponents.real > -_DECAYED), axis=1) / _TURN
    # A stiff mode shrinks by a bounded factor in an interval, and must be able to undo all growth.
    growth = widths @ np.maximum(exponents.real.max(axis=1), 0)
    wanted = 1 / np.maximum(np.maximum(for_orbit, for_modes), max(FEWEST, growth))

    middles = mesh[:-1] + widths / 2
    apart = np.abs((middles[:, None] - middles + 0.5) % 1 - 0.5)
    return 1 / np.min(wanted + _GRADING * apart, axis=1)


def adapted(mesh: np.ndarray, density: np.ndarray) -> np.ndarray:
    return equidistributed(mesh, density, int(np.ceil(_SPARE * density @ np.diff(mesh))))
