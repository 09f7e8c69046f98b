"""The lowest modes of a sparse symmetric matrix, on the host.

They are preconditioned with the factor of A + shift · B, which the shift makes just positive
definite. A factor costs some twenty solves, so that of an earlier A serves until it is too slow.
Modes in a tight cluster, as at the edge of a band, need a shift right beneath them instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from jaxhisd.arrays import eagerly
from jaxhisd.linalg.factor import factored
from jaxhisd.linalg.sparsity import Pattern
from jaxhisd.linalg.vectors import orthonormalising

_GUARDS = 2  # modes beyond the wanted ones, which speed up the last of them
_MARGIN = 0.25  # of the block's range: how far the shift lies beyond the lowest eigenvalue
_FAR = 4  # margins, from which a shift is worth another factor
_PATIENCE = 2  # sweeps with one factor before another is considered
_LONG = 8  # sweeps with one factor before the shift moves past the settled modes
_COLD_SWEEPS = 2  # from a cold start, every mode is refined this often before any is trusted
_MOST_SHIFTS = 40
_DEPENDENT = 1e-12  # the squared length that a unit vector must add to a basis


class Reference(NamedTuple):
    """What the preconditioner is the factor of."""

    matrix: sparse.csr_array
    shift: float


class _Inner(NamedTuple):
    """A preconditioner whose shift lies within the spectrum."""

    entries: np.ndarray  # of A - level · B
    level: float
    corrections: np.ndarray  # how a solution gives way to restore each constraint


class Pairs(NamedTuple):
    """Approximate modes by ascending value, orthonormal in B, and the errors of A v = λ B v."""

    values: np.ndarray
    vectors: np.ndarray
    images: np.ndarray  # under A
    weighted: np.ndarray  # under B
    residuals: np.ndarray


class Pencil:
    """A v = λ B v for the v with fixed · v = 0. The rows of `fixed` are orthonormal or zero."""

    def __init__(
        self,
        pattern: Pattern,
        matrix: sparse.csr_array,
        fixed: np.ndarray,
        dtype: np.dtype,
        reference: Reference | None = None,
        mass: sparse.csr_array | None = None,
    ):
        self.pattern, self.matrix, self.mass, self.reference = pattern, matrix, mass, reference
        self.fixed = fixed[fixed.any(axis=1)].astype(float)
        self._rounded = dtype.type  # a shift must survive the caller's precision
        self._noise = np.random.default_rng(0)
        self._inner: _Inner | None = None

    def project(self, v: np.ndarray) -> np.ndarray:
        return v - v @ self.fixed.T @ self.fixed if len(self.fixed) else v

    def times(self, v: np.ndarray) -> np.ndarray:
        return self.project(np.ascontiguousarray((self.matrix @ v.T).T))

    def _weighted(self, v: np.ndarray) -> np.ndarray:
        return v if self.mass is None else self.project(np.ascontiguousarray((self.mass @ v.T).T))

    def _shifted(self, reference: Reference) -> np.ndarray:
        mass = self.pattern.identity if self.mass is None else self.mass.data
        return reference.matrix.data + reference.shift * mass

    def precondition(self, r: np.ndarray) -> np.ndarray:
        if self._inner is not None:
            # Projecting would not do: near an eigenvalue, the constraints change the inverse much.
            with factored(self.pattern, self._inner.entries) as factor:
                d = factor.solve(r)
            return self.project(d - d @ self.fixed.T @ self._inner.corrections)
        assert self.reference is not None
        with factored(self.pattern, self._shifted(self.reference)) as factor:
            return self.project(factor.solve(r))

    @property
    def level(self) -> float:
        """The preconditioner magnifies the modes nearest to this."""
        assert self.reference is not None
        return -self.reference.shift if self._inner is None else self._inner.level

    def refactor(self, lowest: float, margin: float) -> None:
        """Shift beyond the estimate `lowest`, and further until the pivots show it is enough."""
        for _ in range(_MOST_SHIFTS):
            self.reference = Reference(self.matrix, float(self._rounded(margin - lowest)))
            with factored(self.pattern, self._shifted(self.reference)) as factor:
                if factor.is_definite:
                    return
            margin *= _FAR
        raise np.linalg.LinAlgError("No shift makes the matrix positive definite.")

    def approach(self, value: float, margin: float, settled: int) -> None:
        """Shift towards `value`, as far as the pivots show only `settled` modes below the level."""
        while 0 < _FAR * margin < value - self.level:
            level = value - margin
            below = self.count_below(level)
            if below is not None and below <= settled:
                entries = self._shifted(Reference(self.matrix, -level))
                with factored(self.pattern, entries) as factor:
                    answers = factor.solve(self.fixed)
                corrections = np.linalg.solve(self.fixed @ answers.T, answers)
                self._inner = _Inner(entries, level, corrections)
                return
            margin *= _FAR

    def count_below(self, level: float) -> int | None:
        """Exactly how many eigenvalues lie below `level`; None if the factor is unstable."""
        shifted = self.matrix.copy()
        shifted.data = self._shifted(Reference(self.matrix, -level))
        with factored(self.pattern, shifted.data) as factor:
            return factor.negatives(shifted, self.fixed)

    def smooth_noise(self, count: int) -> np.ndarray:
        return self.precondition(self.project(self._noise.random((count, self.pattern.size)) - 0.5))

    def pairs(self, rows: np.ndarray, known: Pairs | None = None, keep: int | None = None) -> Pairs:
        """The best that the rows span together with the known pairs (Rayleigh-Ritz)."""
        rows = self.project(rows)
        for _ in range(2):
            if known is not None:
                rows = rows - rows @ known.weighted.T @ known.vectors
            rows = self._orthonormal(rows)
        images = self.times(rows)
        if known is not None:
            rows, images = np.vstack([known.vectors, rows]), np.vstack([known.images, images])
        values, mix = np.linalg.eigh(rows @ images.T)
        values, mix = values[:keep], mix.T[:keep]
        vectors, images = mix @ rows, mix @ images
        weighted = self._weighted(vectors)
        return Pairs(values, vectors, images, weighted, images - values[:, None] * weighted)

    def _orthonormal(self, rows: np.ndarray) -> np.ndarray:
        gram = rows @ self._weighted(rows).T
        lengths = np.sqrt(np.diagonal(gram))
        lengths = np.where(lengths > 0, lengths, np.inf)
        with eagerly(gram.dtype):
            mix, used = orthonormalising(gram / lengths / lengths[:, None], _DEPENDENT)
        return np.asarray(mix[used]) / lengths @ rows


def lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def lowest_pairs(
    pencil: Pencil,
    start: np.ndarray,
    wanted: Callable[[np.ndarray], int],
    unsettled: Callable[[Pairs], np.ndarray],
    sweeps: int,
) -> Pairs:
    """LOBPCG from the nonzero rows of `start`, until the first `wanted(values)` have settled.

    Only those and their guards are carried, and never more than `start` has rows.
    """
    room, start = len(start), start[start.any(axis=1)].astype(float)
    cold = pencil.reference is None
    if cold:
        pencil.refactor(*_first_shift(pencil, room))
        start = np.vstack([start, pencil.smooth_noise(_GUARDS + 1)])
    pairs = pencil.pairs(start, keep=room)
    earlier, age = start[:0], 0
    for sweep in range(sweeps):
        need, held = wanted(pairs.values), len(pairs.values)
        keep = min(need + _GUARDS, room)
        active = unsettled(pairs) | (cold and sweep < _COLD_SWEEPS)
        if held >= keep and not active[:need].any():
            break
        if age >= _PATIENCE and _refreshed(pencil, pairs.values):
            age = 0
        elif cold and age >= _LONG:
            _approach_unsettled(pencil, pairs, int(np.argmax(active)))
            age = 0
        active[need + 1 :] &= cold
        rows = [pencil.precondition(pairs.residuals[active]), earlier]
        if held < keep:
            rows.append(pencil.smooth_noise(keep - held))
        last, pairs = pairs, pencil.pairs(np.vstack(rows), pairs, max(keep, held * cold))
        earlier, age = last.vectors[active] if sweep else earlier, age + 1
    return pairs


def _first_shift(pencil: Pencil, modes: int) -> tuple[float, float]:
    """Gershgorin's bound on the lowest eigenvalue, and the range of the modes on a plane grid."""
    diagonal, sums = pencil.matrix.diagonal(), abs(pencil.matrix).sum(axis=1)
    weights = 1.0 if pencil.mass is None else pencil.mass.diagonal()
    lowest = np.min((diagonal + np.abs(diagonal) - sums) / weights)
    typical = np.median(sums / weights) or np.max(sums / weights) or 1.0
    return float(lowest), float(_MARGIN * typical * modes / len(sums))


def _refreshed(pencil: Pencil, values: np.ndarray) -> bool:
    """Factor anew if the old one is of another matrix, or has much too large a shift."""
    assert pencil.reference is not None
    distance = values[0] + pencil.reference.shift
    # A block within one repeated eigenvalue has no range.
    margin = max(_MARGIN * (values[-1] - values[0]), abs(distance) / _FAR**3)
    if pencil.reference.matrix is pencil.matrix and distance <= _FAR * margin:
        return False
    pencil.refactor(values[0], margin)
    return True


def _approach_unsettled(pencil: Pencil, pairs: Pairs, first: int) -> None:
    """A value is off by about its residual at most, so the shift stays that far beneath it."""
    error = np.linalg.norm(pairs.residuals[first]) / np.linalg.norm(pairs.weighted[first])
    pencil.approach(float(pairs.values[first]), float(error), first)
