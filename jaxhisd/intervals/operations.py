"""The operations that an expression is made of: their ranges, and where they are not smooth."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from jaxhisd.intervals import arithmetic as ia
from jaxhisd.intervals.arithmetic import ENTIRE, Interval


class Flaw(enum.IntEnum):
    """The worst that may happen within a box. From POLE on, the value may be NaN."""

    NONE = 0
    KINK = 1  # or a jump
    POLE = 2
    EDGE = 3  # of the domain


class Value(NamedTuple):
    range: Interval
    flaw: Any = 0


class _Monotone(NamedTuple):
    fn: Callable
    domain: Interval = ENTIRE
    image: Interval = ENTIRE
    error: float = ia.LIBRARY_ERROR


_POSITIVE, _UNIT = Interval(0.0, np.inf), Interval(-1.0, 1.0)
MONOTONE = {
    "exp": _Monotone(np.exp, image=_POSITIVE),
    "expm1": _Monotone(np.expm1, image=Interval(-1.0, np.inf)),
    "log": _Monotone(np.log, _POSITIVE),
    "log1p": _Monotone(np.log1p, Interval(-1.0, np.inf)),
    "logistic": _Monotone(scipy.special.expit, image=Interval(0.0, 1.0)),
    "sinh": _Monotone(np.sinh),
    "tanh": _Monotone(np.tanh, image=_UNIT),
    "asin": _Monotone(np.arcsin, _UNIT),
    "acos": _Monotone(np.arccos, _UNIT, _POSITIVE),
    "atan": _Monotone(np.arctan),
    "asinh": _Monotone(np.arcsinh),
    "acosh": _Monotone(np.arccosh, Interval(1.0, np.inf), _POSITIVE),
    "atanh": _Monotone(np.arctanh, _UNIT),
    "cbrt": _Monotone(np.cbrt),
    "erf": _Monotone(scipy.special.erf, image=_UNIT),
    # Its tail has the error of exp(-x²), which grows with x².
    "erfc": _Monotone(scipy.special.erfc, image=Interval(0.0, 2.0), error=128 * ia.LIBRARY_ERROR),
}
STEPS = {"floor": np.floor, "ceil": np.ceil, "sign": np.sign}


def _flaw_if(mask: Any, flaw: Flaw) -> Any:
    return mask * np.int8(flaw) if np.any(mask) else 0


def _at_the_ends(a: Interval, domain: Interval, result: Interval) -> Any:
    """An end of the domain is itself a pole or a point of infinite slope."""
    bounded = np.isfinite(domain)
    touching = bounded[0] & (a.lo == domain.lo) | bounded[1] & (a.hi == domain.hi)
    flaw = touching * np.where(np.isinf(result.magnitude), Flaw.POLE, Flaw.KINK)
    return np.where((a.lo < domain.lo) | (a.hi > domain.hi), Flaw.EDGE, flaw).astype(np.int8)


def _monotone(rule: _Monotone, a: Interval) -> Value:
    whole = rule.domain is ENTIRE
    result = ia.monotone(rule.fn, a if whole else ia.intersection(a, rule.domain), rule.error)
    result = Interval(np.maximum(result.lo, rule.image.lo), np.minimum(result.hi, rule.image.hi))
    return Value(result, 0 if whole else _at_the_ends(a, rule.domain, result))


def _step(fn: Callable, a: Interval) -> Value:
    lo, hi = fn(a.lo), fn(a.hi)
    return Value(Interval(lo, hi), _flaw_if(lo != hi, Flaw.KINK))


def _power(a: Interval, p: float) -> Value:
    result = ia.power(a, p)
    return Value(result, _at_the_ends(a, _POSITIVE, result) if p % 1 else 0)


def _tan(a: Interval) -> Value:
    pole = ia.reaches(a, 0.5, np.pi)
    return Value(ia.where(pole, ENTIRE, ia.monotone(np.tan, a)), _flaw_if(pole, Flaw.POLE))


def _extreme(fn: Callable, a: Interval, b: Interval) -> Value:
    return Value(fn(a, b), _flaw_if((a.lo < b.hi) & (b.lo < a.hi), Flaw.KINK))


def _whole(a: Interval, least: float, most: float) -> Value:
    """The result of arithmetic on integers, which wraps around beyond the limits of their type."""
    wraps = (a.lo <= least - 1) | (a.hi >= most + 1)
    return Value(ia.where(wraps, Interval(least, most), Interval(np.ceil(a.lo), np.floor(a.hi))))


# Each is undefined wherever an argument is, and has its arguments' flaws beside its own.
_STRICT: dict[str, Callable[..., Value]] = {
    "add": lambda a, b: Value(ia.add(a, b)),
    "neg": lambda a: Value(ia.negative(a)),
    "mul": lambda a, b: Value(ia.multiply(a, b)),
    "reciprocal": lambda a: Value(ia.reciprocal(a), _flaw_if(a.holds(0), Flaw.POLE)),
    "power": _power,
    "sin": lambda a: Value(ia.wave(np.sin, 0.25, a)),
    "cos": lambda a: Value(ia.wave(np.cos, 0, a)),
    "tan": _tan,
    "cosh": lambda a: Value(ia.monotone(np.cosh, ia.absolute(a))),
    "abs": lambda a: Value(ia.absolute(a), _flaw_if((a.lo < 0) & (a.hi > 0), Flaw.KINK)),
    "max": functools.partial(_extreme, ia.maximum),
    "min": functools.partial(_extreme, ia.minimum),
    "not": lambda a: Value(Interval(1 - a.hi, 1 - a.lo)),
    "whole": _whole,
    **{name: functools.partial(_monotone, rule) for name, rule in MONOTONE.items()},
    **{name: functools.partial(_step, fn) for name, fn in STEPS.items()},
}
# Whether each surely holds, and whether it surely fails.
_TESTS: dict[str, Callable] = {
    "lt": lambda a, b: (a.hi < b.lo, a.lo >= b.hi),
    "le": lambda a, b: (a.hi <= b.lo, a.lo > b.hi),
    "eq": lambda a, b: ((a.lo == b.hi) & (a.hi == b.lo), (a.hi < b.lo) | (b.hi < a.lo)),
    "finite": lambda a: (np.True_, np.False_),
}
CONSTANT_IN_PIECES = frozenset([*_TESTS, *STEPS, "not", "whole"])


def _test(name: str, arguments: list[Value]) -> Value:
    """0 or 1. JAX compares NaN too, so nothing is sure of an argument that may be undefined."""
    holds, fails = _TESTS[name](*(argument.range for argument in arguments))
    defined = _worst(arguments) < Flaw.POLE
    holds, fails = holds & defined, fails & defined
    return Value(Interval(1.0 * holds, 1.0 - fails), _flaw_if(~holds & ~fails, Flaw.KINK))


def _select(test: Value, then: Value, otherwise: Value) -> Value:
    """A branch that is not taken does no harm, nor does a change between equal constants."""
    holds, fails = test.range.lo == 1, test.range.hi == 0
    either = ia.hull(then.range, otherwise.range)
    result = ia.where(holds, then.range, ia.where(fails, otherwise.range, either))
    flaw = np.maximum(then.flaw * ~fails, otherwise.flaw * ~holds)
    changes = ~holds & ~fails & (either.lo != either.hi)
    return Value(result, np.maximum(flaw, _flaw_if(changes, Flaw.KINK)))


def _worst(values: list[Value]) -> Any:
    flaws = [value.flaw for value in values if np.ndim(value.flaw) or value.flaw]
    return functools.reduce(np.maximum, flaws) if flaws else 0


def constant(number: float) -> Value:
    flaw = Flaw.EDGE if np.isnan(number) else Flaw.POLE if np.isinf(number) else Flaw.NONE
    return Value(ia.exactly(np.float64(number)), np.int8(flaw))


def apply(name: str, arguments: list[Value], settings: tuple) -> Value:
    if name in _TESTS:
        return _test(name, arguments)
    if name == "select":
        return _select(*arguments)
    result = _STRICT[name](*(argument.range for argument in arguments), *settings)
    return Value(result.range, _worst([result, *arguments]))
