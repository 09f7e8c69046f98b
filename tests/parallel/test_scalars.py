import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.parallel.scalars import scalarised
from jaxhisd.parallel.trig import sin_and_cos

pytestmark = pytest.mark.thorough

MATRIX = np.arange(16.0).reshape(4, 4) / 7 - 1
ENERGIES = {
    "slices": lambda x: jnp.sum((x[1:] - x[:-1] ** 2) ** 2) + x[-1] * x[0],
    "products": lambda x: jnp.tanh(x @ MATRIX) @ x + jnp.prod(x),
    "rolls": lambda x: jnp.sum(jnp.cos(x - jnp.roll(x, 1))) + jnp.sum(x[::-1] * jnp.sin(x)),
    "branches": lambda x: jnp.sum(jnp.where(x > 0, x**3, jnp.exp(x))) + jnp.linalg.norm(x),
    "grids": lambda x: jnp.sum(jnp.pad(x.reshape(2, 2).T, 1)[1:] ** 2 * jnp.arange(4.0)),
}


@pytest.mark.parametrize("name", ENERGIES)
def test_scalar_form_gives_the_same_derivatives(name):
    def both(x, v):
        return jax.jvp(jax.grad(ENERGIES[name]), (x,), (v,))

    x, v = np.random.default_rng(0).normal(size=(2, 4))
    lowered = scalarised(both, x, v)
    np.testing.assert_allclose(
        lowered.fn(list(x), list(v)), jax.jit(both)(x, v), rtol=1e-13, atol=1e-14
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_costly_operations_keep_their_precision_and_range(dtype):
    def costly(x):
        return jnp.stack([1 / x, jnp.sqrt(x), jnp.log(x)])

    bits = np.finfo(dtype)
    x = np.array([0, 3, 1 + bits.eps, 8 * bits.tiny, bits.max / 8, -1, np.inf, np.nan], dtype)
    with np.errstate(all="ignore"):
        expected = np.concatenate([1 / x, np.sqrt(x), np.log(x)])
    np.testing.assert_allclose(scalarised(costly, x).fn(list(x)), expected, rtol=2 * bits.eps)


@pytest.mark.parametrize("avx512", [False, True])
def test_an_inverse_root_takes_the_form_that_the_processor_vectorises(avx512, monkeypatch):
    monkeypatch.setattr("jaxhisd.parallel.scalars.has_avx512", lambda: avx512)
    x = np.array([0, 4, 2.0**-1000, 2.0**1000, -1, np.inf])
    inverse_root = scalarised(jax.lax.rsqrt, x).fn
    expected = [np.inf, 0.5, 2.0**500, 2.0**-500, np.nan, 0]
    np.testing.assert_allclose(inverse_root(list(x)), expected, rtol=5e-16)
    assert (" rsqrt(" in inverse_root.lower(list(x)).compile().as_text()) == avx512


def test_unsuited_functions_are_declined():
    assert scalarised(jnp.sort, np.ones(3)) is None
    assert scalarised(lambda x: jnp.sum(x[0] * jnp.ones(10**5)), np.ones(3)) is None


def printing(x):
    jax.debug.callback(lambda x: None, x)
    return x @ x


AWKWARD = {
    "printing": printing,
    "random": lambda x: x @ x + jax.random.normal(jax.random.key(0), (2,)) @ x,
    "masked": lambda x: jnp.sum((1 - np.eye(2)) * (jnp.sqrt((x[:, None] - x) ** 2) - 1) ** 2),
    "out of range": lambda x: jnp.sum(x * x.at[np.array([0, 5])].get(mode="fill")),
    "mixed": lambda x: jnp.dot(x.astype("float32"), np.int8([1, 3]), preferred_element_type=float),
    "rough": lambda x: jnp.dot(x.astype("bfloat16"), x.astype("bfloat16")).astype(float),
    "huge angle": lambda x: jnp.sum(jnp.cos(2.0**60 * x)) / 2**60,
    "hidden angle": lambda x: jnp.sum(jnp.where(jnp.sin(2.0**60 * x) > 0, x, -x)),
}


@pytest.mark.filterwarnings("ignore:dt = ")
@pytest.mark.parametrize("name", AWKWARD)
def test_the_size_of_a_batch_changes_no_result(name):
    xs = np.random.default_rng(0).uniform(0.2, 1, (512, 2))
    xs[1] *= 2.0**-50  # an angle in range, among those that are not
    many, few = (
        hs.simulate_batch(AWKWARD[name], xs[:count], 0, dt=0.01, t_end=0.01) for count in (512, 8)
    )
    np.testing.assert_allclose(many.x[:8], few.x, rtol=1e-14)


def test_sine_and_cosine_are_right_to_rounding():
    rng = np.random.default_rng(0)
    x = np.r_[
        rng.normal(size=10**4) * 10.0 ** rng.uniform(-8, 8, 10**4),
        np.arange(-40, 40) * np.pi / 4,
        np.nan,
    ]
    np.testing.assert_allclose(jax.jit(sin_and_cos)(x), [np.sin(x), np.cos(x)], rtol=0, atol=5e-16)
