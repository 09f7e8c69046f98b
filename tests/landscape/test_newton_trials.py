"""Newton trials with a dense Jacobian, which a landscape of many points turns to."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.landscape.running import planner
from jaxhisd.landscape.running.kernels import Kernels

pytestmark = pytest.mark.thorough


@pytest.fixture
def arrivals(monkeypatch):
    """The points at which trials have arrived."""
    found, damped_newton = [], Kernels.damped_newton

    def noting(kernels, starts, steps):
        ends = damped_newton(kernels, starts, steps)
        found.extend(kernels.problem.to_user(ends.end.x[ends.arrived]))
        return ends

    monkeypatch.setattr(Kernels, "damped_newton", noting)
    return found


def test_they_reach_every_corner_of_a_cube_and_no_edge_is_lost(arrivals):
    cube, x0 = hs.models.hypercube(), np.linspace(0.7, 1.3, 5)
    assert len(hs.explore(cube, x0, max_index=2).points) == 192
    assert not arrivals
    land = hs.explore(cube, x0)
    assert (len(land.points), len(land.edges)) == (243, 810)
    np.testing.assert_allclose(arrivals, np.round(arrivals), atol=1e-9)
    assert set(map(tuple, np.round(arrivals))) == set(itertools.product([-1, 0, 1], repeat=5))


def test_they_keep_to_a_sphere(arrivals, monkeypatch):
    monkeypatch.setattr(planner, "MANY", 1)
    system = hs.Energy(lambda x: jnp.sum(np.arange(3) * x**2), space=hs.Spheres())
    assert hs.explore(system, np.ones(3) / 3**0.5).counts() == {0: 2, 1: 2, 2: 2}
    np.testing.assert_allclose(arrivals, np.round(arrivals), atol=1e-9)
    assert len(set(map(tuple, np.round(arrivals)))) == 6


def test_they_keep_the_total_of_a_field(arrivals, monkeypatch):
    monkeypatch.setattr(planner, "MANY", 1)

    def exchange(x):
        rate = (x[0] - 1) * (x[0] - 2) * (x[0] - 4)
        return jnp.array([-rate, rate])

    land = hs.explore(hs.Field(exchange, conserved=True), [1.5, 3.5])
    assert land.counts() == {0: 2, 1: 1}
    assert set(map(tuple, np.round(arrivals, 8))) == {(1, 4), (2, 3), (4, 1)}
