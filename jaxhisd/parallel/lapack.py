"""Keeping LAPACK's threads out of the way, and clear of a deadlock in JAX's CPU backend.

jaxlib splits a large stack of matrices over XLA's threads, and waits for them. The kernels run on
those same threads, so if each holds a chunk that does this, they all wait for ever.
"""

import functools
import math
import threading
from contextlib import AbstractContextManager
from typing import Any

from jax.extend.core import subjaxprs

_LEAST_SPLIT = 200_000  # operations, from which jaxlib splits a stack
# Bounds on the operations for an n × n matrix, over n³.
_SPECTRAL, _TRIANGULAR = 30, 3
_COSTS = {
    **dict.fromkeys(["eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"], _SPECTRAL),
    **dict.fromkeys(["cholesky", "lu", "triangular_solve", "tridiagonal_solve"], _TRIANGULAR),
    **dict.fromkeys(["geqp3", "geqrf", "householder_product", "ormqr", "qr"], _TRIANGULAR),
}


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (loads the LAPACK that JAX calls)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _Limit:
    """The limit is the whole process's, so the first holder sets it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limiter = _libraries().limit(limits=1, user_api="blas")
            self._holders += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limiter.restore_original_limits()


_LIMIT = _Limit()


def one_blas_thread() -> AbstractContextManager:
    """On small blocks its own threads only wait, and fight ours for the cores."""
    return _LIMIT


def unsplit_stack(size: int) -> int:
    """A power of two: how many matrices of this size can be diagonalised on one thread."""
    return 1 << (max(_LEAST_SPLIT // (_SPECTRAL * size**3 + 1), 1).bit_length() - 1)


def splits_a_stack(jaxpr: Any) -> bool:
    for eqn in jaxpr.eqns:
        if cost := _COSTS.get(eqn.primitive.name):
            shape = max((var.aval.shape for var in eqn.invars), key=math.prod)
            order = min(eqn.invars[0].aval.shape[-2:])
            if math.prod(shape[:-2]) > 1 and cost * math.prod(shape) * order >= _LEAST_SPLIT:
                return True
    return any(map(splits_a_stack, subjaxprs(jaxpr)))
