"""A pytree less its numbers: all that tracing sees of it, and so the key to traced code."""

from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.problem.evaluation.jaxpr_key import hashable
from jaxhisd.problem.evaluation.settings import shaping_settings


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct)


@dataclass(frozen=True)
class CacheKey:
    treedef: Any
    others: tuple = field(compare=False)  # the leaves that are no arrays
    keys: tuple  # of those
    shapes: tuple
    settings: tuple

    def filled(self, arrays: PyTree) -> PyTree:
        return eqx.combine(arrays, self.treedef.unflatten(self.others))


def split_off_arrays(tree: PyTree) -> tuple[CacheKey, PyTree]:
    """The key, and the arrays that fill it. Shapes may stand for arrays."""
    arrays, rest = eqx.partition(tree, _is_array)
    leaves, treedef = jax.tree.flatten(rest)
    shapes = tuple(
        (a.shape, jax.dtypes.canonicalize_dtype(a.dtype, allow_extended_dtype=True))
        for a in jax.tree.leaves(arrays)
    )
    keys = tuple(map(hashable, leaves))
    return CacheKey(treedef, tuple(leaves), keys, shapes, shaping_settings()), arrays
