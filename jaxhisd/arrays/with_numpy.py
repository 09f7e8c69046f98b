"""`xp` for an eager run: NumPy, with Python's loops and branches under the names of JAX's."""

import functools
import types
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

eager = True
argsort = functools.partial(np.argsort, stable=True)


def __getattr__(name: str) -> Any:
    globals()[name] = getattr(np, name)  # so that the next look is quick
    return globals()[name]


def rsqrt(x: np.ndarray) -> np.ndarray:
    return 1 / np.sqrt(x)


def stop_gradient(x: PyTree) -> PyTree:
    return x


def with_row(rows: np.ndarray, i: int, row: np.ndarray) -> np.ndarray:
    return with_rows(rows, i, np.asarray(row)[None])


def with_rows(rows: np.ndarray, first: int, block: np.ndarray) -> np.ndarray:
    rows, first = rows.copy(), np.clip(first, 0, len(rows) - len(block))  # as JAX does
    rows[first : first + len(block)] = block
    return rows


def _or_nan(factor: Callable) -> Callable:
    """Where NumPy raises for a singular or broken matrix, JAX gives NaN."""

    def guarded(matrix: np.ndarray, *others: Any, **options: Any) -> Any:
        try:
            if np.isfinite(matrix).all():
                return factor(matrix, *others, **options)
        except np.linalg.LinAlgError:
            pass
        shaped = factor(np.eye(*matrix.shape, dtype=matrix.dtype), *others, **options)
        return jax.tree.map(lambda part: part * np.nan, shaped)

    return guarded


linalg = types.SimpleNamespace(
    **{name: _or_nan(getattr(np.linalg, name)) for name in ("qr", "solve", "svd")},
    eigh=_or_nan(lambda matrix: np.linalg.eigh((matrix + matrix.T) / 2)),
    cholesky=_or_nan(lambda matrix, symmetrize_input=True: np.linalg.cholesky(matrix)),
)


@_or_nan
def eig(matrix: np.ndarray) -> list[np.ndarray]:
    """Complex, even where all the eigenvalues are real."""
    return [part.astype(np.result_type(matrix, np.complex64)) for part in np.linalg.eig(matrix)]


@_or_nan
def solve_triangular(matrix: np.ndarray, b: np.ndarray, lower: bool) -> np.ndarray:
    import scipy.linalg

    return scipy.linalg.solve_triangular(matrix, b, lower=lower, check_finite=False)


def choose(mask: np.ndarray, a: PyTree, b: PyTree) -> PyTree:
    if np.ndim(mask):
        return jax.tree.map(lambda a, b: np.where(mask, a.T, b.T).T, a, b)
    return a if mask else b


def only_if(wanted: np.ndarray, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    return compute() if wanted else otherwise


def cond(holds: np.ndarray, then: Callable, otherwise: Callable, *inputs: PyTree) -> PyTree:
    return then(*inputs) if holds else otherwise(*inputs)


def switch(which: np.ndarray, branches: Sequence[Callable]) -> PyTree:
    return branches[int(which)]()


def while_loop(going: Callable, step: Callable, state: PyTree) -> PyTree:
    while going(state):
        state = step(state)
    return state


def fori_loop(first: int, stop: int, step: Callable, state: PyTree) -> PyTree:
    for i in np.arange(first, stop, dtype=np.int32):
        state = step(i, state)
    return state


def stacked(trees: Sequence[PyTree]) -> PyTree:
    if isinstance(trees[0], np.ndarray | np.generic):
        return np.array(trees)
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def unstacked(tree: PyTree) -> Sequence[PyTree]:
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]


def scan(step: Callable, state: PyTree, rows: PyTree = None, length: int = 0) -> tuple:
    results = []
    for row in [None] * length if rows is None else unstacked(rows):
        state, result = step(state, row)
        results.append(result)
    return state, stacked(results)


def map(fn: Callable, rows: PyTree) -> PyTree:
    """With no rows it returns them, which is right for an fn that keeps their shape."""
    results = [fn(row) for row in unstacked(rows)]
    return stacked(results) if results else rows


def vmap(fn: Callable) -> Callable:
    return functools.partial(map, fn)


def jit(fn: Callable) -> Callable:
    return fn
