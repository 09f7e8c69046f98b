"""Each coordinate may have its own unit, and the origin may lie anywhere."""

import functools
import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxhisd as hs
from tests.truth import assert_same_points, jacobian, positions, reference

pytestmark = pytest.mark.thorough

ROOT = 72**0.5
CORNERS = np.array(list(itertools.product([-1, 0, 1], repeat=3)))


def lorenz(p):
    return jnp.array([10 * (p[1] - p[0]), p[0] * (28 - p[2]) - p[1], p[0] * p[1] - 8 / 3 * p[2]])


def listed(name):
    return positions(reference(name)), reference(name)["index"]


# The system in its natural units, a start, its points and their indices.
SYSTEMS = {
    "muller-brown": (hs.models.muller_brown(), [0.15, 0.25], *listed("muller-brown")),
    "three-gene": (hs.models.three_gene(), [1, 1, 1], *listed("three-gene")),
    "hypercube": (hs.models.hypercube(), [0, 0, 0], CORNERS, np.sum(CORNERS == 0, axis=1)),
    "lorenz": (
        hs.Field(lorenz),
        [1, 1, 1],
        [[0, 0, 0], [ROOT, ROOT, 27], [-ROOT, -ROOT, 27]],
        [1, 2, 2],
    ),
    "a linear coordinate": (
        hs.Energy(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2),
        [0.8, 0],
        [[-1, 0], [0, 0], [1, 0]],
        [0, 1, 0],
    ),
}


@functools.cache
def in_units(name):
    system = SYSTEMS[name][0]
    if system.is_gradient:
        return hs.Energy(lambda x, p: system.fn((x - p[1]) / p[0]))
    return hs.Field(lambda x, p: p[0] * system.fn((x - p[1]) / p[0]))


def drawn(seed, size):
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-8, 8, size)
    return unit, unit * rng.normal(size=size) * [0, 1e3, 1e6][seed % 3]


@pytest.mark.parametrize("seed", [0, 1, 2, 9, 10])
@pytest.mark.parametrize("name", SYSTEMS)
def test_explore_finds_the_same_points_in_any_units(name, seed):
    _, x0, points, indices = SYSTEMS[name]
    unit, origin = drawn(seed, len(x0))
    land = hs.explore(in_units(name), origin + unit * x0, args=(unit, origin))
    found = np.array([(point.x - origin) / unit for point in land.points])
    gaps = np.abs(found[:, None] - points).max(axis=2)
    assert len(found) == len(points) and gaps.min(axis=0).max() < 1e-7
    assert [land.points[i].index for i in gaps.argmin(axis=0)] == list(indices)


def test_bounds_and_a_store_follow_the_units(tmp_path):
    unit, system = np.array([1e-7, 1e7]), in_units("muller-brown")
    options = {"args": (unit, 0 * unit), "store": tmp_path / "land.db"}
    box = unit * [-0.7, 0], unit * [0.3, 2]
    assert hs.explore(system, unit * [0.15, 0.25], bounds=box, **options).counts() == {0: 2, 1: 1}
    land = hs.explore(system, unit * [-0.5, 1.5], **options)
    assert land.counts() == {0: 3, 1: 2}
    connection = land.confirm(land.edges[0])
    assert connection.confirmed
    np.testing.assert_allclose(connection.x[-1], land.points[land.edges[0].target].x, rtol=1e-4)
    with pytest.raises(ValueError, match="forces differ"):
        hs.explore(system, unit * [-0.5, 1.5], **options | {"args": (unit * [1, 1.01], 0 * unit)})


def bead(p):
    """A position in metres and an angle, with the energy in joules."""
    return 4e-21 * ((p[0] / 5e-8) ** 2 - 1) ** 2 + 2e-21 * (1 - jnp.cos(p[1] - 0.4))


@pytest.mark.parametrize(
    ("start", "index", "x", "curvature"), [(4e-8, 0, 5e-8, 8), (1e-8, 1, 0, -4)]
)
def test_eigenvalues_are_in_the_users_units(start, index, x, curvature):
    s = hs.find_saddle(bead, [start, 1.0], index, record=True)
    assert s.success and s.nullity == 0 and np.array_equal(s.path[-1], s.x)
    np.testing.assert_allclose(s.x / np.array([5e-8, 1]), [x / 5e-8, 0.4], atol=1e-12)
    np.testing.assert_allclose(s.eigenvalues, sorted([curvature * 4e-21 / 25e-16, 2e-21]))
    np.testing.assert_allclose(np.abs(s.directions), np.eye(2)[:: 2 * index - 1], atol=1e-12)


def chain(x, unit):
    z = x / unit
    weights = jnp.linspace(1, 2, len(x)).at[-3:].set(jnp.array([0.3, 0.5, 0.7]))
    return jnp.sum(weights * (z**2 - 1) ** 2) + 0.1 * jnp.sum(jnp.diff(z) ** 2)


@pytest.mark.parametrize("dense", [True, False], ids=["dense", "products"])
def test_eigenvalues_over_32_decades_agree_with_mpmath(dense):
    method = hs.TrustRegion(dense=dense)
    for seed in range(3):
        unit = drawn(seed, 24)[0]
        s = hs.find_saddle(chain, unit * np.r_[0.1, np.full(23, 1.05)], 1, args=unit, method=method)
        with mp.workdps(60):
            hessian = mp.matrix(jax.jit(jax.hessian(chain))(s.x, unit).tolist())
            exact = np.sort(np.array(mp.eigsy(hessian, eigvals_only=True), float).ravel())
        assert s.success and len(s.eigenvalues) >= (24 if dense else 2)
        np.testing.assert_allclose(s.eigenvalues, exact[: len(s.eigenvalues)], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("field", [False, True], ids=["energy", "field"])
def test_a_large_system_of_two_components(field):
    unit = np.repeat([1e-5, 1e4], 400)
    system = hs.Field(lambda x, u: -(u**2) * jax.grad(chain)(x, u)) if field else chain
    x0 = np.r_[0.1, np.full(799, 1.05)]
    plain, mixed = (hs.find_saddle(system, u * x0, 1, args=u) for u in (unit**0, unit))
    assert mixed.success and mixed.nullity == 0
    np.testing.assert_allclose(mixed.x / unit, plain.x, atol=1e-9)


def test_a_well_scaled_system_keeps_its_softest_mode():
    s = hs.find_saddle(lambda x: (x[0] ** 2 - 1) ** 2 + 1e3 * (x[1] ** 2 - 1) ** 2, [0.95, 0.95], 1)
    assert s.success and s.energy == pytest.approx(1)


def test_a_start_far_beyond_the_features_costs_no_accuracy():
    s = hs.find_saddle(in_units("a linear coordinate"), [1e8, 1], 0, args=(np.ones(2), np.zeros(2)))
    assert s.success and np.abs(s.x - np.array([1, 0])).max() < 1e-12


def test_a_constraint_in_mixed_units():
    unit = np.array([1e-6, 1e6])
    ellipse = hs.LevelSet(lambda x: jnp.sum((x / unit) ** 2) - 1)
    s = hs.find_saddle(hs.Energy(lambda x: x[1] / 1e6, space=ellipse), unit * [1, 1.5], 1)
    assert s.success and s.eigenvalues[0] == pytest.approx(-1e12)
    np.testing.assert_allclose(s.x / unit, [0, 1], atol=1e-12)


def test_three_ions_in_metres():
    mass, omega, k = 171 * 1.66054e-27, 2 * np.pi * np.array([3e6, 2.5e6, 0.5e6]), 2.30708e-28

    def gradient(x):
        gaps = x[:, None] - x
        cubes = (np.linalg.norm(gaps, axis=-1) + np.eye(3))[..., None] ** 3
        return mass * omega**2 * x - k * np.sum(gaps / cubes, axis=1)

    z = (1.25 * k / mass / omega[2] ** 2) ** (1 / 3)
    box, line = hs.BlackBox(gradient), np.outer([-z, 0, z], [0, 0, 1])
    spectrum = hs.classify(box, line)
    exact = np.linalg.eigvalsh(jacobian(gradient, line, 1e-11))
    assert spectrum.index == 0
    np.testing.assert_allclose(spectrum.eigenvalues, exact, rtol=1e-6)
    x0 = np.array([[0.1, 0, -5], [0, 0.1, 0.3], [0, 0, 5]]) * 1e-6
    s = hs.find_saddle(box, x0, 0)
    assert s.success and np.abs(s.x - line).max() < 1e-9 * z
    path = hs.simulate(box, line, 1, dt=1e9, t_end=1e9)
    assert abs(path.v[-1, 0, :, 2].sum()) == pytest.approx(3**0.5)  # the centre of mass, along z


def test_a_given_scale_replaces_the_measured_one():
    unit = np.array([1e-7, 1e7])
    system = hs.Energy(in_units("muller-brown").fn, scale=0.1 * unit)
    land = hs.explore(system, unit * [0.15, 0.25], args=(unit, 0 * unit))
    points, indices = listed("muller-brown")
    assert_same_points(land, points * unit, indices, atol=1)
    with pytest.raises(ValueError, match="scale must be finite and > 0"):
        hs.Energy(bead, scale=[1, 0])
    with pytest.raises(ValueError, match="scale must be one number, or be shaped like x0"):
        hs.find_saddle(hs.Energy(bead, scale=[1, 1, 1]), [1, 1], 0)
