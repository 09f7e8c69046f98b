import numpy as np
import pytest

import jaxhisd as hs
from tests.truth import cluster, lj_energy, lj_gradient, reference

pytestmark = pytest.mark.thorough


@pytest.mark.slow
def test_a_numpy_cluster():
    box = hs.BlackBox(lj_gradient, energy=lj_energy, symmetry=hs.Particles())
    found = hs.find_saddles(box, [cluster(6, seed) for seed in range(3)], 1)
    rows = reference("lj6")
    assert found.success.all() and not found.nullity.any()
    assert (
        np.abs(found.energy[:, None] - rows["energy"][rows["index"] == 1]).min(axis=1).max() < 1e-8
    )
    assert box.calls == pytest.approx(np.sum(found.gradients + 2 * found.products), rel=0.05)


def test_a_numpy_field_with_args_and_its_exceptions():
    def pendulum(x, friction):
        if x[0] > 10:
            raise KeyError("no data out here")
        return [x[1], -np.sin(x[0]) - friction * x[1]]

    box = hs.BlackBox(field=pendulum)
    with pytest.raises(KeyError, match="no data out here") as caught:
        hs.find_saddle(box, [11.0, 0.1], 1, args=0.5)
    assert caught.traceback[-1].name == "pendulum"
    with pytest.raises(KeyError) as caught:  # on the way to the minimum at 4π
        hs.find_saddle(box, [9.8, 0.1], 0, args=0.5)
    assert 9.7 <= caught.value.last_x[0] <= 10
    s = hs.find_saddle(box, [3.0, 0.1], 1, args=0.5)
    assert s.success and s.x[0] == pytest.approx(np.pi)
    np.testing.assert_allclose(
        s.eigenvalues, -0.25 + np.array([1, -1]) * np.sqrt(17) / 4, atol=1e-8
    )
    path = hs.simulate(box, [3.0, 0.1], 1, dt=0.1, t_end=30, save_every=None, args=0.5)
    assert path.x[-1, 0] == pytest.approx(np.pi, abs=1e-5)


def test_a_black_box_landscape_and_a_wrong_shape():
    land = hs.explore(
        hs.BlackBox(lambda x: x**3 - x, energy=lambda x: np.sum(x**4 / 4 - x**2 / 2)), [0.7]
    )
    assert land.counts() == {0: 2, 1: 1} and [edge.kind for edge in land.edges] == ["flow"] * 2
    with pytest.raises(ValueError, match="gradient must return.*shape"):
        hs.explore(hs.BlackBox(lambda x: x[0]), [0.7, 0.1])


def turned_wells(size, seed):
    """E = Σ wᵢ (yᵢ² - 1)² / 4 in turned coordinates y, and the turn."""
    rng = np.random.default_rng(seed)
    turn, weights = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.uniform(1, 30, size)
    box = hs.BlackBox(lambda x: weights * ((turn @ x) ** 3 - turn @ x) @ turn, scale=0.5)
    return box, turn, weights


def test_a_step_takes_one_call_at_any_index():
    box, turn, weights = turned_wells(24, 0)
    for seed in range(4):
        rng, before = np.random.default_rng(seed), box.calls
        point = rng.choice([-1.0, 1.0], 24) * (rng.permutation(24) >= 3)
        found = hs.find_saddle(box, (point + rng.uniform(-0.2, 0.2, 24)) @ turn, 3)
        assert found.success and found.steps < 150
        np.testing.assert_allclose(turn @ found.x, point, atol=1e-8)
        expected = np.sort(weights * (3 * point**2 - 1))
        np.testing.assert_allclose(found.eigenvalues, expected, rtol=1e-5)
        # Beyond the steps: the survey, the first probes, and at most two checks.
        assert box.calls - before < found.steps + 25 + 40 + 2 * 25


def test_failures_budgets_and_their_wrong_uses():
    calls = []

    def gradient(x):
        calls.append(x)
        if x[0] < 0.9:
            raise OverflowError("no convergence")
        return np.array([np.arctan(5 * (x[0] - 1)), x[1]])

    box = hs.BlackBox(gradient, failures=OverflowError)
    with pytest.warns(UserWarning, match="stepped back.*OverflowError: no convergence"):
        assert hs.find_saddle(box, [4.0, 0.3], 0).x[0] == pytest.approx(1)
        calls.clear()
        cut = hs.find_saddle(box, [4.0, 0.3], 0, max_calls=50)
    assert len(calls) == 50 and cut.status == hs.Status.MAX_CALLS and "max_calls" in cut.message
    with pytest.raises(OverflowError):
        hs.find_saddle(box, [0.0, 0.3], 0)
    with pytest.raises(TypeError, match="exception classes"):
        hs.BlackBox(gradient, failures="RuntimeError")
    with pytest.raises(TypeError, match="calls of a BlackBox"):
        hs.find_saddle(hs.models.butterfly(), [0.1, 0.1], 1, max_calls=5)
    with pytest.raises(ValueError, match="max_calls"):
        hs.find_saddle(box, [4.0, 0.3], 0, max_calls=0)
