"""Derivatives of a point's position, which the energy's derivative does not depend on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs


def well(x, a):
    return (x[0] ** 2 - a) ** 2 + x[1] ** 2


@pytest.mark.parametrize("closure", [False, True], ids=["args", "closure"])
def test_a_python_float_outside_jit(closure):
    def position(a):
        system, args = (lambda x: well(x, a), None) if closure else (well, a)
        return hs.find_saddle(system, [0.9, 0.1], 0, args=args).x[0]

    assert jax.grad(position)(4.0) == pytest.approx(0.25)
    assert jax.jvp(position, (4.0,), (1.0,))[1] == pytest.approx(0.25)


@pytest.mark.slow
def test_a_large_field_goes_through_the_iterative_solve():
    field = hs.Field(lambda u, a: a - 1.51 * u + 0.5 * jnp.roll(u, 1) + jnp.roll(u, -1))
    start, method = np.full(1001, 100.0), hs.TrustRegion(dense=True)
    slope = jax.grad(lambda a: hs.find_saddle(field, start, 0, args=a, method=method).x[0])(1.0)
    assert slope == pytest.approx(100)
