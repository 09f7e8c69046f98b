"""Which array library `xp` stands for."""

import contextlib
import contextvars
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.arrays import with_jax, with_numpy


class _Mode(NamedTuple):
    library: ModuleType
    dtype: np.dtype | None = None  # the working precision of an eager run
    errors: Any = None  # what the caller has NumPy do about overflow and the like


_TRACING = _Mode(with_jax)
_mode = contextvars.ContextVar("mode", default=_TRACING)


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        return getattr(_mode.get().library, name)


xp: Any = _Namespace()


@contextlib.contextmanager
def _using(mode: _Mode, errors: dict) -> Iterator[None]:
    token = _mode.set(mode)
    try:
        with np.errstate(**errors):
            yield
    finally:
        _mode.reset(token)


def eagerly(dtype: np.dtype) -> contextlib.AbstractContextManager:
    """Compute with NumPy, in this precision. NaN and infinity are ordinary values, as in JAX."""
    errors = _mode.get().errors or np.geterr()
    return _using(_Mode(with_numpy, np.dtype(dtype), errors), {"all": "ignore"})


def as_the_caller() -> contextlib.AbstractContextManager:
    """Step out of an eager run, to trace a function or to call the user's."""
    return _using(_TRACING, _mode.get().errors or {})


def precision_of(x: Any) -> np.dtype:
    """NumPy widens float32 where it meets an integer array, but that adds no accuracy."""
    return _mode.get().dtype or x.dtype


def rounded(tree: PyTree, integers: Any = None) -> PyTree:
    """NumPy arrays in the precision of this eager run, and with this type of `integers` if any."""
    real = _mode.get().dtype
    types = {"f": real, "c": np.result_type(real, np.complex64), "i": integers}

    def convert(leaf: Any) -> Any:
        if not isinstance(getattr(leaf, "dtype", None), np.dtype):  # a random key has none such
            return leaf
        return np.asarray(leaf, types.get(leaf.dtype.kind))

    return jax.tree.map(convert, tree)
