import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxhisd.parallel.scalars import scalarised
from jaxhisd.parallel.trig import sin_and_cos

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
        lowered(list(x), list(v)), jax.jit(both)(x, v), rtol=1e-13, atol=1e-14
    )


def test_unsuited_functions_are_declined():
    assert scalarised(jnp.sort, np.ones(3)) is None
    assert scalarised(lambda x: jnp.sum(x[0] * jnp.ones(10**5)), np.ones(3)) is None


def test_sine_and_cosine_are_right_to_rounding():
    rng = np.random.default_rng(0)
    x = np.r_[
        rng.normal(size=10**4) * 10.0 ** rng.uniform(-8, 8, 10**4),
        np.arange(-40, 40) * np.pi / 4,
        np.nan,
    ]
    np.testing.assert_allclose(jax.jit(sin_and_cos)(x), [np.sin(x), np.cos(x)], rtol=0, atol=5e-16)
