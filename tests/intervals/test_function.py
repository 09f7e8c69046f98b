"""JAX functions over boxes, against JAX's own values and derivatives at points."""

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
import pytest

from jaxhisd.intervals.arithmetic import Interval
from jaxhisd.intervals.function import IntervalFunction

X = jax.ShapeDtypeStruct((3,), float)
MATRIX = np.array([[2, -1, 0], [0.5, 3, 1], [0, 1, -2]])


@jax.custom_jvp
def doubled_slope(x):
    return jnp.sin(x)


doubled_slope.defjvps(lambda dx, _, x: 2 * jnp.cos(x) * dx)


def loops(x):
    partial = jax.lax.scan(lambda c, a: (c * a + 1, c), 1.0, x, reverse=True)[1]
    updated = jax.lax.fori_loop(0, 3, lambda i, y: y.at[i].add(jnp.sin(y[i - 1])), x)
    return partial @ updated + jax.checkpoint(jnp.cos)(x[0])


def branches(x):
    cases = [jnp.sum, jnp.prod, lambda x: x[0] ** 3]
    chosen = jax.lax.switch((x[0] > 0).astype(int) + (x[1] > 0), cases, x)
    return chosen + jax.lax.cond((x[2] > 0) & ~(x[0] > 1), jnp.exp, jnp.cos, x[1])


def gradient(energy):
    return jax.grad(lambda x: jnp.sum(energy(x)))


FUNCTIONS = {
    "powers": gradient(
        lambda x: x**3 + x**-2 + jnp.abs(x) ** 0.3 + jax.lax.rsqrt(1 + x * x) + 2**x
    ),
    "domains": lambda x: jnp.log(x) + jnp.log1p(x) * jnp.sqrt(x[0]) + x[1] ** x[2],
    "inverses": lambda x: jnp.arcsin(x / 2) * jnp.arccos(x / 3) + jnp.arctanh(x[::-1] / 2),
    "hyperbolic": lambda x: jnp.sinh(x) * jnp.cosh(x[0]) + jnp.arcsinh(x) + jnp.arccosh(3 + x),
    "others": lambda x: jnp.tan(x) + jnp.cbrt(x) + jnp.expm1(x) * jnp.arctan(x) + jnp.exp2(x),
    "sigmoids": lambda x: special.erf(x) * special.erfc(x[0]) + jnp.tanh(x) * special.expit(x[1]),
    "soft": gradient(lambda x: jax.nn.softplus(x) ** 2 + special.logsumexp(x) + jnp.tanh(x)),
    "kinks": gradient(lambda x: (jnp.abs(x) + jnp.maximum(x, 0.3) + jnp.clip(x, -1, 1)) ** 2),
    "extremes": gradient(lambda x: jnp.max(x) * jnp.min(x) + jax.nn.relu(x) ** 2),
    "steps": lambda x: x * (jnp.floor(x) + jnp.ceil(x) + jnp.round(x) + jnp.sign(x)) + x % 0.7,
    "angles": lambda x: jnp.arctan2(x, jnp.roll(x, 1)) + jnp.hypot(x[0], x[1]),
    "masked": jax.grad(
        lambda x: jnp.sum(
            jnp.where(x > 0.3, x * x[::-1], jnp.where(x[::-1] < 0, jnp.sin(x), -jnp.abs(x))) ** 2
            + jnp.where(x > 0.3, jnp.log(x), 0) * jax.nn.relu(x[0] - x)
        )
    ),
    "guarded": lambda x: jnp.where(x > 0, jnp.sqrt(x), -x) + jnp.where(jnp.log(x) > 0, 1, x),
    "infinite": lambda x: x + 1 / (1 + 1 / jax.nn.relu(x)) + jnp.exp(jnp.log(jax.nn.relu(x))),
    "products": gradient(lambda x: x @ jnp.linalg.inv(MATRIX) @ x + jnp.cross(x, x**2) @ x[::-1]),
    "tensors": gradient(
        lambda x: jnp.einsum("bij,bj->bi", jnp.ones((2, 3, 3)) * x, MATRIX[:2] + x)
    ),
    "indices": gradient(
        lambda x: x[np.array([0, 2, 2])] ** 3 * jnp.pad(x, 1)[:3] + jnp.cumsum(x) ** 2
    ),
    "updates": lambda x: (
        x.at[1].set(x[0] ** 2) * x.at[np.array([0, 5, 1])].get(mode="fill", fill_value=2)
    ),
    "loops": gradient(loops),
    "while": lambda x: jax.lax.while_loop(
        lambda c: c[0] < 3, lambda c: (c[0] + 1, jnp.cos(c[1])), (0, x)
    )[1],
    "branches": gradient(branches),
    "rule": gradient(doubled_slope),
}


def boxes_and_points():
    rng = np.random.default_rng(0)
    points = np.where(
        rng.random((600, 3)) < 0.1, rng.integers(-3, 4, (600, 3)) / 2, rng.uniform(-2, 2, (600, 3))
    )
    below, above = rng.random((2, 600, 3)) * rng.choice([0, 1e-9, 0.1, 2], (600, 1))
    return Interval(points - below, points + above), points


def assert_within(values, ranges, mask):
    slack = 1e-11 * (1 + np.abs(np.where(np.isfinite(values), values, 0)))  # JAX rounds too
    inside = (ranges.lo <= values + slack) & (values - slack <= ranges.hi)
    assert np.all(inside | ~mask | ~np.isfinite(values))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_slopes_are_enclosed(name):
    fn, (boxes, points) = FUNCTIONS[name], boxes_and_points()
    values, jacobians = jax.device_get(
        jax.jit(jax.vmap(lambda x: (fn(x), jax.jacfwd(fn)(x))))(points)
    )
    with np.errstate(all="ignore"):
        function = IntervalFunction(fn, X)
        ranges, (slopes, flaw) = function.values(boxes).range, function.slopes(boxes)
        widths = np.max((ranges.hi - ranges.lo) / (1 + np.abs(values)), axis=1)
    assert_within(values, ranges, np.True_)
    solid = np.all(boxes.lo < boxes.hi, axis=1)  # a single point may lie on a kink
    assert_within(jacobians, slopes, (solid & (flaw == 0))[:, None, None])
    assert np.isfinite(values[flaw == 0]).all()
    narrow = (flaw == 0) & np.all(boxes.hi - boxes.lo < 1e-8, axis=1)
    assert narrow.sum() > 15
    assert np.median(widths[narrow]) < 1e-6


@pytest.mark.parametrize("name", FUNCTIONS)
def test_propagation_keeps_a_zero(name):
    fn, (boxes, points) = FUNCTIONS[name], boxes_and_points()
    x = np.abs(points[0]) / 2 + 0.1
    level = np.asarray(jax.jit(fn)(x))
    reach = boxes.hi - boxes.lo + 1e-3
    with np.errstate(all="ignore"):
        found = IntervalFunction(lambda y: fn(y) - level, X).narrowed(
            Interval(x - reach, x + reach[::-1])
        )
    assert np.all((found.lo <= x + 1e-9) & (x - 1e-9 <= found.hi))


def test_propagation_solves_what_can_be_inverted():
    function = IntervalFunction(
        lambda x: jnp.array([jnp.exp(x[0]) - 2, x[1] ** 3 + 8, 3 / x[2] - 1]), X
    )
    with np.errstate(all="ignore"):
        found = function.narrowed(Interval(np.full((1, 3), -9.0), np.full((1, 3), 9.0)))
    np.testing.assert_allclose(np.vstack(found), [[np.log(2), -2, 3]] * 2, rtol=1e-11)


@pytest.mark.parametrize(
    ("fn", "name"),
    [
        (special.digamma, "digamma"),
        (jnp.sort, "sort"),
        (lambda x: jnp.fft.fft(x).real, "complex128|fft"),
        (lambda x: x * x[(x[0] > 0).astype(int)], "an index that depends on x"),
        (lambda x: jax.lax.while_loop(lambda y: y[0] < 9, jnp.exp, x), "while loop"),
        (lambda x: x.astype(int) * x, "conversion of float64 to int64"),
    ],
)
def test_a_primitive_without_a_rule_is_named(fn, name):
    with pytest.raises(ValueError, match=name):
        IntervalFunction(fn, X)


def test_only_the_force_needs_rules():
    assert (
        IntervalFunction(lambda x: (special.digamma(x), x * special.digamma(2.0))[1], X).size == 3
    )


def test_a_function_that_is_too_long_is_refused():
    with pytest.raises(ValueError, match="too many for a proof"):
        IntervalFunction(lambda x: x + jnp.sum(jnp.sin(np.arange(10**5) * x[0])), X)


def test_the_digest_follows_operations_and_numbers():
    functions = (
        jnp.sin,
        lambda x: (jnp.cos(x), jnp.sin(x))[1],
        jnp.cos,
        lambda x: jnp.sin(x + 1e-300),
    )
    digests = [IntervalFunction(fn, X).digest for fn in functions]
    assert digests[0] == digests[1]
    assert len(set(digests)) == 3
