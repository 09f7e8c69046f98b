"""Traced values that a user's function closes over."""

import functools
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxhisd.systems.layout import Layout, in_transformation, is_traced
from jaxhisd.systems.networks import unknowns_of
from jaxhisd.systems.settings import call
from jaxhisd.systems.system import System


def exposed(system: System, args: PyTree, layout: Layout, x: jax.ShapeDtypeStruct) -> System:
    """Make such values leaves of the system, so that they are differentiated as `args` are."""
    fn = getattr(system, "fn", None)
    if fn is None or not in_transformation() or is_traced(system):
        return system
    numbers, rest = eqx.partition(args, eqx.is_array)

    def pure(unknowns: PyTree, numbers: PyTree) -> PyTree:
        return unknowns_of(call(fn, layout.whole(unknowns), eqx.combine(numbers, rest)))

    unknowns = jax.eval_shape(layout.unflatten, x)
    closed, shapes = jax.make_jaxpr(pure, return_shape=True)(unknowns, numbers)
    if not is_traced(closed.consts):
        return system
    replay = functools.partial(_replay, closed.jaxpr, jax.tree.structure(shapes))
    return eqx.tree_at(lambda s: s.fn, system, eqx.Partial(replay, closed.consts))


def _replay(jaxpr: Any, treedef: Any, consts: list, state: PyTree, args: PyTree = None) -> PyTree:
    inputs = jax.tree.leaves((unknowns_of(state), eqx.filter(args, eqx.is_array)))
    return jax.tree.unflatten(treedef, jax.core.eval_jaxpr(jaxpr, consts, *inputs))


def backed_by_arrays(tree: PyTree) -> PyTree:
    """Under an eager `grad` a tracer may hold a Python float, which Equinox takes for static."""

    def backed(leaf: Any) -> Any:
        scalar = is_traced(leaf) and eqx.is_inexact_array(leaf) and not leaf.ndim
        return leaf * 1 if scalar else leaf

    return jax.tree.map(backed, tree) if is_traced(tree) else tree
