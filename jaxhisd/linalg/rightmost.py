"""The modes of least real part of a sparse B = -J, which are the rightmost ones of J.

Shift-and-invert finds those near a target, and so may miss a fast oscillation or a second copy of
an eigenvalue. The Cayley transform (B - p)(B + p)⁻¹ with p > 0 shrinks the stable modes and no
others. So if it takes noise outside the known modes to nothing, none of the rest is unstable.
What survives gives the next target (compare Meerbergen and Roose, 1996).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigs

from jaxhisd.arrays import eagerly
from jaxhisd.linalg.eigen import decompose
from jaxhisd.linalg.resolvent import Restricted, Solve
from jaxhisd.linalg.shifted import lengths
from jaxhisd.linalg.tracking import GUARDS, independent

Wanted = Callable[[np.ndarray], int]  # from the values to the number of modes that are needed

_MARGIN = 0.25  # of the block's range: how far the target lies before the lowest eigenvalue
_STEP_ERROR, _STEP_SWEEPS = 0.05, 5
_AT_A_TIME, _RESTARTS, _ARNOLDI_ERROR = 6, 60, 1e-11  # of ARPACK
_ROUNDS = 16  # of ARPACK, each followed by the Cayley transforms
_POLE_RATIO, _REPEATS, _MOST_REPEATS = 10, 16, 512  # between two values of p, and of each transform
_FAINT = 1e-6  # of a mode's typical share in the noise: about the chance that it starts with less
_DEPENDENT = 1e-7


class Schur(NamedTuple):
    """Orthonormal rows whose leading spans are nearly invariant, by ascending real part."""

    values: Any
    basis: Any
    images: Any

    @property
    def matrix(self) -> np.ndarray:
        return self.basis @ self.images.T

    @property
    def residuals(self) -> np.ndarray:
        return self.images - self.matrix.T @ self.basis

    @property
    def target(self) -> float:
        """A shift that magnifies them all, and none overwhelmingly."""
        lowest = self.values[0].real
        return float(lowest - _MARGIN * (np.abs(self.values - lowest).max() + abs(lowest) / 4))

    def leading(self, count: int) -> "Schur":
        return Schur(*(part[: whole_pairs(self.values, count)] for part in self))


def whole_pairs(values: np.ndarray, count: int) -> int:
    """The count, or one more where it would part a complex pair."""
    return min(count + int(np.count_nonzero(values[:count].imag) % 2), len(values))


def _extended(b: Restricted, known: Schur | None, rows: Any) -> Schur:
    """The best that the rows span together with the known modes (Rayleigh-Ritz)."""
    with eagerly(np.dtype(float)):
        rows, used = independent(rows, known and known.basis, b.project)
        rows, images = rows[used], b.times(rows[used])
        if known is not None:
            rows, images = np.vstack([known.basis, rows]), np.vstack([known.images, images])
        if not (len(rows) and np.isfinite(images).all()):
            raise np.linalg.LinAlgError("The modes are not finite.")
        values, mix = decompose(rows @ images.T, False)
    return Schur(values, mix @ rows, mix @ images)


def _noise(b: Restricted, count: int, seed: int = 0) -> np.ndarray:
    return b.project(np.random.default_rng(seed).normal(size=(count, b.size)))


def tracked(b: Restricted, start: np.ndarray, wanted: Wanted) -> tuple[Schur, Solve]:
    """Rough modes from the nonzero rows of `start`, and the inverse that refined them."""
    room, rows = len(start), start[start.any(axis=1)].astype(float)
    modes = _extended(b, None, rows)
    solve = b.inverse(modes.target)
    for sweep in range(_STEP_SWEEPS):
        need = wanted(modes.values)
        lacking = min(need + GUARDS, room) - len(modes.values)
        allowed = _STEP_ERROR * np.abs(modes.values - modes.target)
        if sweep and lacking <= 0 and np.all((lengths(modes.residuals) <= allowed)[:need]):
            break
        rows = solve(np.vstack([modes.residuals, _noise(b, max(lacking, 0), sweep)]))
        modes = _extended(b, modes, np.vstack([rows, solve(rows)]))
        modes = modes.leading(min(wanted(modes.values) + GUARDS, room - 1))
    return modes, solve


def complete(
    b: Restricted, wanted: Wanted, room: int, has_time: Callable[[], bool] = lambda: True
) -> tuple[Schur, bool]:
    """Exact modes, and whether all the others were shown to be stable."""
    near_zero = b.inverse(0)
    target: complex = _extended(b, None, near_zero(near_zero(_noise(b, _AT_A_TIME)))).target
    modes, repeats = None, _REPEATS
    for attempt in range(_ROUNDS):
        modes = _extended(b, modes, _nearest(b, modes, target, attempt))
        need, stable = wanted(modes.values), modes.values[modes.values.real > 0]
        if len(modes.values) - len(stable) >= room or not has_time():
            break
        if need > len(modes.values) or not len(stable):
            target = target.real
            continue
        noise = _damped(b, modes.basis, float(np.abs(stable).max()), repeats)
        if np.linalg.norm(noise) <= _FAINT:
            return modes, True
        survivor = _extended(b, None, np.stack([noise, _beside(modes, b.times(noise))]))
        target = survivor.values[0] - _MARGIN**2 * np.abs(survivor.values[0] - modes.target)
        target, repeats = target if target.imag else target.real, min(2 * repeats, _MOST_REPEATS)
    assert modes is not None
    return modes, False


def _beside(modes: Schur, v: np.ndarray) -> np.ndarray:
    return v - modes.basis @ v @ modes.basis


def _nearest(b: Restricted, known: Schur | None, target: complex, seed: int) -> np.ndarray:
    """Real rows that span some further modes near the target."""
    solve = b.inverse(target, known and known.basis)
    start = solve(_noise(b, 1, seed + 1)[0])
    if not np.isfinite(start).all():
        raise np.linalg.LinAlgError("The target is an eigenvalue.")
    inverse = LinearOperator((b.size, b.size), solve, dtype=start.dtype)
    count = min(max(_AT_A_TIME, len(known.values) if known else 0), b.size // 4)
    try:
        _, vectors = eigs(inverse, count, v0=start, maxiter=_RESTARTS, tol=_ARNOLDI_ERROR)
    except ArpackNoConvergence as partial:
        vectors = partial.eigenvectors
    except ArpackError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    if not vectors.size:
        return np.zeros((1, b.size))
    return orth(np.hstack([vectors.real, vectors.imag]), _DEPENDENT).T


def _damped(b: Restricted, known: np.ndarray, slowest: float, repeats: int) -> np.ndarray:
    """Noise after the Cayley transforms outside the known modes, for p across the spectrum."""
    v, fastest = _noise(b, 1)[0], max(b.reach.max(), slowest)
    count = 1 + int(np.ceil(np.log(fastest / slowest) / np.log(_POLE_RATIO)))
    for p in np.geomspace(fastest, slowest, count):
        solve = b.inverse(-p, known)
        for _ in range(repeats):
            v = b.project(v - known @ v @ known)
            v = v - 2 * p * solve(v)
            if np.linalg.norm(v) > np.sqrt(b.size) / _FAINT:
                return v  # an unstable mode dominates, and must not overflow
    return v
