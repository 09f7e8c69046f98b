import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs


def wells(x):
    """Its saddles of index 1 are (0, ±1) and (±1, 0)."""
    return jnp.sum((x**2 - 1) ** 2)


START, RIGHT = np.array([0.7, 0.9]), ([0.5, -0.5], [1.5, 0.5])


def test_a_search_restarts_until_it_ends_inside():
    np.testing.assert_allclose(hs.find_saddle(wells, START, 1).x, [0, 1], atol=1e-8)
    found = hs.find_saddle(wells, START, 1, bounds=RIGHT)
    assert found.success
    np.testing.assert_allclose(found.x, [1, 0], atol=1e-8)


def test_a_point_outside_is_reported_as_a_failure():
    found = hs.find_saddle(wells, START, 1, bounds=(0.1, 0.999999))
    assert not found.success and found.status == hs.Status.OUT_OF_BOUNDS
    assert "outside the bounds" in found.message and found.index == 1


def test_no_success_lies_outside_a_random_box():
    """The saddles lie on the faces of some boxes, where they count."""
    rng = np.random.default_rng(0)
    lower = rng.choice([-np.inf, -1, 0, 0.5], (24, 2))
    upper = np.maximum(lower, -1) + rng.choice([0.25, 1, 2], (24, 2))
    search = jax.jit(jax.vmap(lambda box: hs.find_saddle(wells, START, 1, bounds=box)))
    found = search((lower, upper))
    inside = np.all((lower <= found.x) & (found.x <= upper), axis=1)
    np.testing.assert_array_equal(found.success, inside)
    holds_first = np.all((lower <= [0, 1]) & (upper >= [0, 1]), axis=1)
    assert holds_first.any() and inside[holds_first].all() and not inside.all()


@pytest.mark.thorough
def test_a_batch_keeps_to_the_bounds():
    starts = np.random.default_rng(0).uniform(-1.2, 1.2, (12, 2))
    found = hs.find_saddles(wells, starts, 1, bounds=RIGHT)
    np.testing.assert_array_equal(found.success, np.linalg.norm(found.x - [1, 0], axis=1) < 1e-6)
    assert found.success.any()


@pytest.mark.parametrize("wrap", [lambda fn: fn, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_periodic_image_inside_counts(wrap):
    ring = hs.Energy(lambda x: jnp.cos(x[0]), space=hs.Torus(2 * np.pi))
    success = wrap(lambda low: hs.find_saddle(ring, [3.0], 0, bounds=(low, low + 1)).success)
    assert success(-4.0) and not success(-3.0)


@pytest.mark.parametrize("bounds", [(1, 0), 3, ([0, 0, 0], [1, 1, 1]), (0, np.nan)])
def test_bounds_that_are_no_box_are_refused(bounds):
    with pytest.raises(ValueError, match="bounds must be"):
        hs.find_saddle(wells, START, 1, bounds=bounds)
