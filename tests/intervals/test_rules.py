"""Every interval rule holds what mpmath computes, at the edges of the floats too."""

import itertools

import mpmath as mp
import numpy as np
import pytest

from jaxhisd.intervals import arithmetic as ia
from jaxhisd.intervals import inertia, operations
from jaxhisd.intervals.arithmetic import Interval
from jaxhisd.intervals.operations import Flaw, Value

LARGEST = np.finfo(float).max
SPECIAL = [0.0, 5e-324, 2.3e-308, 1e-160, 1e-17, 0.5, 1 - 2**-53, 1.0, np.pi / 2, np.pi, 26.5]
SPECIAL += [709.9, 745.2, 1e15, 1e160, LARGEST]
SPECIAL = [sign * value for value in SPECIAL for sign in (1, -1)]


@pytest.fixture(autouse=True)
def quietly():
    with np.errstate(all="ignore"), mp.workprec(240):
        yield


def samples(seed, count=250):
    """Intervals, and for each its ends and two numbers inside."""
    rng = np.random.default_rng(seed)
    ends = rng.normal(size=(count, 2)) * 10.0 ** rng.integers(-2, 3, (count, 1))
    ends = np.where(rng.random(ends.shape) < 0.35, rng.choice(SPECIAL, ends.shape), ends)
    narrow = rng.random(count) < 0.4
    ends[narrow, 1] = ends[narrow, 0] * (1 - rng.choice([0, 1e-15, 1e-3], narrow.sum()))
    lo, hi = np.sort(ends).T
    part = rng.random(count)
    inside = np.clip([lo, hi, part * lo + (1 - part) * hi, 0 * lo], lo, hi).T
    endless = rng.random((2, count)) < 0.05
    return Interval(np.where(endless[0], -np.inf, lo), np.where(endless[1], np.inf, hi)), inside


def real(fn, *arguments):
    """None where it is not a real number."""
    try:
        value = fn(*map(mp.mpf, arguments))
    except ZeroDivisionError:
        return None
    return value if mp.im(value) == 0 and mp.isfinite(value) else None


def holds(interval, i, value):
    return mp.mpf(interval.lo[i]) <= mp.re(value) <= mp.mpf(interval.hi[i])


def tame(fn):
    """Beyond these ends the function is the same to any float, and mpmath would not end."""
    return lambda x: fn(max(min(x, 2000), -2000))


NAMES = "log log1p asin acos atan asinh acosh atanh sin cos tan floor ceil sign"
UNARY = {name: getattr(mp, name) for name in NAMES.split()}
UNARY |= {name: tame(getattr(mp, name)) for name in ("exp", "expm1", "sinh", "cosh", "tanh")}
UNARY |= {"erf": tame(mp.erf), "erfc": tame(mp.erfc), "logistic": tame(mp.sigmoid), "abs": abs}
UNARY |= {"neg": lambda x: -x, "reciprocal": lambda x: 1 / x}
UNARY |= {"cbrt": lambda x: mp.sign(x) * mp.cbrt(abs(x))}
POWERS = [2, 3, 4, 7, 12, 0.5, 1.5, 1 / 3, 100.25]
BINARY = {
    "add": lambda a, b: mp.fadd(a, b, exact=True),
    "mul": lambda a, b: a * b,
    "max": max,
    "min": min,
    "lt": lambda a, b: int(a < b),
    "le": lambda a, b: int(a <= b),
    "eq": lambda a, b: int(a == b),
}


def test_no_rule_is_left_out():
    others = {"power", "not", "whole", "finite"}  # the last three are in test_function.py
    assert {*operations._STRICT, *operations._TESTS} == {*UNARY, *BINARY, *others}


@pytest.mark.parametrize("name", [*UNARY, *POWERS])
def test_a_function_of_one_argument(name):
    rule, settings = (name, ()) if name in UNARY else ("power", (name,))
    exact = UNARY.get(name, lambda x: x**name)
    a, inside = samples(0, 400)
    result, flaw = operations.apply(rule, [Value(a)], settings)
    flaw, tight = np.broadcast_to(flaw, a.lo.shape), 0
    for i, xs in enumerate(inside):
        values = [real(exact, x) for x in xs]
        assert all(holds(result, i, v) for v in values if v is not None), (a.at(i), result.at(i))
        assert flaw[i] >= Flaw.POLE or None not in values, a.at(i)
        if a.lo[i] == a.hi[i] and values[0] is not None and 1e-300 < abs(values[0]) < 1e300:
            tight += result.hi[i] - result.lo[i] <= 1e-11 * abs(values[0])
    assert tight >= 5


@pytest.mark.parametrize("name", BINARY)
def test_a_function_of_two_arguments(name):
    (a, xs), (b, ys) = samples(1, 600), samples(2, 600)
    result = operations.apply(name, [Value(a), Value(b)], ()).range
    for i in range(len(xs)):
        for x, y in itertools.product(xs[i], ys[i]):
            assert holds(result, i, real(BINARY[name], x, y)), (a.at(i), b.at(i))


def test_a_constant_factor():
    b, ys = samples(3, 100)
    for c in SPECIAL:
        result = ia.multiply(operations.constant(c).range, b)
        assert all(holds(result, i, mp.mpf(c) * y) for i in range(len(ys)) for y in ys[i])


def test_what_is_undefined_everywhere_is_empty_and_stays_so():
    below = Value(Interval(np.array([-3.0]), np.array([-2.0])))
    for name in "log", "log1p", "asin", "acos", "acosh", "atanh":
        assert operations.apply(name, [below], ()).range.is_empty.all()
    empty = operations.apply("power", [below], (0.5,))
    for name in UNARY:
        assert operations.apply(name, [empty], ()).range.is_empty.all(), name
    zero = operations.constant(0)
    assert operations.apply("mul", [zero, empty], ()).range.is_empty.all()
    assert np.array_equal(operations.apply("lt", [empty, zero], ()).range, [[0], [1]])


def test_solving_a_product_loses_no_solution():
    (own, xs), (factor, ys) = samples(4, 2000), samples(5, 2000)
    for x, y in itertools.product(xs.T, ys.T):
        product = ia.multiply(ia.exactly(x), ia.exactly(y))
        assert ia.solutions(product, factor, own).holds(x).all()
    gap = ia.solutions(Interval(1.0, 2.0), Interval(-1.0, 1.0), Interval(-0.5, 0.5))
    assert gap.is_empty


@pytest.mark.parametrize("p", POWERS)
def test_taking_roots_loses_no_solution(p):
    own, xs = samples(6, 2000)
    for x in xs.T:
        value = ia.power(ia.exactly(x), p)
        assert ia.roots(value, p, own).holds(x)[~value.is_empty].all()


@pytest.mark.parametrize("scale", [1e-170, 1, 1e150])
def test_a_matrix_product(scale):
    rng = np.random.default_rng(0)
    a, b = scale * rng.normal(size=(2, 20, 4, 4)) * 10.0 ** rng.integers(-9, 9, (2, 20, 4, 4))
    widths = rng.choice([0, 0.1], (20, 1, 1)) * np.abs(a)
    result = ia.matmul(Interval(a, a + widths), ia.exactly(b))
    for n in range(len(a)):
        for corner in a[n], np.where(rng.random((4, 4)) < 0.5, a[n], a[n] + widths[n]):
            exact = mp.matrix(corner.tolist()) * mp.matrix(b[n].tolist())
            assert all(holds(result, (n, *i), exact[i]) for i in np.ndindex(4, 4))


def test_an_index_is_proved_across_many_decades_and_never_wrongly():
    rng = np.random.default_rng(0)
    plain, units = rng.normal(size=(100, 4, 4)), 2.0 ** rng.integers(-40, 40, (100, 4, 1))
    symmetric = plain + plain.swapaxes(1, 2)
    hessians = ia.exactly(units * symmetric * units.swapaxes(1, 2))
    expected = np.sum(np.linalg.eigvalsh(symmetric) < 0, axis=1)
    np.testing.assert_array_equal(inertia.negative_eigenvalues(hessians), expected)
    jacobians = ia.exactly(units * plain / units.swapaxes(1, 2))
    unstable = np.sum(np.linalg.eigvals(plain).real > 0, axis=1)
    np.testing.assert_array_equal(inertia.unstable_eigenvalues(jacobians), unstable)

    for matrices, count, sign in (
        (symmetric, inertia.negative_eigenvalues, -1),
        (plain, inertia.unstable_eigenvalues, 1),
    ):
        proved = count(Interval(matrices - 0.02, matrices + 0.02))
        assert 10 < np.sum(proved != inertia.UNPROVED) < 100
        for _ in range(30):
            change = rng.choice([-0.02, 0.02], plain.shape)
            change = change if sign > 0 else np.triu(change) + np.triu(change, 1).swapaxes(1, 2)
            found = np.sum(sign * np.linalg.eigvals(matrices + change).real > 0, axis=1)
            assert np.all((found == proved) | (proved == inertia.UNPROVED))


def test_a_defective_matrix_has_an_index_and_a_centre_has_none():
    matrices = np.array([[[-1, 1], [0, -1]], [[1, 0], [0, -1]], [[0, 1], [-1, 0]]], float)
    assert inertia.unstable_eigenvalues(ia.exactly(matrices)).tolist() == [0, 1, inertia.UNPROVED]
