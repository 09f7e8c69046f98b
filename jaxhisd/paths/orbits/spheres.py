"""The orbit of linear motions that do not commute: a sphere, or a quotient of SO(3) or SU(2).

The orbit spans few dimensions, however long x is. In those the generators are small matrices.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from jaxhisd.paths.orbits.motions import NOT_COMPACT, UNEVEN, Motions, NoVolume
from jaxhisd.paths.orbits.tori import UNCLEAR

UNKNOWN = "its motions do not commute, and it is neither a sphere nor an orbit of SO(3) or SU(2)"
_WIDEST = 64  # dimensions that the orbit may span
_STARTS, _STEPS = 400, 30  # of the search for the turns that leave a state in place
_SAME_TURN = 0.1  # the distance between two matrices that stand for one such turn


class Span(NamedTuple):
    basis: np.ndarray  # rows, orthonormal in M
    generators: np.ndarray  # antisymmetric matrices
    arm: np.ndarray  # from the centre of the orbit to x


def span_of(motions: Motions, chosen: list[int]) -> Span:
    x, small = motions.x, motions.eps**0.3
    tangents, offset = motions.tangents[chosen], motions.generic - x
    changes = motions.at(motions.generic)[chosen] - tangents
    misfit = changes - motions.derivative(x, offset)[chosen]
    if not np.linalg.norm(misfit) <= small * np.linalg.norm(changes):
        raise NoVolume("its motions neither commute nor are linear in x")

    basis = _extended(motions, tangents[:0], tangents)
    images: list[np.ndarray] = []
    while len(images) < len(basis):
        images.append(motions.derivative(x, basis[len(images)])[chosen])
        basis = _extended(motions, basis, images[-1])
        if len(basis) > _WIDEST:
            raise NoVolume(UNKNOWN)
    weighted = motions.weighted(basis)
    generators = np.transpose(np.array(images) @ weighted.T, (1, 2, 0))
    if np.linalg.norm(generators + generators.mT) > small * np.linalg.norm(generators):
        raise NoVolume(UNEVEN)
    stacked, velocities = generators.reshape(-1, len(basis)), (tangents @ weighted.T).ravel()
    arm = np.linalg.lstsq(stacked, velocities, small)[0]
    if np.linalg.norm(stacked @ arm - velocities) > small * np.linalg.norm(velocities):
        raise NoVolume(NOT_COMPACT)  # nothing stays in place, as under a translation
    return Span(basis, generators, arm)


def _extended(motions: Motions, basis: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The basis, with what the rows add to it."""
    longest = motions.lengths(rows).max()
    rows = motions.beside(basis, rows) if len(basis) else rows
    squares, mixtures = np.linalg.eigh(rows @ motions.weighted(rows).T)
    new = squares > motions.eps**0.6 * longest**2
    return np.vstack([basis, (mixtures[:, new] / np.sqrt(squares[new])).T @ rows])


def curved_volume(motions: Motions, span: Span, dimension: int) -> float:
    size, radius = len(span.arm), float(np.linalg.norm(span.arm))
    if size == dimension + 1:
        return 2 * np.pi ** (size / 2) / math.gamma(size / 2) * radius**dimension
    turns = _angular_momenta(span.generators, motions.eps**0.3)
    stretch = np.linalg.norm(span.arm @ span.basis) / radius  # from lengths in M to plain ones
    tolerance = motions.tolerance(radius * stretch) / stretch
    axes, speeds, _ = np.linalg.svd(turns @ span.arm)
    if dimension == 2:  # a sphere, or a projective plane if a half turn brings the state back
        flipped = expm(np.pi * np.tensordot(axes[:, 0], turns, 1)) @ span.arm
        covers = 1 + (np.linalg.norm(flipped - span.arm) <= tolerance)
        return 4 * np.pi * speeds[0] * speeds[1] / covers
    if dimension != 3:
        raise NoVolume(UNCLEAR)
    is_spinor = np.linalg.norm(expm(2 * np.pi * turns[0]) - np.eye(size)) > 1
    whole = 8 * np.pi**2 * (1 + is_spinor) * speeds.prod()
    return whole / _symmetry_number(turns, span.arm, tolerance)


def _angular_momenta(generators: np.ndarray, small: float) -> np.ndarray:
    """A basis in which the commutator of any two is the third, up to its sign."""
    _, sizes, rows = np.linalg.svd(generators.reshape(len(generators), -1), full_matrices=False)
    turns = rows[sizes > small * sizes[0]].reshape(-1, *generators.shape[1:])
    if len(turns) != 3:
        raise NoVolume(UNKNOWN)
    commutator = turns[0] @ turns[1] - turns[1] @ turns[0]
    scale = np.sum(commutator * turns[2])
    if not np.linalg.norm(commutator - scale * turns[2]) < small * abs(scale):
        raise NoVolume(UNKNOWN)
    return turns / scale


def _symmetry_number(turns: np.ndarray, arm: np.ndarray, tolerance: float) -> int:
    """How many turns leave the arm in place, by Gauss and Newton's method from random ones."""
    spin, rng = float(np.linalg.norm(turns[0], 2)), np.random.default_rng(0)
    angles = rng.uniform(-2 * np.pi, 2 * np.pi, (round(_STARTS * max(spin, 1)), 3))
    matrices, inverse = expm(np.tensordot(angles, turns, 1)), np.linalg.pinv(turns @ arm)
    for _ in range(_STEPS):
        steps = (arm @ matrices - arm) @ inverse
        steps /= np.maximum(spin * np.linalg.norm(steps, axis=1, keepdims=True), 1)
        matrices = matrices @ expm(np.tensordot(steps, turns, 1))
    found = matrices[np.linalg.norm(matrices @ arm - arm, axis=1) <= tolerance]
    hits = []
    while len(found):
        same = np.linalg.norm(found - found[0], axis=(1, 2)) <= _SAME_TURN
        hits.append(same.sum())
        found = found[~same]
    if min(hits, default=0) < 2:  # so others may have been missed
        raise NoVolume(UNCLEAR)
    return len(hits)
