"""From a user's call to a `Problem`, refusing a wrong call with its cause and remedy."""

import inspect
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import PyTree

from jaxhisd.systems.audit import audit_symmetry
from jaxhisd.systems.layout import Layout, as_arrays, is_traced, working_dtype
from jaxhisd.systems.problem import Problem, sample
from jaxhisd.systems.system import Energy, System

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def as_system(system: Any) -> System:
    if isinstance(system, System):
        return system
    if not callable(system):
        raise TypeError(
            "system must be a function E(x), hs.Energy, hs.Field or hs.BlackBox, "
            f"not {type(system).__name__}."
        )
    return Energy(system)


def bind(
    system: Any, x: PyTree, args: PyTree, name: str = "x0", batch: bool = False
) -> tuple[Problem, Any]:
    """The problem, and x as a flat vector (as rows of them, for a batch)."""
    system = as_system(system)
    typed = x if _has_arrays(x) else ()  # plain Python numbers have no precision to lose
    x = stacked_starts(x, name) if batch else as_arrays(x, name)
    dtype = working_dtype(typed, name)
    layout = Layout.of(x, leading=int(batch))
    if layout.size == 0:
        raise ValueError(f"{name} is empty; give at least one number.")
    flat = layout.flatten(x).astype(dtype)
    if not is_traced(flat):
        flat = np.asarray(flat)
        _require_finite(flat, name, batch)
    args = traced_numbers(args, dtype)
    shape = jax.ShapeDtypeStruct((layout.size,), dtype)
    problem = Problem(system, args, layout, _dimension(system, args, layout, shape))
    return problem, flat


def audit(problem: Problem, x: Any, name: str = "x0") -> None:
    """The checks that need numbers. They are skipped under `jit`, where there are none."""
    system = problem.system
    if is_traced((problem, x)) or not (system.symmetry or system.space.curved):
        return
    if system.space.curved and not np.isfinite(sample(problem, x[None])[0]).all():
        raise ValueError(
            f"{name} cannot be moved onto the space {system.space}. Start nearer to it, with no "
            "zero vector, and give constraints whose gradients are independent."
        )
    with jax.core.eval_context():
        audit_symmetry(problem, x)


def traced_numbers(args: PyTree, dtype: np.dtype) -> PyTree:
    """Make numbers arrays, so that a new value compiles nothing."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, bool) or not isinstance(leaf, int | float):
            return leaf
        return np.asarray(leaf, dtype if isinstance(leaf, float) else None)

    return jax.tree.map(convert, args)


def _has_arrays(x: PyTree) -> bool:
    return any(isinstance(leaf, np.ndarray | jax.Array) for leaf in jax.tree.leaves(x))


def stacked_starts(x: PyTree, name: str) -> PyTree:
    """Starts come as one pytree with a leading axis, or as a list of single starts."""
    x = as_arrays(x, name)
    if isinstance(x, list):
        if len({Layout.of(start) for start in x}) != 1:
            raise ValueError(f"The starts in {name} differ in shape; give them all the same.")
        x = jax.tree.map(lambda *leaves: np.stack(leaves), *x)
    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(x)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(f"{name} needs a leading axis with one entry for each start.")
    return jax.tree.map(np.asarray, x)


def _require_finite(flat: np.ndarray, name: str, batch: bool) -> None:
    finite = np.isfinite(flat).all(axis=-1)
    if not finite.all():
        where = f"{name}[{np.argmin(finite)}]" if batch else name
        raise ValueError(f"{where} holds NaN or infinity; give finite numbers.")


def _dimension(system: System, args: PyTree, layout: Layout, x: jax.ShapeDtypeStruct) -> int:
    for group in system.symmetry:
        group.fit(layout)
    _require_arity(getattr(system, "fn", None), args)
    try:
        return _traced_dimension(system, args, layout, x).size
    except _UNTRACEABLE as error:
        raise TypeError(
            "The system cannot be traced by JAX: it uses NumPy, math or a Python `if` on x or "
            "args. Write it with jax.numpy and jnp.where, or wrap its gradient in hs.BlackBox."
        ) from error


@eqx.filter_jit
def _probe(system: System, args: PyTree, layout: Layout, x: jax.Array) -> jax.Array:
    _require_bounds(system, args, layout, x)
    shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jnp.zeros(layout.size - system.space.codimension(layout, shape))


def _traced_dimension(system: System, args: PyTree, layout: Layout, x: Any) -> Any:
    """Trace the system once; the inner jit remembers the result for later calls."""
    return eqx.filter_eval_shape(_probe, system, args, layout, x)


def _require_bounds(system: System, args: PyTree, layout: Layout, x: jax.Array) -> None:
    """JAX reads x[2] of a pair as x[1] and says nothing, so a short x0 would go unnoticed."""
    jaxpr = jax.make_jaxpr(lambda x: system.evaluate(layout, x, args))(x)
    # A constant index that is out of range becomes select_n(index < 0, index, ...), then a slice.
    constants = {
        eqn.outvars[0]: eqn.invars[1].val
        for eqn in jaxpr.eqns
        if eqn.primitive.name == "select_n" and isinstance(eqn.invars[1], Literal)
    }
    for eqn in (eqn for eqn in jaxpr.eqns if eqn.primitive.name == "dynamic_slice"):
        array, *starts = eqn.invars
        for start, size in zip(starts, array.aval.shape, strict=True):
            entry = None if isinstance(start, Literal) else constants.get(start)
            if (
                entry is not None
                and array.aval.shape in layout.shapes
                and not -size <= entry < size
            ):
                raise ValueError(
                    f"The system reads entry {entry} along an axis of length {size}; "
                    "give x0 the shape that it expects."
                )


def _require_arity(fn: Any, args: PyTree) -> None:
    try:
        signature = inspect.signature(fn)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*range(1 if args is None else 2))
    except TypeError:
        if not signature.parameters:
            remedy = "if it is a model, call it first: hs.models.name()"
        elif args is None:
            remedy = "take all unknowns as one array x, and pass parameters with args="
        else:
            remedy = "take one second parameter, or leave out args"
        form = "fn(x)" if args is None else "fn(x, args)"
        raise TypeError(f"system is called as {form} but takes {signature}; {remedy}.") from None


def whole_number(value: Any, name: str, least: int) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        hint = " that is static under jit" if is_traced(value) else ""
        raise TypeError(f"{name} must be an integer{hint}, not {value!r}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}.")
    return number


def checked_index(problem: Problem, index: Any) -> int:
    index = whole_number(index, "index", 0)
    if index > problem.dimension:
        raise ValueError(
            f"index is {index} but x has only {problem.dimension} degrees of freedom; "
            f"ask for at most {problem.dimension}."
        )
    return index


def positive(value: Any, name: str, dtype: np.dtype, zero: bool = False) -> Any:
    """A number as a 0-d array. Its sign is checked unless it is traced."""
    if is_traced(value):
        return jnp.asarray(value, dtype)
    number = np.asarray(value)
    if number.shape or number.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be one number, not {value!r}.")
    if not (np.isfinite(number) and (number > 0 or (zero and number == 0))):
        raise ValueError(f"{name} must be finite and {'>=' if zero else '>'} 0, not {value}.")
    return number.astype(dtype)


def checked_frame(
    problem: Problem, v0: PyTree, index: int, dtype: np.dtype, starts: int | None = None
) -> Any:
    """v0 as flat rows, of shape (index, N), or (starts, index, N) for a batch."""
    layout = problem.layout
    v0 = as_arrays(v0, "v0")
    if isinstance(v0, list) and layout.is_array:
        v0 = (jnp if is_traced(v0) else np).stack(v0)
    if index == 0 and sum(np.size(leaf) for leaf in jax.tree.leaves(v0)) == 0:
        return None
    given = Layout.of(v0)
    fronts = [(index,)] + [(starts, index)] * (starts is not None)
    wanted = [Layout(layout.treedef, tuple(f + s for s in layout.shapes)) for f in fronts]  # type: ignore
    if given not in wanted:
        raise ValueError(
            f"v0 must have shape (index, *x0.shape) = {wanted[0].shapes[0]}, "
            f"not {given.shapes[0]}; give one direction for each unit of the index."
        )
    rows = layout.flatten(v0).astype(dtype)
    if is_traced(rows):
        return rows
    rows = np.asarray(rows)
    if not np.isfinite(rows).all():
        raise ValueError("v0 holds NaN or infinity; give finite directions.")
    rows = rows / np.maximum(np.abs(rows).max(axis=-1, keepdims=True), np.finfo(dtype).tiny)
    if np.linalg.svd(rows, compute_uv=False).min() <= np.finfo(dtype).eps ** 0.5:
        raise ValueError("v0 is zero or linearly dependent; give independent directions.")
    return rows if starts is None else np.broadcast_to(rows, (starts, index, layout.size))
