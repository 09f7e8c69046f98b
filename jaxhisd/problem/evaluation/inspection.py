"""What tracing a system once shows of it."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal, subjaxprs
from jaxtyping import PyTree

from jaxhisd.problem.evaluation.cache_key import CacheKey, split_off_arrays
from jaxhisd.problem.evaluation.code import primitives
from jaxhisd.problem.evaluation.products import DiffMode
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.system import System

_KEPT = 64  # systems, each of which keeps alive whatever its function closes over


class Findings(NamedTuple):
    mode: DiffMode
    dimension: int
    work: float


def inspected(system: System, args: PyTree, layout: Layout, x: jax.ShapeDtypeStruct) -> Findings:
    """It raises for a wrong system."""
    key, arrays = split_off_arrays((system, args, x))
    return _findings(key, jax.tree.structure(arrays), layout)


@functools.lru_cache(_KEPT)
def _findings(key: CacheKey, treedef: Any, layout: Layout) -> Findings:
    found = []

    def look(arrays: PyTree) -> None:
        system, args, x = key.filled(arrays)
        jaxpr = jax.make_jaxpr(lambda x: system.evaluate(layout, x, args))(x).jaxpr
        _require_bounds(jaxpr, layout)
        codimension = system.space.codimension(layout, jax.ShapeDtypeStruct(x.shape, x.dtype))
        mode = system.mode if system.on_host else _first_mode(system, args, layout, x)
        found.append(Findings(mode, layout.size - codimension, _work(jaxpr)))

    jax.eval_shape(look, _shapes(key, treedef))
    return found[0]


def runs_on_cpu(system: System, args: PyTree, layout: Layout, x: jax.ShapeDtypeStruct) -> bool:
    """Not if the force calls foreign code, or has an operation for a GPU alone."""
    key, arrays = split_off_arrays((system, args, x))
    return _runs_on_cpu(key, jax.tree.structure(arrays), layout)


@functools.lru_cache(_KEPT)
def _runs_on_cpu(key: CacheKey, treedef: Any, layout: Layout) -> bool:
    def force(arrays: PyTree) -> PyTree:
        system, args, x = key.filled(arrays)
        return system.evaluate(layout, x, args)

    traced = jax.jit(force).trace(_shapes(key, treedef))
    with contextlib.suppress(NotImplementedError, ValueError):
        traced.lower(lowering_platforms=("cpu",))
        return "ffi_call" not in primitives(traced.jaxpr.jaxpr)
    return False


def _shapes(key: CacheKey, treedef: Any) -> PyTree:
    return treedef.unflatten(jax.ShapeDtypeStruct(*pair) for pair in key.shapes)


def _first_mode(system: System, args: PyTree, layout: Layout, x: Array) -> DiffMode:
    def works(mode: DiffMode) -> bool:
        def product(x: Array) -> Array:
            return system.taking(mode).product(layout, x, args, x, None)

        # The force itself has been traced, so any error here is one of the transformations.
        with contextlib.suppress(Exception):
            jaxpr = jax.make_jaxpr(jax.vmap(product))(x[None]).jaxpr
            return "custom_lin" not in primitives(jaxpr)  # which fails only when it is compiled
        return False

    modes = DiffMode.FORWARD, DiffMode.TRANSPOSED, DiffMode.DIFFERENCES
    return next(filter(works, modes), DiffMode.ONE_BY_ONE)


def _work(jaxpr: Any) -> float:
    """The numbers that its largest part computes; a loop counts as endless."""
    sizes = (getattr(var.aval, "size", 0) for eqn in jaxpr.eqns for var in eqn.outvars)
    loops = any(eqn.primitive.name in ("while", "scan") for eqn in jaxpr.eqns)
    return np.inf if loops else max([sum(sizes), *map(_work, subjaxprs(jaxpr))])


def _require_bounds(jaxpr: Any, layout: Layout) -> None:
    """JAX reads x[2] of a pair as x[1] and says nothing, so a short x0 would go unnoticed."""
    # A constant index that is out of range becomes select_n(index < 0, index, ...), then a slice.
    constants = {
        eqn.outvars[0]: int(eqn.invars[1].val)
        for eqn in jaxpr.eqns
        if eqn.primitive.name == "select_n"
        and isinstance(eqn.invars[1], Literal)
        and np.asarray(eqn.invars[1].val).dtype.kind == "i"
        and not np.ndim(eqn.invars[1].val)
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
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "jit":  # not a branch, which may never be taken
            _require_bounds(eqn.params["jaxpr"].jaxpr, layout)
