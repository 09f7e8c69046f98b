"""From a user's call to a `Problem`, refusing a wrong call with its cause and remedy."""

import dataclasses
import inspect
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.problem.black_box.precision import float64_if, takes_float64
from jaxhisd.problem.evaluation.inspection import inspected
from jaxhisd.problem.evaluation.snapshot import with_snapshots
from jaxhisd.problem.evaluation.transfer import on_device, on_host
from jaxhisd.problem.layout import Layout, as_arrays, in_transformation, is_traced, working_dtype
from jaxhisd.problem.networks import fixed_parts
from jaxhisd.problem.placement import on_cpu_if_light
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.scales import Scales
from jaxhisd.problem.system import Energy, System

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Located:
    """A result that may be passed in place of its x."""

    x: PyTree


def as_system(system: Any) -> System:
    if isinstance(system, System):
        return system
    if not callable(system):
        raise TypeError(
            "system must be a function E(x), hs.Energy, hs.Field, hs.BlackBox or "
            f"hs.Atomistic(atoms), not {type(system).__name__}."
        )
    return Energy(system)


def bind(
    system: Any,
    x: PyTree,
    args: PyTree,
    name: str = "x0",
    batch: bool = False,
    like: Layout | None = None,
) -> tuple[Problem, Any]:
    """The problem, and x as a flat vector (as rows of them, for a batch).

    An x of the shape of `like` is made complex where that is.
    """
    system = as_system(system)
    if isinstance(x, Located):
        x = x.x
    elif hasattr(x, "get_positions"):
        x = system.state_of(x, name)
    typed = x if _has_arrays(x) else ()  # plain Python numbers have no precision to lose
    given, x = x, stacked_starts(x, name) if batch else as_arrays(x, name)
    wide = takes_float64(system)
    dtype = np.dtype(np.float64) if wide else working_dtype(typed, name)
    layout = Layout.of(x, leading=int(batch))
    if like is not None and like.fits(x, leading=int(batch)):
        like.require_types(x, name)
        layout = dataclasses.replace(layout, complex_leaves=like.complex_leaves)
    if layout.size == 0:
        raise ValueError(f"{name} is empty; give at least one number.")
    flat = layout.flatten(on_host(x) if wide else x).astype(dtype)
    fixed = fixed_parts(given, name, len(flat) if batch else None)
    layout = dataclasses.replace(layout, fixed=fixed)
    if not is_traced(flat):
        flat = np.asarray(flat)
        _require_finite(flat, name, batch)
    args = traced_numbers(args, dtype)
    shape = jax.ShapeDtypeStruct((layout.size,), dtype)
    with float64_if(wide):
        problem = _problem(system, args, layout, shape)
        return _with_arrays_placed(on_cpu_if_light(problem, len(flat) if batch else 1)), flat


def traced_numbers(args: PyTree, dtype: np.dtype) -> PyTree:
    """Make numbers arrays, so that a new value compiles nothing."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, bool) or not isinstance(leaf, int | float | complex):
            return leaf
        if isinstance(leaf, complex):
            return np.asarray(leaf, np.result_type(dtype, np.complex64))
        return np.asarray(leaf, dtype if isinstance(leaf, float) else None)

    return jax.tree.map(convert, args)


def _has_arrays(x: PyTree) -> bool:
    return any(isinstance(leaf, np.ndarray | jax.Array) for leaf in jax.tree.leaves(x))


def stacked_starts(x: PyTree, name: str) -> PyTree:
    """Starts come as one pytree with a leading axis, or as a list of single starts."""
    x = as_arrays(x, name)
    if isinstance(x, list):
        if not x or not all(map(Layout.of(x[0]).fits, x)):
            raise ValueError(f"The starts in {name} differ in shape; give them all the same.")
        x = jax.tree.map(lambda *leaves: np.stack(leaves), *x)
    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(x)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(f"{name} needs a leading axis with one entry for each start.")
    return jax.tree.map(np.asarray, x)


def _require_finite(flat: np.ndarray, name: str, batch: bool) -> None:
    finite = np.isfinite(flat)
    if not finite.all():
        where = f"{name}[{np.argmin(finite.all(axis=-1))}]" if batch else name
        raise ValueError(f"{where} holds NaN or infinity; give finite numbers.")


def _problem(system: System, args: PyTree, layout: Layout, x: jax.ShapeDtypeStruct) -> Problem:
    system.fit(layout)
    system = system.audited().within(system.space.fitted(layout))
    if system.metric is not None:
        system = system.weighed_by(system.metric.fitted(layout, x.dtype))
    for group in system.symmetry:
        group.fit(layout)
    for name in "scale", "noise":
        _require_like_x(layout, getattr(system, name), name)
    _require_arity(getattr(system, "fn", None), args)
    try:
        system = with_snapshots(system, args, layout, x)
        args = args if system.on_host else eqx.filter(args, eqx.is_array)
        mode, dimension, work = inspected(system, args, layout, x)
    except _UNTRACEABLE as error:
        raise TypeError(
            "The system cannot be traced by JAX: it uses NumPy, math or a Python `if` on x or "
            "args. Write it with jax.numpy and jnp.where, or wrap its gradient in hs.BlackBox."
        ) from error
    system, args = _backed_by_arrays((system.taking(mode), args))
    return Problem(system, args, layout, x.dtype, dimension, Scales(system.product_cost, work))


def _with_arrays_placed(problem: Problem) -> Problem:
    """Once, and not for each kernel."""
    if in_transformation() or problem.system.on_host:
        return problem
    system = eqx.tree_at(lambda s: s.fn, problem.system, replace_fn=on_device)
    return dataclasses.replace(problem, system=system, args=on_device(problem.args))


def _backed_by_arrays(tree: PyTree) -> PyTree:
    """Under an eager `grad` a tracer may hold a Python float, which Equinox takes for static."""

    def backed(leaf: Any) -> Any:
        scalar = is_traced(leaf) and eqx.is_inexact_array(leaf) and not leaf.ndim
        return leaf * 1 if scalar else leaf

    return jax.tree.map(backed, tree) if is_traced(tree) else tree


def _require_like_x(layout: Layout, value: PyTree, name: str) -> None:
    try:
        if value is not None:
            layout.broadcast(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be one number, or be shaped like x0, and real where x0 is."
        ) from None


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
