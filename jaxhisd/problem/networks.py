"""A model as x, such as a network: its float arrays are the unknowns, and the rest stays."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.problem.evaluation.transfer import is_key


def _kind(leaf: Any) -> str:
    """NumPy's letter for the leaf's numbers, or "O" if it holds none."""
    if is_key(leaf) or not (hasattr(leaf, "__array__") or isinstance(leaf, int | float | complex)):
        return "O"
    return (leaf if eqx.is_array(leaf) else np.asarray(leaf)).dtype.kind


def _is_object(node: Any) -> bool:
    return not isinstance(node, dict | list | tuple)


def _is_model(x: PyTree) -> bool:
    """A whole number in a plain container is an unknown, but in an object it is a size."""
    leaves = jax.tree.leaves(x)
    if len(leaves) < 2 or not any(map(eqx.is_inexact_array, leaves)):
        return False
    objects = [n for n in jax.tree.leaves(x, _is_object) if not jax.tree_util.all_leaves([n])]
    sizes = any(_kind(leaf) in "iu" for leaf in jax.tree.leaves(objects))
    return sizes or any(_kind(leaf) in "bO" for leaf in leaves)


def unknowns_of(x: PyTree) -> PyTree:
    """x, with None in place of a model's fixed parts."""
    return eqx.filter(x, eqx.is_inexact_array) if _is_model(x) else x


class Fixed:
    """The parts of a model that are no unknowns. They are compiled in, so they compare by value."""

    def __init__(self, tree: PyTree):
        self.tree = tree
        leaves, treedef = jax.tree.flatten(tree)
        self._key = treedef, tuple(map(_by_value, leaves))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _by_value(leaf: Any) -> Any:
    if isinstance(leaf, jax.core.Tracer):
        return id(leaf)
    if not eqx.is_array(leaf):
        return type(leaf), leaf
    with jax.core.eval_context():
        data = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return leaf.dtype, leaf.shape, data.tobytes()


def fixed_parts(x: PyTree, name: str, starts: int | None = None) -> Fixed | None:
    """Those of one model, or those that a list or a stack of `starts` models shares."""
    if not _is_model(x):
        return None
    rest = eqx.filter(x, eqx.is_inexact_array, inverse=True)
    if starts is None:
        return Fixed(rest)

    def row(i: int) -> PyTree:
        return jax.tree.map(lambda a: a[i] if np.shape(a)[:1] == (starts,) else a, rest)

    first, *others = map(Fixed, rest if isinstance(x, list) else map(row, range(starts)))
    if any(other != first for other in others):
        raise ValueError(
            f"The models in {name} differ in more than their float arrays. Give them the same "
            "functions, keys and integers, or pass what differs in args with args_per_start."
        )
    return first
