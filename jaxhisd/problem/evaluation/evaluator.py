"""The user's functions and their derivatives, for traced code and for eager code alike.

Traced code just calls them. In an eager run they are all that is compiled, each by itself.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.arrays import as_the_caller, eagerly, rounded, xp
from jaxhisd.problem.evaluation.cache_key import CacheKey, split_off_arrays
from jaxhisd.problem.evaluation.code import Code

_KEPT = 64  # compiled functions, each of which keeps alive the trace of the user's


class _Bound(NamedTuple):
    """A function's last constants. They are kept, so that no others can take their identities."""

    identities: tuple[int, ...]
    constants: tuple
    code: Code
    leaves: list


class _Run(NamedTuple):
    dtype: np.dtype
    options: tuple  # of the compiler
    bound: dict[Callable, _Bound]


_run: contextvars.ContextVar[_Run] = contextvars.ContextVar("run")


@contextlib.contextmanager
def eager_run(dtype: np.dtype, options: dict[str, Any]) -> Iterator[None]:
    token = _run.set(_Run(dtype, tuple(options.items()), {}))
    try:
        with eagerly(dtype):
            yield
    finally:
        _run.reset(token)


def call_jax(fn: Callable, constants: tuple, *arrays: PyTree) -> PyTree:
    """`fn(*constants, *arrays)`, for an fn that is written in JAX. Constants may be any pytrees."""
    if not xp.eager:
        return fn(*constants, *arrays)
    run, identities = _run.get(), tuple(map(id, constants))
    if fn not in run.bound or run.bound[fn].identities != identities:
        key, numbers = split_off_arrays(constants)
        leaves, structure = jax.tree.flatten(numbers)
        code = _compiled(fn, key, structure, run.options)
        run.bound[fn] = _Bound(identities, constants, code, jax.device_put(leaves))
    bound, arrays = run.bound[fn], arrays if run.dtype == np.float64 else rounded(arrays)
    call = bound.code.safe_for(bound.leaves, *arrays)
    return jax.tree.map(np.asarray, call(bound.leaves, *arrays))


@functools.lru_cache(_KEPT)
def _compiled(fn: Callable, key: CacheKey, structure: Any, options: tuple) -> Code:
    def call(leaves: list, *arrays: PyTree) -> PyTree:
        with as_the_caller():
            return fn(*key.filled(structure.unflatten(leaves)), *arrays)

    call.__name__ = fn.__name__
    return Code(call, options)
