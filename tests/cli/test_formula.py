import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxhisd.cli.formula import MAX_DEPTH, MAX_LENGTH, constant, parse

X, Y = 0.7, -1.3


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("2*x^2 + y", 2 * X**2 + Y),
        ("x^2^3", X**8),
        ("2**-x*y", 2**-X * Y),
        ("x - y - 1", X - Y - 1),
        ("x/y/2", X / Y / 2),
        ("y^-3 + y^(4/2) + y^a", Y**-3 + Y**2 + Y**3),
        ("1e-1*x1 − .5×x2", 0.1 * X - 0.5 * Y),
        ("atan2(y, x) + ln(e*pi) + abs(y)", np.arctan2(Y, X) + 1 + np.log(np.pi) - Y),
        ("(" * MAX_DEPTH + "x" + ")" * MAX_DEPTH, X),
        pytest.param("+".join("x" * (MAX_LENGTH // 2)), X * MAX_LENGTH / 2, id="longest"),
    ],
)
def test_values(text, expected):
    assert parse(text, {"a": 3}).evaluate([X, Y], np) == pytest.approx(expected)


def branches(children):
    """(text, value) pairs. The value comes from NumPy, without the parser."""

    def binary(sign, fn):
        return st.builds(lambda a, b: (f"({a[0]}{sign}{b[0]})", fn(a[1], b[1])), children, children)

    def unary(form, fn):
        return children.map(lambda a: (form.format(a[0]), fn(a[1])))

    return st.one_of(
        binary(" + ", np.add),
        binary("-", np.subtract),
        binary("*", np.multiply),
        binary("/2^tanh", lambda a, b: a / 2 ** np.tanh(b)),
        unary("(-{}^2)", lambda a: -a * a),
        unary("(sin({})**3)", lambda a: np.sin(a) ** 3),
        unary("(exp(cos({})))", lambda a: np.exp(np.cos(a))),
        unary("(sqrt(1 + {}^2))", lambda a: np.hypot(1, a)),
        unary("(atan({}))", np.arctan),
    )


LEAVES = st.sampled_from([("(x)", X), ("(y)", Y), ("(2)", 2.0), ("(2.5e-1)", 0.25)])


@given(st.recursive(LEAVES, branches, max_leaves=12))
def test_random_formulas_agree_with_numpy(pair):
    assert parse(pair[0]).evaluate([X, Y], np) == pytest.approx(pair[1], rel=1e-8, abs=1e-10)


@pytest.mark.parametrize(("at", "expected"), [(0.0, 2.0), (-2.0, -10.0)])
def test_whole_powers_have_finite_derivatives(at, expected):
    formula = parse("x^0 + x^1.0 + x^(4/2) + x^n", {"n": 3.0})
    assert jax.grad(jax.grad(lambda x: formula.evaluate([x], jnp)))(at) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "found the end"),
        ("2x", "character 2: an operator is missing"),
        ("(x + 1", r"expected '\)'"),
        ("x.real", "found '.'"),
        ("x[0]", r"found '\['"),
        ("x²", "found '²'"),
        ("__import__('os')", "unknown function"),
        ("a*x", "--param a=VALUE"),
        ("sin x", "after a function"),
        ("x + 9^9^9", "too large"),
        ("x*1e999", "too large"),
        ("x + sqrt(-1)", "not a real number"),
        ("x/(1 - 1)", "divides by zero"),
        ("x^9^9", "at most 1000"),
        ("x0", "x1 to x100"),
        ("x101", "x1 to x100"),
        pytest.param("x" + "9" * 5000, "x1 to x100", id="digits"),
        pytest.param("(" * 5000 + "x", "nest 50 deep", id="brackets"),
        pytest.param("-" * 5000 + "x", "nest 50 deep", id="signs"),
        pytest.param("x^" * 4000 + "x", "nest 50 deep", id="powers"),
        pytest.param("x+" * 5000 + "x", "10,000 characters", id="length"),
    ],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse(text)


def test_constants():
    assert [constant(text) for text in ("1/32", "2^-5", "-pi")] == [1 / 32, 1 / 32, -np.pi]
    with pytest.raises(ValueError, match="not a finite number"):
        constant("x")
