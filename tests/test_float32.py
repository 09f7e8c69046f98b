"""The main features in JAX's default precision, against the same truths as in float64."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.integrate import solve_ivp

import jaxhisd as hs
from tests.truth import assert_same_points, cluster, positions, reference

pytestmark = pytest.mark.thorough


@pytest.fixture(autouse=True)
def default_precision():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


def single(x):
    return np.asarray(x, np.float32)


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("muller-brown", [-0.5, 1.5]),
        ("butterfly", [1, 1]),
        ("minyaev-quapp", [1, 1]),
        ("three-gene", [1, 1, 1]),
    ],
)
def test_whole_landscapes(name, start, tmp_path):
    system, rows = getattr(hs.models, name.replace("-", "_"))(), reference(name)
    land = hs.explore(system, start, store=tmp_path / "land.db")
    assert_same_points(land, positions(rows), rows["index"], atol=1e-3)
    assert land.points[0].x.dtype == np.float32
    assert hs.explore(system, start, store=tmp_path / "land.db").counts() == land.counts()


@pytest.mark.parametrize(
    "name", ["lj4", *(pytest.param(n, marks=pytest.mark.slow) for n in ("thomson5", "thomson6"))]
)
def test_clusters(name):
    system = hs.models.lennard_jones() if name.startswith("lj") else hs.models.thomson()
    land, rows = hs.explore(system, single(cluster(int(name[-1])) - 0.5)), reference(name)
    found = sorted((point.index, point.energy) for point in land.points)
    expected = sorted(zip(rows["index"], rows["energy"], strict=True))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_dissociated_cluster_is_no_minimum():
    """A pair and two distant atoms. The tetrahedron, at -6, is the only minimum of four."""
    rng = np.random.default_rng(0)
    starts, bonds = 5 * rng.normal(size=(600, 4, 3)), rng.normal(size=(600, 3))
    starts[:, 1] = starts[:, 0] + 1.12 * bonds / np.linalg.norm(bonds, axis=1, keepdims=True)
    found = hs.find_saddles(hs.models.lennard_jones(), single(starts), 0, max_steps=60)
    assert found.success.any() and np.mean(found.status == hs.Status.FLAT) > 0.5
    np.testing.assert_allclose(found.energy[found.success], -6, atol=1e-4)


def test_mixed_units():
    units = single([1e-6, 1, 1e5])
    land = hs.explore(
        lambda x: hs.models.hypercube().fn(x / units), single([0.7, 0.9, -1.2]) * units
    )
    found = sorted(tuple(np.round(point.x / units, 3)) for point in land.points)
    assert found == list(itertools.product([-1, 0, 1], repeat=3))


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [None, hs.TrustRegion(dense=False), "euler", "barzilai-borwein", optax.sgd(0.02, momentum=0.5)],
    ids=["dense", "products", "euler", "barzilai-borwein", "optax"],
)
def test_every_method(method):
    starts = single([0, 1, 1, 1] + 0.1 * np.random.default_rng(0).normal(size=(20, 4)))
    found = hs.find_saddles(hs.models.hypercube(), starts, 1, method=method)
    assert found.success.all() and found.x.dtype == np.float32
    np.testing.assert_allclose(found.x, [[0, 1, 1, 1]] * 20, atol=1e-3)
    np.testing.assert_allclose(found.eigenvalues[:, :2], [[-4, 16]] * 20, rtol=1e-2)


@pytest.mark.parametrize(
    ("scheme", "error"),
    [
        (hs.Euler(), 5e-3),
        (hs.SemiImplicit(), 5e-3),
        (hs.Heun(), 3e-5),
        (hs.RK4(), 5e-6),
        (hs.Adaptive(), 1e-5),
    ],
    ids=["Euler", "SemiImplicit", "Heun", "RK4", "Adaptive"],
)
def test_every_scheme(scheme, error):
    def energy(x):
        return (x[0] ** 2 - 1) ** 2 / 4 + x[1] ** 2

    exact = solve_ivp(
        lambda t, x: [x[0] ** 3 - x[0], -2 * x[1]], (0, 1), [0.5, 1], rtol=1e-10, atol=1e-12
    )
    paths = hs.simulate_batch(energy, single([[0.5, 1]] * 64), 1, dt=0.01, t_end=1, scheme=scheme)
    assert paths.x.dtype == np.float32
    np.testing.assert_allclose(paths.x[-1, -1], exact.y[:, -1], atol=error)


def test_derivatives():
    def results(a):
        s = hs.find_saddle(lambda x: (x[0] ** 2 - a) ** 2 + x[1] ** 2 + a**2, [1.9, 0.1], 0)
        return jnp.stack([s.x[0], s.energy, s.eigenvalues[1]])

    np.testing.assert_allclose(jax.jit(jax.jacrev(results))(4.0), [0.25, 8, 8], rtol=1e-4)


def test_a_large_grid():
    rows = reference("allen-cahn")
    stripe = rows[(rows["kappa"] == 0.02) & (rows["index"] == 1)]["energy"]
    guess = 0.7 * np.cos(2 * np.pi * np.arange(64) / 64)[:, None] * np.ones(64)
    guess += 0.05 * np.random.default_rng(0).normal(size=guess.shape)
    s = hs.find_saddle(hs.models.allen_cahn(preconditioner=hs.Fourier()), single(guess), 1)
    assert s.success and s.energy == pytest.approx(stripe.item(), abs=1e-6)


def test_a_black_box():
    s = hs.find_saddle(hs.BlackBox(lambda x: np.array([x[0] ** 3 - x[0], x[1]])), [0.3, 0.2], 1)
    assert s.success and np.abs(s.x).max() < 1e-4
    np.testing.assert_allclose(s.eigenvalues, [-1, 1], rtol=1e-2)


def test_a_conserved_total():
    exchange = hs.Field(lambda x: (x[0] ** 2 - x[1]) * jnp.array([-1.0, 1.0]))
    s = hs.find_saddle(exchange, [5.0, 1.0], 0)
    assert s.success and s.conserved == 1
    np.testing.assert_allclose(s.x, [2, 4], rtol=1e-4)


def test_a_pole_is_no_point():
    starts = single(np.random.default_rng(0).uniform(-1, 1, (100, 2)))
    assert not hs.find_saddles(lambda x: -1 / jnp.linalg.norm(x), starts, 0).success.any()
