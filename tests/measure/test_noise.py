"""Rounding, cancellation, a float32 potential and a noisy program differ only in size."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.measure.survey import measure_on_host
from jaxhisd.problem.binding import bind
from tests.truth import assert_same_points, positions, reference

pytestmark = pytest.mark.thorough

RNG = np.random.default_rng(0)
WELLS = hs.BlackBox(lambda x, size: x**3 - x + size * RNG.normal(size=x.shape))


@pytest.mark.parametrize("size", [1e-12, 1e-7, 1e-3])
def test_the_noise_is_measured_and_sets_the_tolerance(size):
    scales = measure_on_host(*bind(WELLS, [0.2, 1.1, 0.9], size)).scales
    assert 0.4 < scales.noise / (size * 3**0.5) < 2.5
    for x0 in [0.2, 1.1, 0.9], [1e-5, 1.0, 1.0]:
        s = hs.find_saddle(WELLS, x0, 1, args=size)
        assert s.success and s.nullity == 0 and s.steps < 30
        assert np.abs(s.x - np.array([0, 1, 1])).max() < 6 * size + 1e-11
        np.testing.assert_allclose(s.eigenvalues, [-1, 2, 2], atol=30 * size ** (2 / 3) + 1e-6)


def test_noise_does_not_pass_for_a_bend():
    for _ in range(100):
        scales = measure_on_host(*bind(WELLS, [0.2, 1.1, 0.9], 1e-3)).scales
        assert (scales.units == 1).all() and 0.05 < scales.length < 5


def test_a_tolerance_below_the_noise_gets_a_remedy_for_this_system():
    s = hs.find_saddle(WELLS, [0.2, 1.1, 0.9], 1, args=1e-5, tol=1e-12)
    assert s.status == hs.Status.STALLED
    assert "larger tol" in s.message and "your own code" in s.message
    assert "float64" not in s.message


def test_float64_is_offered_to_float32_alone():
    system = hs.models.muller_brown()
    single, double = (
        hs.find_saddle(system, kind([-0.8, 0.6]), 1, tol=1e-30) for kind in (np.float32, np.float64)
    )
    assert single.status == double.status == hs.Status.STALLED
    assert "float64" in single.message and "float64" not in double.message


def test_noisy_points_are_listed_once():
    land = hs.explore(WELLS, [0.7], args=1e-5)
    assert_same_points(land, [-1, 0, 1], [0, 1, 0], atol=1e-4)


def test_a_float32_potential_inside_float64():
    surface, rows = hs.models.muller_brown().fn, reference("muller-brown")
    land = hs.explore(lambda x: surface(x.astype(jnp.float32)).astype(float), [-0.5, 1.5])
    assert_same_points(land, positions(rows), rows["index"], atol=1e-5)


def test_cancellation():
    land = hs.explore(hs.Field(lambda x: (jnp.exp(x / 1e8) - 1) * 1e8 - x**3), 0.7)
    assert_same_points(land, [-1, 0, 1], [0, 1, 0], atol=1e-6)


def test_a_given_noise_is_the_least_that_is_assumed():
    system = hs.Energy(hs.models.butterfly().fn, noise=1e-3)
    assert measure_on_host(*bind(system, [1.0, 1.0], None)).scales.noise == pytest.approx(
        1e-3 * 2**0.5
    )


def test_a_black_box_may_fail_where_only_a_measurement_looks():
    def gradient(x):
        if abs(x[1]) > 3:
            raise IndexError("beyond the table")
        return np.array([math.log(x[0]) + 1, 2e-3 * x[1]])

    s = hs.find_saddle(hs.BlackBox(gradient), [0.5, 0.1], 0)
    assert s.success and s.x[0] == pytest.approx(1 / math.e)
