"""Between the user's x (any array or pytree) and the flat vector that solvers work on."""

import math
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxhisd.systems.networks import Fixed, unknowns_of
from jaxhisd.systems.transfer import is_key
from jaxhisd.systems.warning import warn


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def without_gradient(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def in_transformation() -> bool:
    """Whether this call is inside `jit`, `vmap` or `grad`, even with constant arguments."""
    with jax.extend.core.take_current_trace() as current:
        pass
    with jax.core.eval_context(), jax.extend.core.take_current_trace() as outermost:
        return current is not outermost


def is_numbers(node: Any) -> bool:
    """Whether a list or tuple spells one array, as opposed to holding several."""
    if not isinstance(node, list | tuple) or hasattr(node, "_fields"):
        return False
    return all(_is_number(item) or is_numbers(item) for item in node)


def _is_number(item: Any) -> bool:
    return isinstance(item, int | float | np.number) or getattr(item, "shape", None) == ()


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)


def as_arrays(x: PyTree, name: str) -> PyTree:
    """The unknowns of x: lists of numbers become arrays, and what is not real is refused."""

    def convert(leaf: Any) -> Any:
        try:
            if not isinstance(leaf, jax.Array):
                leaf = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
        except ValueError:
            raise ValueError(f"{name} has rows of unequal length; make them equal.") from None
        if np.iscomplexobj(leaf):
            raise TypeError(f"{name} is complex; pass its real and imaginary parts as two arrays.")
        if is_key(leaf) or not (leaf.dtype.kind in "iub" or _is_float(leaf)):
            raise TypeError(f"{name} must be an array of real numbers or a pytree of such arrays.")
        return leaf

    return jax.tree.map(convert, unknowns_of(x), is_leaf=is_numbers)


def require_real(value: PyTree, what: str) -> None:
    if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(value)):
        raise TypeError(
            f"{what} returns complex numbers for a real x. Return their real part if that is what "
            "you mean, or make the real and imaginary parts separate unknowns and equations."
        )


def working_dtype(x: PyTree, name: str) -> np.dtype:
    """The float type to compute in: that of x, as far as JAX's precision setting allows."""
    floats = [np.promote_types(a.dtype, np.float32) for a in jax.tree.leaves(x) if _is_float(a)]
    wanted = np.result_type(*floats) if floats else np.dtype(np.float64)
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wanted.itemsize > 4 else wanted))
    if floats and dtype != wanted:
        warn(
            f"{name} is {wanted} but JAX computes in {dtype}. For double precision call "
            'jax.config.update("jax_enable_x64", True) at the start of your program.'
        )
    return dtype


@dataclass(frozen=True)
class Layout:
    """The structure of one state. Leading axes (time, start, direction) pass through."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    fixed: Fixed | None = None

    @classmethod
    def of(cls, x: PyTree, leading: int = 0) -> "Layout":
        leaves, treedef = jax.tree.flatten(x)
        return cls(treedef, tuple(tuple(np.shape(leaf)[leading:]) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.treedef)

    def fits(self, value: PyTree) -> bool:
        other = Layout.of(value)
        return (other.treedef, other.shapes) == (self.treedef, self.shapes)

    def flatten(self, x: PyTree) -> Any:
        """NumPy leaves give a NumPy vector, so host code never touches a device."""
        leaves = jax.tree.leaves(x)
        xp: Any = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
        rows = [
            xp.reshape(leaf, (*np.shape(leaf)[: np.ndim(leaf) - len(shape)], math.prod(shape)))
            for leaf, shape in zip(leaves, self.shapes, strict=True)
        ]
        return rows[0] if len(rows) == 1 else xp.concatenate(rows, axis=-1)

    def broadcast(self, value: PyTree) -> Any:
        """The flat form of a number, or of something shaped like x."""
        if hasattr(value, "shape"):
            xp: Any = jnp if isinstance(value, jax.Array) else np
            return xp.broadcast_to(value, self.shapes[0] if self.is_array else self.size).ravel()
        leaves = zip(self.treedef.flatten_up_to(value), self.shapes, strict=True)
        xp = jnp if is_traced(value) else np
        return self.flatten([xp.broadcast_to(leaf, shape) for leaf, shape in leaves])

    def state(self, flat: Any) -> PyTree:
        """x as the user knows it."""
        return self.whole(self.unflatten(flat))

    def whole(self, unknowns: PyTree) -> PyTree:
        return unknowns if self.fixed is None else eqx.combine(unknowns, self.fixed.tree)

    def unflatten(self, flat: Any) -> PyTree:
        """The unknowns alone, as a gradient or a direction has them."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            part = flat if len(self.shapes) == 1 else flat[..., start:stop]
            leaves.append(part.reshape(*flat.shape[:-1], *shape) if shape else part[..., 0])
            start = stop
        return jax.tree.unflatten(self.treedef, leaves)
