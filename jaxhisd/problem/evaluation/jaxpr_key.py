"""A hashable value that two traces share only if they compute the same thing."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.extend.linear_util import WrappedFun

from jaxhisd.problem.evaluation.transfer import is_key


class Keyed:
    """A leaf of a pytree that compares by its key alone, however large the key or the value is."""

    def __init__(self, key: Hashable, value: Any = None):
        self._key, self._hash, self.value = key, hash(key), value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash


def hashable(value: Any) -> Any:
    """The value with its type, since 1, 1.0 and True are equal; or else the object's identity."""
    try:
        hash(value)
    except TypeError:
        return Keyed(id(value), value)  # kept alive, so that no other object takes its address
    return type(value), value


class JaxprKey:
    """Describes jaxprs by their operations, and the callbacks in them by their code and closures.

    Attributes:
        has_rules: Whether it has met a custom derivative rule. JAX traces those only when it
            differentiates, so the key says nothing of them.
    """

    def __init__(self) -> None:
        self.has_rules = False
        self._met: dict[int, tuple[Any, Hashable]] = {}

    def of(self, value: Any) -> Hashable:
        if id(value) not in self._met:
            self._met[id(value)] = value, ("cycle", len(self._met))
            self._met[id(value)] = value, self._described(value)
        return self._met[id(value)][1]

    def _described(self, value: Any) -> Hashable:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            consts = map(_contents, getattr(value, "consts", ()))
            return self._equations(getattr(value, "jaxpr", value)), *consts
        if isinstance(value, WrappedFun):
            self.has_rules = True
            return WrappedFun
        if isinstance(value, jax.Array):
            return _contents(value)
        if isinstance(value, float | complex):
            return repr(value)  # NaN is unequal to itself, and -0.0 equals 0.0
        if (parts := _immutable_parts(value)) is not None:
            return type(value), *map(self.of, parts)
        return hashable(value)

    def _equations(self, jaxpr: Any) -> Hashable:
        numbers: dict[Any, int] = {}

        def variable(var: Any) -> Hashable:
            if isinstance(var, Literal):
                return var.aval, _contents(var.val)
            return var.aval, numbers.setdefault(var, len(numbers))

        rows: list[Hashable] = [tuple(map(variable, [*jaxpr.constvars, *jaxpr.invars]))]
        for eqn in jaxpr.eqns:
            # `out_trees` is where a custom rule will note its shapes.
            parameters = self.of(tuple(p for p in eqn.params.items() if p[0] != "out_trees"))
            rows.append((eqn.primitive, parameters, *map(variable, [*eqn.invars, *eqn.outvars])))
        return *rows, tuple(map(variable, jaxpr.outvars))


def _contents(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer):
        return Keyed(id(array), array)
    with jax.core.eval_context():
        data = np.asarray(jax.random.key_data(array) if is_key(array) else array)
    return hashlib.blake2b(data.tobytes()).digest(), data.dtype, data.shape


def _immutable_parts(value: Any) -> tuple | None:
    """None for anything else. Two lists that are equal now may not be when a callback runs."""
    if isinstance(value, tuple):
        return value
    if isinstance(value, functools.partial):
        return value.func, value.args, tuple(value.keywords.items())
    if isinstance(value, types.FunctionType) and "<locals>" in value.__code__.co_qualname:
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        return value.__code__, value.__globals__, defaults, *cells
    options = getattr(type(value), "__dataclass_params__", None)
    if options is not None and options.frozen:
        return tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    return None


def key_of_call(fn: Callable, *inputs: Any) -> Keyed:
    """Of what `fn(*inputs)` computes now, with all that it closes over."""
    return Keyed(JaxprKey().of(eqx.filter_make_jaxpr(lambda *inputs: fn(*inputs))(*inputs)[0]))


def is_users(rule: Any) -> bool:
    """Whether a scheme or a method has code of the user's, which may read what has changed."""
    return not type(rule).__module__.startswith("jaxhisd.")
