"""The user's JAX functions, as they are at the time of a call.

Each is traced anew at every call, so a global, a closure or an attribute that has changed is seen.
The operations of the trace are the key to compiled code, and its numbers are inputs of that code.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jaxtyping import PyTree

from jaxhisd.problem.evaluation.jaxpr_key import JaxprKey, Keyed, hashable
from jaxhisd.problem.evaluation.settings import call
from jaxhisd.problem.evaluation.transfer import is_key
from jaxhisd.problem.layout import Layout, is_traced
from jaxhisd.problem.networks import unknowns_of
from jaxhisd.problem.symmetries.group import Symmetry
from jaxhisd.problem.system import System

_FEW_INTEGERS = 64  # are compiled in, since they are mostly indices, which the compiler resolves


class _Program(NamedTuple):
    jaxpr: Jaxpr
    fixed: list  # its constants
    results: PyTree  # with a shape in place of each of its outputs


class Snapshot(eqx.Module):
    """It is called as the function was, but reads only the arrays of `args`."""

    program: Keyed  # a leaf, since JAX would keep a static field alive in its own caches
    name: str = eqx.field(static=True)
    arrays: list
    numbers: list  # a vector for each type

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, state: PyTree, args: PyTree = None) -> PyTree:
        program = self.program.value
        given = jax.tree.leaves((unknowns_of(state), eqx.filter(args, eqx.is_array)))
        numbers = [number for vector in self.numbers for number in jnp.unstack(vector)]
        pairs = zip([*self.arrays, *numbers, *given], program.jaxpr.invars, strict=True)
        inputs = [_converted(value, var.aval.dtype) for value, var in pairs]
        outputs = jax.core.eval_jaxpr(program.jaxpr, program.fixed, *inputs)
        shapes, others = eqx.partition(program.results, _is_shape)
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), outputs), others)


def _is_shape(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


def _converted(value: Any, dtype: Any) -> Any:
    return value if value.dtype == dtype else jnp.asarray(value, dtype)


def with_snapshots(system: System, args: PyTree, layout: Layout, x: jax.ShapeDtypeStruct) -> System:
    """The system with a snapshot in place of each function that JAX will trace."""
    unknowns = jax.eval_shape(layout.unflatten, x)

    def replaced(system: System, where: Callable, run: Callable, args: PyTree = None) -> System:
        if (fn := where(system)) is None:
            return system
        snapshot = _snapshot(functools.partial(run, fn), system.name, unknowns, args)
        return eqx.tree_at(where, system, snapshot)

    def of_state(fn: Callable, unknowns: PyTree, args: PyTree) -> PyTree:
        return unknowns_of(call(fn, layout.whole(unknowns), args))

    def motions(fn: Callable, unknowns: PyTree, _: None) -> list:
        return list(map(unknowns_of, call(fn, layout.whole(unknowns))))

    system = replaced(system, lambda s: getattr(s, "fn", None), of_state, args)
    system = replaced(system, lambda s: getattr(s.space, "c", None), of_state)
    system = replaced(system, lambda s: s.preconditioner, call)
    for i, group in enumerate(system.symmetry):
        if isinstance(group, Symmetry):
            system = replaced(system, lambda s, i=i: s.symmetry[i].zero_modes, motions)
    return system


def _snapshot(fn: Callable, name: str, unknowns: PyTree, args: PyTree) -> Snapshot:
    arrays, rest = eqx.partition(args, eqx.is_array)
    closed, shapes, others = eqx.filter_make_jaxpr(
        lambda unknowns, arrays: _as_arrays(fn(unknowns, eqx.combine(arrays, rest)))
    )(unknowns, arrays)
    jaxpr, fixed, constants, numbers = _with_constants_as_inputs(closed)
    describe = JaxprKey()
    leaves, structure = jax.tree.flatten(results := eqx.combine(shapes, others))
    key: tuple = describe.of(ClosedJaxpr(jaxpr, fixed)), structure, tuple(map(hashable, leaves))
    if describe.has_rules:
        key += (_key_of_rules(jaxpr, fixed, len(constants) + sum(map(len, numbers)), unknowns),)
    return Snapshot(Keyed(key, _Program(jaxpr, fixed, results)), name, constants, numbers)


def _as_arrays(value: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array_like(leaf) else leaf, value)


def _with_constants_as_inputs(closed: Any) -> tuple[Jaxpr, list, list, list]:
    """The jaxpr, its remaining constants, and the arrays and numbers that now lead its inputs."""
    jaxpr = closed.jaxpr
    fixed: dict[Var, Any] = {}
    arrays: dict[Var, Any] = {}
    for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
        if not isinstance(value, jax.Array):
            value = np.array(value, var.aval.dtype)  # a copy, which no later change can reach
        concrete = not (is_traced(value) or is_key(value))
        indices = concrete and value.dtype.kind in "iub" and value.size <= _FEW_INTEGERS
        (fixed if indices else arrays)[var] = value

    by_type: dict[np.dtype, dict[Var, Any]] = {}

    def lifted(operand: Any) -> Any:
        aval = operand.aval
        if not (isinstance(operand, Literal) and jnp.issubdtype(aval.dtype, jnp.inexact)):
            return operand
        var, group = Var(aval), arrays if aval.ndim else by_type.setdefault(aval.dtype, {})
        group[var] = np.array(operand.val, aval.dtype)
        return var

    def with_lifted(eqn: Any) -> Any:
        # The compiler turns a power with a known exponent into products and roots.
        count = 1 if eqn.primitive.name == "pow" else len(eqn.invars)
        return eqn.replace(invars=[*map(lifted, eqn.invars[:count]), *eqn.invars[count:]])

    eqns, outvars = list(map(with_lifted, jaxpr.eqns)), list(map(lifted, jaxpr.outvars))
    invars = [*arrays, *(var for group in by_type.values() for var in group), *jaxpr.invars]
    info = jaxpr.debug_info._replace(arg_names=None)
    jaxpr = Jaxpr(list(fixed), invars, outvars, eqns, jaxpr.effects, info)
    # From JAX 0.11 on, a constant counts as an input until its value is attached.
    jaxpr = ClosedJaxpr(jaxpr, list(fixed.values())).jaxpr
    numbers = [np.array(list(group.values())) for group in by_type.values()]
    return jaxpr, list(fixed.values()), list(arrays.values()), numbers


def _key_of_rules(jaxpr: Any, fixed: list, first: int, unknowns: PyTree) -> Hashable:
    """Of the derivative in the unknowns, whose leaves are the inputs from `first` on."""
    last = first + len(jax.tree.leaves(unknowns))

    def derivative(reverse: bool, *inputs: Any) -> Any:
        def run(*moving: Any) -> list:
            return jax.core.eval_jaxpr(jaxpr, fixed, *inputs[:first], *moving, *inputs[last:])

        moving = inputs[first:last]
        if not reverse:
            return jax.jvp(run, moving, moving)
        values, pull = jax.vjp(run, *moving)
        return pull(values)

    shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in jaxpr.invars]
    for reverse in True, False:
        try:
            return JaxprKey().of(jax.make_jaxpr(functools.partial(derivative, reverse))(*shapes))
        except Exception:  # each primitive refuses a mode in its own way
            continue
    return None
