"""A Layout as plain JSON values, and back. No class is ever imported by name."""

import math
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxhisd.problem.layout import Layout

MAX_SIZE = 2**25  # numbers in one state
MAX_DEPTH = 64
MAX_AXES = 32


class Invalid(ValueError):
    """Something that a store may not hold. The caller adds the file's name and the remedy."""


def require(condition: Any, complaint: str) -> None:
    if not condition:
        raise Invalid(complaint)


def describe(layout: Layout) -> Any:
    """None, or {kind: content}, where kind is array, list, tuple, dict or fields."""
    # Only an instance of a custom node tells the names of its children.
    sample = layout.treedef.unflatten([np.broadcast_to(0.0, shape) for shape in layout.shapes])
    return _describe(sample, layout.treedef, iter(layout.shapes))


def _describe(node: Any, treedef: Any, shapes: Iterator[tuple[int, ...]]) -> Any:
    if treedef.node_data() is None:
        return {"array": [int(n) for n in next(shapes)]}
    if node is None:
        return None
    pairs, _ = jax.tree_util.tree_flatten_with_path(node, is_leaf=lambda other: other is not node)
    children = [
        _describe(child, below, shapes)
        for (_, child), below in zip(pairs, treedef.children(), strict=True)
    ]
    if type(node) in (list, tuple):
        return {type(node).__name__: children}
    keys = [_key(path[0]) for path, _ in pairs]
    names = [key if type(key) in (str, int) else str(key) for key in keys]
    if len(set(names)) < len(names):
        names = list(range(len(names)))
    kind = "dict" if type(node) is dict and names == keys else "fields"
    return {kind: [list(pair) for pair in zip(names, children, strict=True)]}


def _key(entry: Any) -> Any:
    return next((getattr(entry, a) for a in ("key", "name", "idx") if hasattr(entry, a)), entry)


def rebuild(description: Any) -> Layout:
    """The Layout of a description, which is not trusted."""
    shapes: list[tuple[int, ...]] = []
    layout = Layout(jax.tree.structure(_rebuild(description, shapes, 0)), tuple(shapes))
    require(layout.size > 0, "a state has no numbers")
    require(layout.size <= MAX_SIZE, f"a state has more than {MAX_SIZE} numbers")
    return layout


def _rebuild(node: Any, shapes: list[tuple[int, ...]], depth: int) -> Any:
    malformed = "the layout of x is malformed"
    require(depth <= MAX_DEPTH, f"x is nested more than {MAX_DEPTH} deep")
    if node is None:
        return None
    require(type(node) is dict and len(node) == 1, malformed)
    [(kind, items)] = node.items()
    require(type(items) is list, malformed)
    if kind == "array":
        require(len(items) <= MAX_AXES and all(type(n) is int and n >= 0 for n in items), malformed)
        require(
            math.prod(n for n in items if n) <= MAX_SIZE,
            f"a state has more than {MAX_SIZE} numbers",
        )
        shapes.append(tuple(items))
        return 0
    if kind in ("list", "tuple"):
        children = [_rebuild(item, shapes, depth + 1) for item in items]
        return children if kind == "list" else tuple(children)
    require(kind in ("dict", "fields"), malformed)
    require(all(type(item) is list and len(item) == 2 for item in items), malformed)
    keys = [key for key, _ in items]
    require(all(type(key) in (str, int) for key in keys) and len(set(keys)) == len(keys), malformed)
    pairs = [(key, _rebuild(child, shapes, depth + 1)) for key, child in items]
    if kind == "fields":
        return OrderedDict(pairs)  # JAX would sort a plain dict, and with it the leaves
    require(len({type(key) for key in keys}) <= 1 and keys == sorted(keys), malformed)
    return dict(pairs)
