"""Under vmap on a GPU, idle lanes must not compute. These count on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.lanes import counter
from jaxhisd.linalg.lanes import each, each_of_one, rarely


@pytest.fixture(autouse=True)
def as_on_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def test_the_active_rows_of_all_lanes_are_packed():
    rng, counts = np.random.default_rng(0), []
    rows, own, active = rng.normal(size=(64, 5, 3)), rng.normal(size=64), rng.random((64, 5)) < 0.2
    shared = jnp.array([1.0, 2, 3])

    def lane(rows, own, active):
        return each_of_one(lambda row: counter(counts)(own * row) @ shared, rows, active, None)

    expected = np.where(active, own[:, None] * (rows @ shared), 0)
    np.testing.assert_allclose(jax.vmap(lane)(rows, own, active), expected, atol=1e-14)
    jax.effects_barrier()
    assert active.sum() <= sum(counts) < active.sum() + 40
    np.testing.assert_allclose(lane(rows[3], own[3], active[3]), expected[3], atol=1e-14)


def test_only_the_lanes_that_want_a_branch_take_it():
    counts, xs = [], np.arange(64.0)
    found = jax.vmap(lambda x: rarely(x < 3, lambda: counter(counts)(x) + 100, -x))(xs)
    np.testing.assert_array_equal(found, np.where(xs < 3, xs + 100, -xs))
    jax.effects_barrier()
    assert counts == [8]


def test_a_spare_lane_prolongs_no_loop():
    counts = []

    def count_down(n):
        return jax.lax.while_loop(lambda n: n > 0, lambda n: counter(counts)(n) - 1, n)

    each(count_down, jnp.array([2, 1, 50]), jnp.array([True, True, False]), 3)
    jax.effects_barrier()
    assert counts == [3, 3]
