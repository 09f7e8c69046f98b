"""JAX's primitives on arrays of nodes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxhisd.intervals.expression import FUNCTIONS, Graph, NoRule

# These only move entries around. The slice says which operands hold entries, and not indices.
MOVES = {
    **dict.fromkeys(["broadcast_in_dim", "copy", "reshape", "rev", "slice", "split"], np.s_[:]),
    **dict.fromkeys(["squeeze", "tile", "transpose", "unstack", "concatenate", "stack"], np.s_[:]),
    **dict.fromkeys(["pad", "stop_gradient", "optimization_barrier", "name"], np.s_[:]),
    **dict.fromkeys(["gather", "dynamic_slice"], np.s_[:1]),
    "dynamic_update_slice": np.s_[:2],
    "scatter": np.s_[::2],
    "scatter-add": np.s_[::2],
}
_FOLDS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_MOST_TERMS = 10**6  # of a matrix product


def _pow(g: Graph, a: int, b: int) -> int:
    if (p := g.number(b)) is not None and math.isfinite(p):
        return g.power(a, p)
    anything = g.power(g.zero, -1)  # below zero, it depends on whether b is whole
    value = g.node("exp", g.mul(b, g.node("log", a)))
    return g.select(g.compare("lt", g.zero, a), value, anything)


def _truncated(g: Graph, a: int) -> int:
    return g.select(g.compare("lt", a, g.zero), g.node("ceil", a), g.node("floor", a))


def _round(g: Graph, a: int) -> int:
    """Outward rounding gives a tie both of its neighbours. A single sum of 0 would stay exact."""
    return g.node("floor", g.sub(g.add(a, g.constant(1.5)), g.one))


def _atan2(g: Graph, y: int, x: int) -> int:
    quarter = g.mul(g.constant(2), g.node("atan", g.one))
    upright = g.select(g.compare("lt", y, g.zero), g.neg(quarter), quarter)
    steep = g.sub(upright, g.node("atan", g.div(x, y)))
    # The seam between the two forms counts as a kink, so it avoids the axes and the diagonals.
    level = g.compare("lt", g.mul(g.constant(0.7), g.node("abs", y)), x)
    return g.select(level, g.node("atan", g.div(y, x)), steep)


def _select_n(g: Graph, which: int, *cases: int) -> int:
    result = cases[-1]
    for n in range(len(cases) - 2, -1, -1):
        known = g.number(which)
        test = g.compare("le", which, g.constant(n)) if known is None else g.constant(known <= n)
        result = g.select(test, cases[n], result)
    return result


def _function(name: str, g: Graph, a: int) -> int:
    return g.node(name, a)


_ARITHMETIC: dict[str, Callable[..., int]] = {
    "add": Graph.add,
    "add_any": Graph.add,
    "sub": Graph.sub,
    "mul": Graph.mul,
    "neg": Graph.neg,
    "abs": functools.partial(_function, "abs"),
    "square": lambda g, a: g.power(a, 2),
}
_CHOICES: dict[str, Callable[..., int]] = {
    "max": lambda g, a, b: g.extreme("max", a, b),
    "min": lambda g, a, b: g.extreme("min", a, b),
    "clamp": lambda g, lo, a, hi: g.extreme("min", g.extreme("max", a, lo), hi),
    "select_n": _select_n,
}
_LOGIC: dict[str, Callable[..., int]] = {
    "and": _CHOICES["min"],
    "or": _CHOICES["max"],
    "not": functools.partial(_function, "not"),
    "lt": lambda g, a, b: g.compare("lt", a, b),
    "le": lambda g, a, b: g.compare("le", a, b),
    "gt": lambda g, a, b: g.compare("lt", b, a),
    "ge": lambda g, a, b: g.compare("le", b, a),
    "eq": lambda g, a, b: g.compare("eq", a, b),
    "ne": lambda g, a, b: g.node("not", g.compare("eq", a, b)),
    "is_finite": functools.partial(_function, "finite"),
}
_REAL: dict[str, Callable[..., int]] = {
    **{name: functools.partial(_function, name) for name in FUNCTIONS},
    "div": Graph.div,
    "pow": _pow,
    "sqrt": lambda g, a: g.power(a, 0.5),
    "rsqrt": lambda g, a: g.power(a, -0.5),
    "exp2": lambda g, a: g.node("exp", g.mul(g.node("log", g.constant(2)), a)),
    "one_minus_square": lambda g, a: g.sub(g.one, g.power(a, 2)),
    "rem": lambda g, a, b: g.sub(a, g.mul(b, _truncated(g, g.div(a, b)))),
    "round": _round,
    "atan2": _atan2,
}
# By the kind of the result. On integers, "div", "and" and the like mean something else.
_RULES = {"f": _REAL | _ARITHMETIC | _CHOICES, "b": _LOGIC | _CHOICES, "i": _ARITHMETIC | _CHOICES}


def scalar_rule(g: Graph, name: str, dtype: np.dtype) -> Callable[..., int]:
    """From the nodes of the arguments to that of a result of this type."""
    if name not in _RULES.get(dtype.kind, {}):
        raise NoRule(name if dtype.kind == "f" else f"{name} with a result of type {dtype}")
    rule = functools.partial(_RULES[dtype.kind][name], g)
    if dtype.kind == "i" and name in _ARITHMETIC:
        return lambda *arguments: _whole(g, rule(*arguments), dtype)
    return rule


def _whole(g: Graph, a: int, dtype: np.dtype) -> int:
    return g.node("whole", a, settings=(float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)))


def _converted(g: Graph, old: np.dtype, new: np.dtype, a: int) -> int:
    """Floats of any width stand for real numbers."""
    if new.kind not in _RULES or old.kind == "f" and new.kind == "i":
        raise NoRule(f"a conversion of {old} to {new}")
    if new.kind == "b" and old.kind != "b":
        return _LOGIC["ne"](g, a, g.zero)
    return _whole(g, a, new) if new.kind == old.kind == "i" else a


def entrywise(rule: Callable[..., int], *operands: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(rule, len(operands), 1)(*operands), np.int32)


def _folded(rule: Callable, a: np.ndarray, axes: tuple[int, ...], empty: int) -> np.ndarray:
    kept = [axis for axis in range(a.ndim) if axis not in axes]
    shape = [a.shape[axis] for axis in kept]
    rows = a.transpose(*kept, *axes).reshape(math.prod(shape), math.prod(a.shape[i] for i in axes))
    results = [functools.reduce(rule, row) if row else empty for row in rows.tolist()]
    return np.array(results, np.int32).reshape(shape)


def _dot(g: Graph, dtype: np.dtype, a: np.ndarray, b: np.ndarray, numbers: tuple) -> np.ndarray:
    summed, batched = numbers
    free = [
        [axis for axis in range(one.ndim) if axis not in (*summed[n], *batched[n])]
        for n, one in enumerate((a, b))
    ]
    a = a.transpose(*batched[0], *free[0], *summed[0])
    b = b.transpose(*batched[1], *free[1], *summed[1])
    first, second = len(batched[0]), len(batched[0]) + len(free[0])
    a = np.expand_dims(a, tuple(range(second, second + len(free[1]))))
    b = np.expand_dims(b, tuple(range(first, second)))
    if math.prod(np.broadcast_shapes(a.shape, b.shape)) > _MOST_TERMS:
        raise NoRule(f"a matrix product of over {_MOST_TERMS:,} terms")
    terms = entrywise(scalar_rule(g, "mul", dtype), a, b)
    axes = tuple(range(terms.ndim - len(summed[0]), terms.ndim))
    return _folded(scalar_rule(g, "add", dtype), terms, axes, g.zero)


def _cumulative(rule: Callable, a: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    order = np.flip(a, axis) if reverse else a
    partial = np.frompyfunc(rule, 2, 1).accumulate(order.astype(object), axis).astype(np.int32)
    return np.flip(partial, axis) if reverse else partial


def _scatter_add(g: Graph, eqn: Any, base: np.ndarray, indices: Any, updates: np.ndarray) -> Any:
    """The transpose of the scatter tells where each update goes."""
    dtype = eqn.outvars[0].aval.dtype
    if dtype not in (np.float32, np.float64):
        raise NoRule(f"scatter-add with a result of type {dtype}")

    def scattered(updates: Any) -> Any:
        return eqn.primitive.bind(np.zeros(base.shape, dtype), indices, updates, **eqn.params)

    places = np.arange(1, base.size + 1, dtype=dtype).reshape(base.shape)
    [targets] = jax.vjp(scattered, np.zeros(updates.shape, dtype))[1](places)
    result = base.ravel().tolist()
    for target, update in zip(np.ravel(targets).tolist(), updates.ravel().tolist(), strict=True):
        if target:  # else it lies out of bounds
            result[int(target) - 1] = g.add(result[int(target) - 1], update)
    return np.array(result, np.int32).reshape(base.shape)


def moved(g: Graph, eqn: Any, operands: list) -> Any:
    """The primitive itself moves the nodes' numbers."""
    params = dict(eqn.params)
    if eqn.primitive.name == "scatter-add":
        return _scatter_add(g, eqn, *operands)
    if eqn.primitive.name == "gather":
        fill = params["fill_value"]
        params["fill_value"] = g.constant(math.nan if fill is None else fill)
    return jax.tree.map(np.asarray, eqn.primitive.bind(*operands, **params))


def computed(g: Graph, eqn: Any, operands: list[np.ndarray]) -> np.ndarray:
    """The result of any other primitive."""
    name, params, dtype = eqn.primitive.name, eqn.params, eqn.outvars[0].aval.dtype
    if name == "convert_element_type":
        old = eqn.invars[0].aval.dtype
        return entrywise(functools.partial(_converted, g, old, dtype), *operands)
    if name == "integer_pow" and dtype.kind == "f":
        return entrywise(functools.partial(g.power, p=params["y"]), *operands)
    if name == "dot_general":
        return _dot(g, dtype, operands[0], operands[1], params["dimension_numbers"])
    if name.startswith("reduce_") and (fold := _FOLDS.get(name.removeprefix("reduce_"))):
        empty = g.one if fold in ("mul", "and") else g.zero
        return _folded(scalar_rule(g, fold, dtype), operands[0], params["axes"], empty)
    if name.startswith("cum") and (fold := _FOLDS.get(name.removeprefix("cum"))):
        rule = scalar_rule(g, fold, dtype)
        return _cumulative(rule, operands[0], params["axis"], params["reverse"])
    return entrywise(scalar_rule(g, name, dtype), *operands)
