"""Many small problems inside one compiled kernel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxhisd.arrays import xp


def _take(tree: PyTree, rows: Array) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.at[rows].get(mode="clip"), tree)


def _put(tree: PyTree, rows: Array, values: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, new: leaf.at[rows].set(new, mode="drop"), tree, values)


def _first(mask: Array, width: int) -> Array:
    """The first rows where the mask holds, padded with a row that is out of range."""
    return jnp.nonzero(mask, size=width, fill_value=len(mask))[0]


def in_blocks(fn: Callable, rows: PyTree, size: int) -> PyTree:
    """fn on `size` rows at a time, which must divide their number."""
    count = len(jax.tree.leaves(rows)[0])
    if size >= count:
        return fn(rows)
    blocks = jax.tree.map(lambda a: a.reshape(count // size, size, *a.shape[1:]), rows)
    return jax.tree.map(lambda a: a.reshape(count, *a.shape[2:]), jax.lax.map(fn, blocks))


def each(fn: Callable, inputs: PyTree, active: Array, width: int, blank: PyTree = None) -> PyTree:
    """`vmap(fn)` on the active rows alone, `width` at a time. The other results are zero.

    An eager run cannot tell their shape, so it needs such a `blank` result if any row is idle.
    """
    if xp.eager:
        return xp.map(lambda row: fn(row[0]) if row[1] else blank, (inputs, active))
    fn = jax.jit(fn)  # one trace serves the shapes and the loop
    size = len(active)
    shapes = jax.eval_shape(fn, _take(inputs, jnp.zeros((), int)))
    empty = jax.tree.map(lambda s: jnp.zeros((size, *s.shape), s.dtype), shapes)
    if width == 1:

        def row(i: Array, results: PyTree) -> PyTree:
            new = fn(_take(inputs, order[i]))
            return jax.tree.map(lambda rows, one: xp.with_row(rows, order[i], one), results, new)

        order = jnp.argsort(~active)
        return jax.lax.fori_loop(0, jnp.sum(active), row, empty)

    def block(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        waiting, results = carry
        rows = _first(waiting, width)
        return _put(waiting, rows, False), _put(results, rows, jax.vmap(fn)(_take(inputs, rows)))

    return jax.lax.while_loop(lambda carry: carry[0].any(), block, (active, empty))[1]


def iterate_each(
    init: Callable,
    step: Callable,
    done: Callable,
    result: Callable,
    inputs: PyTree,
    active: Array,
    width: int,
) -> PyTree:
    """Run `state = step(input, state)` on each active row until `done(state)`.

    A vmapped loop lasts as long as its slowest member. Here `width` slots advance together for a
    few steps, and then finished rows give up their slots.
    """
    if width == 1:
        return each(lambda row: iterate(init, step, done, result, row), inputs, active, 1)

    def burst(row: PyTree, state: PyTree) -> PyTree:
        def guarded(_: Any, state: PyTree) -> PyTree:
            return xp.choose(done(state), state, step(row, state))

        return jax.lax.fori_loop(0, 4, guarded, state)

    def refill(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        waiting, states = carry
        rows = _first(waiting, width)
        moved = jax.vmap(burst)(_take(inputs, rows), _take(states, rows))
        return _put(waiting, rows, ~jax.vmap(done)(moved)), _put(states, rows, moved)

    start = active, jax.vmap(init)(inputs)
    return jax.vmap(result)(inputs, jax.lax.while_loop(lambda c: c[0].any(), refill, start)[1])


def iterate(
    init: Callable, step: Callable, done: Callable, result: Callable, row: PyTree
) -> PyTree:
    """`iterate_each` for one input."""
    return result(row, xp.while_loop(lambda s: ~done(s), lambda s: step(row, s), init(row)))
