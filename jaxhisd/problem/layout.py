"""Between the user's x (any array or pytree) and the real flat vector that solvers work on."""

import math
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxhisd.problem.evaluation.transfer import is_key
from jaxhisd.problem.networks import Fixed, unknowns_of
from jaxhisd.problem.warning import warn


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
    scalar = isinstance(item, int | float | complex | np.number)
    return scalar or getattr(item, "shape", None) == ()


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def as_arrays(x: PyTree, name: str) -> PyTree:
    """The unknowns of x: lists of numbers become arrays, and what holds no numbers is refused."""

    def convert(leaf: Any) -> Any:
        try:
            if not isinstance(leaf, jax.Array):
                leaf = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
        except ValueError:
            raise ValueError(f"{name} has rows of unequal length; make them equal.") from None
        if is_key(leaf) or not (leaf.dtype.kind in "iub" or _is_float(leaf)):
            raise TypeError(f"{name} must be an array of numbers or a pytree of such arrays.")
        return leaf

    return jax.tree.map(convert, unknowns_of(x), is_leaf=is_numbers)


def require_real(value: PyTree, what: str) -> None:
    if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(value)):
        raise TypeError(
            f"{what} returns complex numbers, but must return real ones. Take .real of a value "
            "that is real in exact arithmetic, such as vdot(z, z)."
        )


def working_dtype(x: PyTree, name: str) -> np.dtype:
    """The real type to compute in: that of x, as far as JAX's precision setting allows."""
    floats = [np.promote_types(a.dtype, np.float32) for a in jax.tree.leaves(x) if _is_float(a)]
    wanted = np.result_type(*floats) if floats else np.dtype(np.float64)
    real = np.finfo(wanted).dtype
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if real.itemsize > 4 else real))
    if floats and dtype != real:
        warn(
            f"{name} is {wanted} but JAX computes in {dtype}. For double precision call "
            'jax.config.update("jax_enable_x64", True) at the start of your program.'
        )
    return dtype


def _library(values: PyTree) -> Any:
    """NumPy values give NumPy results, so host code never touches a device."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def _as_pairs(z: Any) -> Any:
    xp = _library(z)
    return xp.stack([xp.real(z), xp.imag(z)], axis=-1)


def _from_pairs(pairs: Any) -> Any:
    if isinstance(pairs, jax.Array):
        return jax.lax.complex(pairs[..., 0], pairs[..., 1])
    z = np.empty(pairs.shape[:-1], np.result_type(pairs.dtype, np.complex64))
    z.real, z.imag = pairs[..., 0], pairs[..., 1]  # 1j * inf would spoil the real part
    return z


@dataclass(frozen=True)
class Layout:
    """The structure of one state. Leading axes (time, start, direction) pass through.

    `shapes` are the user's. A complex number takes two neighbouring places of the flat vector,
    the real part first, and `size` counts both.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    fixed: Fixed | None = None
    complex_leaves: tuple[bool, ...] = ()  # one for each leaf; by default all are real

    def __post_init__(self) -> None:
        if not self.complex_leaves:
            object.__setattr__(self, "complex_leaves", (False,) * len(self.shapes))

    @classmethod
    def of(cls, x: PyTree, leading: int = 0) -> "Layout":
        leaves, treedef = jax.tree.flatten(x)
        shapes = tuple(tuple(np.shape(leaf)[leading:]) for leaf in leaves)
        return cls(treedef, shapes, complex_leaves=tuple(map(np.iscomplexobj, leaves)))

    @property
    def is_complex(self) -> bool:
        """Whether any leaf is."""
        return any(self.complex_leaves)

    @property
    def real(self) -> "Layout":
        """The same flat vector as real arrays: a complex leaf gains a last axis of length 2."""
        if not self.is_complex:
            return self
        leaves = zip(self.shapes, self.complex_leaves, strict=True)
        return Layout(self.treedef, tuple((*s, 2) if paired else s for s, paired in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.real.shapes)

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.treedef)

    def fits(self, value: PyTree, leading: int = 0) -> bool:
        """Whether the structure and shapes agree, whatever the types."""
        other = Layout.of(value, leading)
        return (other.treedef, other.shapes) == (self.treedef, self.shapes)

    def require_types(self, value: PyTree, what: str) -> None:
        """A real leaf may stand for a complex one, but not the reverse."""
        for leaf, paired in zip(jax.tree.leaves(value), self.complex_leaves, strict=True):
            if np.iscomplexobj(leaf) and not paired:
                raise TypeError(
                    f"{what} is complex where x0 is real. Make x0 complex, as by x0 + 0j, or take "
                    "the real part if that is what you mean."
                )

    def flatten(self, x: PyTree) -> Any:
        leaves = zip(jax.tree.leaves(x), self.complex_leaves, strict=True)
        parts = [_as_pairs(leaf) if paired else leaf for leaf, paired in leaves]
        xp = _library(parts)
        rows = [
            xp.reshape(part, (*np.shape(part)[: np.ndim(part) - len(shape)], math.prod(shape)))
            for part, shape in zip(parts, self.real.shapes, strict=True)
        ]
        return rows[0] if len(rows) == 1 else xp.concatenate(rows, axis=-1)

    def broadcast(self, value: PyTree) -> Any:
        """The flat form of a size or a bound: a number, or something shaped like x.

        At a complex leaf a real value serves both parts, and a complex one gives each its own.
        """
        if hasattr(value, "shape") and not self.is_array:
            if not np.iscomplexobj(value):
                return _library(value).broadcast_to(value, self.size)
            value = self.treedef.unflatten([value] * len(self.shapes))
        leaves = self.treedef.flatten_up_to(value)
        self.require_types(leaves, "A size or a bound")
        xp = jnp if is_traced(value) else np
        parts = []
        for leaf, paired, shape in zip(leaves, self.complex_leaves, self.real.shapes, strict=True):
            part = xp.asarray(leaf)
            if paired:
                part = _as_pairs(part) if np.iscomplexobj(part) else part[..., None]
            parts.append(xp.broadcast_to(part, shape))
        return self.real.flatten(parts)

    def state(self, flat: Any) -> PyTree:
        """x as the user knows it."""
        return self.whole(self.unflatten(flat))

    def whole(self, unknowns: PyTree) -> PyTree:
        return unknowns if self.fixed is None else eqx.combine(unknowns, self.fixed.tree)

    def unflatten(self, flat: Any) -> PyTree:
        """The unknowns alone, as a gradient or a direction has them."""
        leaves, start = [], 0
        for shape, paired in zip(self.real.shapes, self.complex_leaves, strict=True):
            stop = start + math.prod(shape)
            part = flat if len(self.shapes) == 1 else flat[..., start:stop]
            part = part.reshape(*flat.shape[:-1], *shape) if shape else part[..., 0]
            leaves.append(_from_pairs(part) if paired else part)
            start = stop
        return jax.tree.unflatten(self.treedef, leaves)
