"""Modes that have converged without an oscillation must not pass for all the unstable ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxhisd.linalg.eigen import Modes
from jaxhisd.linalg.operator import Operator
from jaxhisd.linalg.stability_check import with_stability_check
from jaxhisd.linalg.tracking import Memory, track

SIZE = 300


@jax.jit
def counts(growth, frequency, stiffest):
    decay = jnp.r_[0.5 + stiffest * np.linspace(0, 1, SIZE - 2) ** 2, -growth, -growth]

    def apply(v):
        return (decay * v).at[-2:].add(frequency * jnp.array([v[-1], -v[-2]]))

    a = Operator(apply, lambda v: v, None, SIZE, False, True)
    exact = jnp.eye(8, SIZE)
    start = Modes.blank(exact, False, Memory(exact, jnp.ones(SIZE)))._replace(scale=stiffest)

    def refine(modes):
        return track(a, modes, lambda values: jnp.sum(values.real < 0) + 2, 1e-6, 3000)

    results = refine(start)[0], with_stability_check(a, start, refine)[0]
    return [jnp.sum(one.valid & (one.values.real < 0)) for one in results], results[1].converged


@pytest.mark.parametrize(
    ("growth", "frequency", "stiffest"),
    [(0.1, 40.0, 60.0), (0.1, 3.0, 1e4), (0.001, 15.0, 1e4), (0.1, 400.0, 1e4), (-2.0, 40.0, 1e3)],
)
def test_an_oscillation_that_tracking_misses_is_found(growth, frequency, stiffest):
    (tracked, shown), converged = counts(growth, frequency, jnp.asarray(stiffest))
    assert tracked == 0
    assert converged and shown == 2 * (growth > 0)
