"""Traced values that a user's function closes over."""

import functools
from collections.abc import Callable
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
    if not in_transformation():
        return system
    unknowns = jax.eval_shape(layout.unflatten, x)
    # Where each function may be, how it is given x, and what else it takes.
    places: list[tuple[Callable, Callable, PyTree]] = [
        (lambda s: getattr(s, "fn", None), layout.whole, args),
        (lambda s: getattr(s.space, "c", None), layout.whole, None),
        (lambda s: s.preconditioner, lambda r: r, None),
    ]
    places += [
        (lambda s, i=i: getattr(s.symmetry[i], "zero_modes", None), layout.whole, None)
        for i in range(len(system.symmetry))
    ]
    for where, given, extra in places:
        if (fn := where(system)) is not None and (opened := _opened(fn, unknowns, given, extra)):
            system = eqx.tree_at(where, system, opened)
    return system


def _opened(fn: Callable, unknowns: PyTree, given: Callable, args: PyTree) -> Callable | None:
    """None if fn hides no traced value."""
    numbers, rest = eqx.partition((fn, args), eqx.is_array)

    def pure(unknowns: PyTree, numbers: PyTree) -> PyTree:
        fn, args = eqx.combine(numbers, rest)
        return unknowns_of(call(fn, given(unknowns), args))

    closed, shapes = jax.make_jaxpr(pure, return_shape=True)(unknowns, numbers)
    if not is_traced(closed.consts):
        return None
    replay = functools.partial(_replay, closed.jaxpr, jax.tree.structure(shapes))
    return eqx.Partial(replay, closed.consts, jax.tree.leaves(numbers[0]))


def _replay(
    jaxpr: Any, treedef: Any, consts: list, own: list, state: PyTree, args: PyTree = None
) -> PyTree:
    inputs = jax.tree.leaves((unknowns_of(state), own, eqx.filter(args, eqx.is_array)))
    return jax.tree.unflatten(treedef, jax.core.eval_jaxpr(jaxpr, consts, *inputs))


def backed_by_arrays(tree: PyTree) -> PyTree:
    """Under an eager `grad` a tracer may hold a Python float, which Equinox takes for static."""

    def backed(leaf: Any) -> Any:
        scalar = is_traced(leaf) and eqx.is_inexact_array(leaf) and not leaf.ndim
        return leaf * 1 if scalar else leaf

    return jax.tree.map(backed, tree) if is_traced(tree) else tree
