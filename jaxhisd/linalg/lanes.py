"""Many small problems inside one compiled kernel."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxhisd.arrays import xp
from jaxhisd.linalg.backend import on_cpu

_BLOCKS = 8  # into which the rows of all lanes are packed, if all are active


def _take(tree: PyTree, rows: Array) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).at[rows].get(mode="clip"), tree)


def _put(tree: PyTree, rows: Array, values: PyTree) -> PyTree:
    """The rows differ, so that a GPU needs no locks. Those beyond the end are dropped."""

    def put(leaf: Array, new: Array) -> Array:
        if jnp.iscomplexobj(leaf):  # a GPU would scatter complex128 in a loop over the rows
            return jax.lax.complex(put(leaf.real, new.real), put(leaf.imag, new.imag))
        return leaf.at[rows].set(new, mode="drop", unique_indices=True)

    return jax.tree.map(put, tree, values)


def _first(mask: Array, width: int) -> tuple[Array, Array]:
    """The first rows where the mask holds, to take from and to put to.

    A spare lane repeats a row, and so prolongs no loop. Its result goes beyond the end.
    """
    counts, lanes = jnp.cumsum(mask, dtype=jnp.int32), jnp.arange(width, dtype=jnp.int32)
    rows = jnp.arange(len(mask), dtype=jnp.int32)
    targets = _put(len(mask) + lanes, jnp.where(mask, counts - 1, len(mask) + width + rows), rows)
    return jnp.where(targets < len(mask), targets, targets[0]), targets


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
        rows, targets = _first(waiting, width)
        new = jax.vmap(fn)(_take(inputs, rows))
        return _put(waiting, targets, False), _put(results, targets, new)

    return jax.lax.while_loop(lambda carry: carry[0].any(), block, (active, empty))[1]


def each_of_one(
    fn: Callable, inputs: PyTree, active: Array, blank: PyTree, in_turn: bool = False
) -> PyTree:
    """`each` for the rows of one lane, such as its modes.

    Under `vmap` on a GPU, the active rows of all lanes are packed into common blocks.
    """
    if in_turn or on_cpu():
        return each(fn, inputs, active, 1, blank)
    count = len(active)
    # A batching rule must be handed all that fn closes over.
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(_take(inputs, jnp.zeros((), int)))

    def closed(constants: list, row: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(row))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    @jax.custom_batching.custom_vmap
    def alone(constants: list, inputs: PyTree, active: Array) -> PyTree:
        return each(functools.partial(closed, constants), inputs, active, count)

    @alone.def_vmap
    def packed(lanes: int, batched: list, *operands: PyTree) -> tuple[PyTree, PyTree]:
        own, shared = eqx.partition(list(operands[:2]), batched[:2])

        def one(place: Array) -> PyTree:
            constants, inputs = eqx.combine(_take(own, place // count), shared)
            return closed(constants, _take(inputs, place % count))

        active = jnp.broadcast_to(operands[2], (lanes, count)).ravel()
        results = each(one, jnp.arange(len(active)), active, -(-len(active) // _BLOCKS))
        results = jax.tree.map(lambda a: a.reshape(lanes, count, *a.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return alone(traced.consts, inputs, active)


def rarely(wanted: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`xp.only_if` for a dear branch: on a GPU, only the lanes that want it take it."""
    if on_cpu():
        return xp.only_if(wanted, compute, otherwise)
    results = each_of_one(lambda _: compute(), None, wanted[None], otherwise)
    return xp.choose(wanted, jax.tree.map(lambda rows: rows[0], results), otherwise)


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
        rows, targets = _first(waiting, width)
        moved = jax.vmap(burst)(_take(inputs, rows), _take(states, rows))
        return _put(waiting, targets, ~jax.vmap(done)(moved)), _put(states, targets, moved)

    start = active, jax.vmap(init)(inputs)
    return jax.vmap(result)(inputs, jax.lax.while_loop(lambda c: c[0].any(), refill, start)[1])


def iterate(
    init: Callable, step: Callable, done: Callable, result: Callable, row: PyTree
) -> PyTree:
    """`iterate_each` for one input."""
    return result(row, xp.while_loop(lambda s: ~done(s), lambda s: step(row, s), init(row)))
