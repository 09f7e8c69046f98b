"""Rewriting a small array function as a straight line of scalar operations.

Under `vmap` every scalar becomes one contiguous vector over the batch, which XLA fuses and
vectorises far better than products and slices along an axis of length 2 or 3.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import PyTree

from jaxhisd.linalg.backend import has_avx512, on_cpu
from jaxhisd.parallel import trig

_BUDGET = 2500  # scalar operations; beyond this, compiling costs more than it saves

_COSTLY = frozenset(
    "acos acosh asin asinh atan atan2 atanh cbrt cosh div erf erfc exp exp2 expm1 "  # noqa: SIM905
    "log log1p logistic pow rem rsqrt sinh sqrt tan tanh".split()
)
_ELEMENTWISE = _COSTLY | frozenset(
    "abs add add_any and ceil clamp convert_element_type copy cos eq floor ge gt "  # noqa: SIM905
    "integer_pow is_finite le lt max min mul ne neg not one_minus_square or round select_n sign "
    "sin square stop_gradient sub".split()
)
# These only move entries around. The number is how many leading operands hold such entries.
_MOVES = {
    **dict.fromkeys(["broadcast_in_dim", "dynamic_slice", "gather", "reshape", "rev"], 1),
    **dict.fromkeys(["slice", "split", "squeeze", "tile", "transpose", "unstack"], 1),
    **dict.fromkeys(["pad", "dynamic_update_slice"], 2),
    **dict.fromkeys(["concatenate", "stack"], None),
}
_SUMS = {"reduce_sum": jnp.add, "reduce_prod": jnp.multiply, "reduce_max": jnp.maximum}
_TYPES = np.float32, np.float64, np.int32, np.int64, np.bool_
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class _Unsuited(Exception):
    pass


def _is_known(value: Any, number: float | None = None) -> bool:
    return not isinstance(value, jax.Array) and (number is None or value == number)


def _entries(array: Any) -> np.ndarray:
    """An object array of the scalars in `array`; known numbers stay NumPy scalars."""
    if np.size(array) > _BUDGET:
        raise _Unsuited
    array = array if isinstance(array, jax.core.Tracer) else np.asarray(array)
    return _boxed([array[i] for i in np.ndindex(array.shape)], array.shape)


def _boxed(scalars: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    box = np.empty(len(scalars), dtype=object)
    for i, scalar in enumerate(scalars):
        box[i] = scalar
    return box.reshape(shape)


def _on_host(eqn: Any, operands: list[Any]) -> list[np.ndarray]:
    with jax.core.eval_context():
        result = eqn.primitive.bind(*map(jnp.asarray, operands), **eqn.params)
    return [np.asarray(r) for r in (result if eqn.primitive.multiple_results else [result])]


def _with_one_reader(value: Any) -> Any:
    """The same number, through a cheap operation that XLA keeps.

    A costly operation with several readers gets a pass of its own; with one, it is fused.
    """
    bits = jnp.finfo(value.dtype)
    return jax.lax.reduce_precision(value, bits.nexp, bits.nmant)


class _Interpreter:
    def __init__(self) -> None:
        self.cost = 0
        self.angles: dict[int, tuple] = {}  # by identity: each angle, with its sine and cosine

    def run(self, closed: Any, *inputs: np.ndarray) -> list[np.ndarray]:
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.constvars, map(_entries, closed.consts), strict=True))
        values.update(zip(jaxpr.invars, inputs, strict=True))

        def read(var: Any) -> np.ndarray:
            if isinstance(var, Literal):
                return _entries(np.asarray(var.val, getattr(var.aval, "dtype", None)))
            return values[var]

        for eqn in jaxpr.eqns:
            if any(var.aval.size > _BUDGET or var.aval.dtype not in _TYPES for var in eqn.outvars):
                raise _Unsuited
            values.update(
                zip(eqn.outvars, self.apply(eqn, list(map(read, eqn.invars))), strict=True)
            )
        return list(map(read, jaxpr.outvars))

    def apply(self, eqn: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        name = eqn.primitive.name
        if name in _CALLS:
            return self.run(eqn.params[_CALLS[name]], *operands)
        known = [
            np.array(box.tolist(), var.aval.dtype).reshape(box.shape)
            for box, var in zip(operands, eqn.invars, strict=True)
            if all(map(_is_known, box.flat))
        ]
        if len(known) == len(operands) and name not in _MOVES and (name == "iota" or operands):
            if name not in _ELEMENTWISE | {"iota", "dot_general", *_SUMS}:
                raise _Unsuited
            return list(map(_entries, _on_host(eqn, known)))
        if name in _MOVES:
            return self.move(eqn, operands, _MOVES[name] or len(operands))
        out = eqn.outvars[0].aval
        if name in _ELEMENTWISE:
            rows = zip(*(np.broadcast_to(box, out.shape).flat for box in operands), strict=True)
            return [_boxed([self.scalar(eqn, row) for row in rows], out.shape)]
        if any(var.aval.dtype != out.dtype for var in eqn.invars) or out.dtype.kind != "f":
            raise _Unsuited
        if name in _SUMS:
            axes = eqn.params["axes"]
            box = np.moveaxis(operands[0], axes, range(-len(axes), 0))
            terms = box.reshape(out.size, box.size // max(out.size, 1))
            return [_boxed([self.fold(_SUMS[name], list(t), out.dtype) for t in terms], out.shape)]
        if name == "dot_general":
            return [self.contract(operands[0], operands[1], eqn.params["dimension_numbers"], out)]
        raise _Unsuited

    def move(self, eqn: Any, operands: list[np.ndarray], count: int) -> list[np.ndarray]:
        """Apply the operation to the entries' serial numbers."""
        pool: list[Any] = []
        numbers = []
        for box in operands[:count]:
            numbers.append(len(pool) + np.arange(box.size, dtype=np.int32).reshape(box.shape))
            pool.extend(box.flat)
        for box, var in zip(operands[count:], eqn.invars[count:], strict=True):
            if not all(map(_is_known, box.flat)):
                raise _Unsuited
            numbers.append(np.array(box.tolist(), var.aval.dtype).reshape(box.shape))
        if eqn.params.get("fill_value") is not None:
            raise _Unsuited
        results = _moved(eqn, numbers)
        if any((result < 0).any() for result in results):  # a gather has filled in for an entry
            raise _Unsuited
        return [_boxed([pool[i] for i in result.flat], result.shape) for result in results]

    def scalar(self, eqn: Any, row: tuple) -> Any:
        name, dtype = eqn.primitive.name, eqn.outvars[0].aval.dtype
        if name in ("add", "add_any", "mul") and all(v.aval.dtype == dtype for v in eqn.invars):
            return self.fold(jnp.multiply if name == "mul" else jnp.add, list(row), dtype)
        if name == "select_n" and _is_known(row[0]):
            return row[1 + int(row[0])]
        if name == "sub" and _is_known(row[1], 0):
            return row[0]
        if name == "neg" and _is_known(row[0]):
            return -row[0]
        if name in ("sin", "cos") and dtype == np.float64 and on_cpu():
            if id(row[0]) not in self.angles:
                self.spend(30)
                self.angles[id(row[0])] = row[0], *trig.sin_and_cos(row[0])
            return self.angles[id(row[0])][1 if name == "sin" else 2]
        self.spend(1)
        if name == "rsqrt" and dtype == np.float64 and on_cpu() and not has_avx512():
            # Here XLA's own inverse root would keep the whole pass from being vectorised.
            return _with_one_reader(1 / _with_one_reader(jnp.sqrt(row[0])))
        result = eqn.primitive.bind(*map(jnp.asarray, row), **eqn.params)
        return _with_one_reader(result) if name in _COSTLY and dtype.kind == "f" else result

    def fold(self, operation: Callable, terms: list[Any], dtype: np.dtype) -> Any:
        """Reduce, dropping added zeros and factors of one. A factor of zero may meet a NaN."""
        if operation is not jnp.maximum:
            neutral = dtype.type(operation is jnp.multiply)
            terms = [term for term in terms if not _is_known(term, neutral)] or [neutral]
        if all(map(_is_known, terms)):
            return dtype.type(functools.reduce(getattr(np, operation.__name__), terms))
        self.spend(len(terms) - 1)
        return functools.reduce(operation, terms)

    def contract(self, a: np.ndarray, b: np.ndarray, dimensions: Any, out: Any) -> np.ndarray:
        def arranged(box: np.ndarray, summed: tuple, batch: tuple) -> np.ndarray:
            free = [i for i in range(box.ndim) if i not in (*summed, *batch)]
            sizes = [math.prod(box.shape[i] for i in axes) for axes in (batch, free, summed)]
            return box.transpose(*batch, *free, *summed).reshape(sizes)

        summed, batch = dimensions
        a, b = arranged(a, summed[0], batch[0]), arranged(b, summed[1], batch[1])
        scalars = [
            self.fold(
                jnp.add,
                [self.fold(jnp.multiply, [p, q], out.dtype) for p, q in zip(u, v, strict=True)],
                out.dtype,
            )
            for left, right in zip(a, b, strict=True)
            for u in left
            for v in right
        ]
        return _boxed(scalars, out.shape)

    def spend(self, operations: int) -> None:
        self.cost += operations
        if self.cost > _BUDGET:
            raise _Unsuited


def _moved(eqn: Any, numbers: list[np.ndarray]) -> list[np.ndarray]:
    """The common moves in NumPy, since each eager JAX operation compiles a kernel."""
    name, params, first = eqn.primitive.name, eqn.params, numbers[0]
    shape = eqn.outvars[0].aval.shape
    if name == "squeeze" or name == "reshape" and params["dimensions"] is None:
        return [first.reshape(shape)]
    if name == "transpose":
        return [first.transpose(params["permutation"])]
    if name == "concatenate":
        return [np.concatenate(numbers, params["dimension"])]
    if name == "slice":
        steps = params["strides"] or [1] * first.ndim
        return [first[tuple(map(slice, params["start_indices"], params["limit_indices"], steps))]]
    if name == "broadcast_in_dim":
        view = np.ones(len(shape), int)
        view[list(params["broadcast_dimensions"])] = first.shape
        return [np.broadcast_to(first.reshape(view), shape)]
    return _on_host(eqn, numbers)


class Scalarised(NamedTuple):
    """A function with each array replaced by the list of its entries."""

    fn: Callable
    limited: bool  # it has sines, and gives NaN throughout if an angle is too large for them
    cost: int  # scalar operations


def scalarised(fn: Callable, *example: PyTree) -> Scalarised | None:
    """None if fn does not suit."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*example)
    inputs: Any = jax.tree.structure(example)
    limited, cost = False, 1

    def lowered(*lists: PyTree) -> PyTree:
        nonlocal limited, cost
        entries, interpreter = inputs.flatten_up_to(lists), _Interpreter()
        boxes = [_boxed(e, aval.shape) for e, aval in zip(entries, closed.in_avals, strict=True)]
        results = [list(map(jnp.asarray, box.flat)) for box in interpreter.run(closed, *boxes)]
        cost = max(interpreter.cost, 1)
        if limited := bool(interpreter.angles):
            sizes = [jnp.abs(angle) for angle, *_ in interpreter.angles.values()]
            beyond = functools.reduce(jnp.logical_or, (size > trig.LARGEST for size in sizes))
            results = jax.tree.map(lambda scalar: jnp.where(beyond, jnp.nan, scalar), results)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    if closed.effects:
        return None
    compiled = jax.jit(lowered)  # keeps the trial trace for the real call
    scalars = jax.tree.map(lambda a: [jax.ShapeDtypeStruct((), a.dtype)] * a.size, example)
    try:
        jax.eval_shape(compiled, *scalars)
    except Exception:  # fn itself has been traced, so whatever went wrong is the rewrite's
        return None
    return Scalarised(compiled, limited, cost)


def paired(vectors: Any) -> Any:
    """Two vectors to a complex one, for a loop to carry.

    XLA's CPU backend gives each output a pass of its own, which repeats the work that they share.
    """
    pairs = map(jax.lax.complex, vectors[0::2], vectors[1::2])
    return [*pairs, *vectors[len(vectors) // 2 * 2 :]]


def unpaired(vectors: Any) -> Any:
    return [part for v in vectors for part in ((v.real, v.imag) if jnp.iscomplexobj(v) else (v,))]
