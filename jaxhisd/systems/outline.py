"""A pytree less its numbers: all that tracing sees of it, and so the key to traced code."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.systems.settings import shaping_settings


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct)


class Outline(NamedTuple):
    treedef: Any
    others: tuple  # each leaf that is no array, with its type, since 1, 1.0 and True are equal
    shapes: tuple
    settings: tuple

    def filled(self, arrays: PyTree) -> PyTree:
        return eqx.combine(arrays, self.treedef.unflatten([leaf for leaf, _ in self.others]))


def outlined(tree: PyTree) -> tuple[Outline, PyTree]:
    """The outline, and the arrays that fill it. Shapes may stand for arrays."""
    arrays, rest = eqx.partition(tree, _is_array)
    leaves, treedef = jax.tree.flatten(rest)
    shapes = tuple(
        (a.shape, jax.dtypes.canonicalize_dtype(a.dtype, allow_extended_dtype=True))
        for a in jax.tree.leaves(arrays)
    )
    others = tuple((leaf, type(leaf)) for leaf in leaves)
    return Outline(treedef, others, shapes, shaping_settings()), arrays
