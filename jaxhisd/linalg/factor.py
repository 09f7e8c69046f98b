"""Sparse LDLᵀ factors on the host, kept so that one serves many calls."""

import contextlib
import functools
import importlib.util
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from jaxhisd.linalg.sparsity import Pattern

_KEPT_PATTERNS = 4
_SPARE = 2  # idle factors of one pattern, beyond the most that were ever in use at once
_BACKWARD_ERROR = 1e-10  # a factor that solves worse than this has met a tiny pivot


def can_factor() -> bool:
    """An image made for a GPU often lacks QDLDL. Large systems then use products alone."""
    return importlib.util.find_spec("qdldl") is not None


def _first_factor(upper: sparse.csc_array) -> Any:
    import qdldl

    return qdldl.Solver(upper, upper=True)


class Factor:
    """Of symmetric matrices with one pattern. It does not pivot, so its order is found once."""

    def __init__(self, pattern: Pattern):
        self.key: int | None = None
        self._upper, self._places = _upper_half(pattern)
        self._solver: Any = None
        self.pivots = np.full(pattern.size, np.nan)

    def update(self, values: np.ndarray) -> None:
        """To the matrix with these entries, in the pattern's order."""
        self._upper.data = values.take(self._places)
        try:
            if self._solver is None:
                self._solver = _first_factor(self._upper)
            else:
                self._solver.update(self._upper, upper=True)
            self.pivots = self._solver.factors()[1]
        except (RuntimeError, ValueError):  # the first factorisation has met a zero pivot
            self.pivots = np.zeros_like(self.pivots)
        # An update stops at one without a word, and leaves the rest of the last factor in place.
        if not self.pivots.all():
            self.pivots = np.full_like(self.pivots, np.nan)

    @property
    def is_definite(self) -> bool:
        return bool(np.all(self.pivots > 0))

    def solve(self, b: np.ndarray) -> np.ndarray:
        """For a vector, or for each row."""
        if np.isnan(self.pivots[0]):
            return np.full_like(b, np.nan)
        if b.ndim == 1:
            return self._solver.solve(b)
        return np.array([self._solver.solve(row) for row in b]).reshape(b.shape)

    def negatives(self, matrix: sparse.csr_array, fixed: np.ndarray) -> int | None:
        """How many eigenvalues of the factored `matrix` are negative on the v with fixed · v = 0.

        That is the number of negative pivots (Sylvester), less that of the block which the
        constraints border it with. None if the factor cannot be trusted.
        """
        b = np.random.default_rng(0).normal(size=len(self.pivots))
        x = self.solve(b)
        terms = np.linalg.norm(abs(matrix) @ np.abs(x))
        if not np.linalg.norm(matrix @ x - b) <= _BACKWARD_ERROR * terms:
            return None
        border = np.linalg.eigvalsh(fixed @ self.solve(fixed).T)
        return int(np.sum(self.pivots < 0)) - int(np.sum(border < 0))


def is_definite(matrix: sparse.csr_array) -> bool:
    """Whether a symmetric matrix is positive definite."""
    try:  # on the diagonal alone, the pivots of LU are those of LDLᵀ
        factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:  # a pivot is zero
        return False
    return np.array_equal(factor.perm_r, factor.perm_c) and bool(np.all(factor.U.diagonal() > 0))


def _upper_half(pattern: Pattern) -> tuple[sparse.csc_array, np.ndarray]:
    """The upper triangle, and where each of its entries is among those of the whole."""
    whole = pattern.matrix(np.ones((pattern.colour_count, pattern.size)))
    whole.data = np.arange(1.0, whole.nnz + 1)
    upper = sparse.triu(whole, format="csc")
    return upper, upper.data.astype(np.intp) - 1


class _Shelf:
    """Idle factors, the oldest first. A factor is not thread-safe, so it is lent to one caller."""

    def __init__(self, pattern: Pattern):
        self._pattern, self._lock = pattern, threading.Lock()
        self._idle: list[Factor] = []
        self._lent = self._busiest = 0

    def take(self, key: int) -> Factor:
        with self._lock:
            self._lent += 1
            self._busiest = max(self._busiest, self._lent)
            for i, factor in enumerate(self._idle):
                if factor.key == key:
                    return self._idle.pop(i)
            if len(self._idle) + self._lent > self._busiest + _SPARE:
                return self._idle.pop(0)
        return Factor(self._pattern)

    def give_back(self, factor: Factor) -> None:
        with self._lock:
            self._lent -= 1
            self._idle.append(factor)


_shelf_of = functools.lru_cache(_KEPT_PATTERNS)(_Shelf)


@contextlib.contextmanager
def factored(pattern: Pattern, values: np.ndarray) -> Iterator[Factor]:
    """The factor of the matrix with these entries; a recent one is not computed again."""
    shelf, key = _shelf_of(pattern), hash(values.tobytes())
    factor = shelf.take(key)
    try:
        if factor.key != key:
            factor.key = None
            factor.update(values)
            factor.key = key
        yield factor
    finally:
        shelf.give_back(factor)
