"""Poles, cusps, edges and multiple roots: none is a false point, and none hides a true one."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from tests import singular
from tests.truth import assert_same_points

pytestmark = pytest.mark.thorough


@pytest.mark.parametrize("field", [False, True], ids=["energy", "field"])
def test_every_success_is_confirmed_by_mpmath(field):
    statuses = []
    for seed in [*range(10), 27, 161, 181, 268]:
        ends, faults = singular.check_searches(seed, 24, field, indices=[1])
        assert not faults, (seed, faults)
        statuses += ends
    assert statuses.count(hs.Status.SUCCESS) > 100 and hs.Status.UNDEFINED in statuses


@pytest.mark.parametrize("field", [False, True], ids=["energy", "field"])
def test_so_is_every_success_of_an_eager_search(field):
    checked = [singular.check_searches(seed, 2, field, indices=[1]) for seed in range(20)]
    assert not any(faults for _, faults in checked)
    assert sum(ends.count(hs.Status.SUCCESS) for ends, _ in checked) > 15


def test_a_search_that_ends_a_step_short_beside_a_singularity_claims_nothing():
    """The root is 1e-11 from an edge, and 300 steps leave one search with an eigenvalue 6% off."""
    statuses, faults = singular.check_searches(535, 128, field=True, indices=[2])
    assert not faults and statuses.count(hs.Status.SUCCESS) > 100


@pytest.mark.parametrize("field", [False, True], ids=["energy", "field"])
def test_every_landscape_point_is_confirmed_by_mpmath(field):
    seeds = [*range(5), 325]  # the last one starts on a pole
    lands, faults = zip(*(singular.check_landscape(seed, field) for seed in seeds), strict=True)
    assert not any(faults), faults
    assert sum(len(land.points) for land in lands) > 15


def obstacle(x, p):
    """|u|^power of the first coordinate or of the distance, undefined for u < 0 with `edge`."""
    z = (x - p["centre"]) / p["unit"]
    u = jnp.where(p["radial"], jnp.hypot(*z), z[0])
    return p["height"] * jnp.where(p["edge"], u, jnp.abs(u)) ** p["power"] + z @ z / 10


@pytest.mark.parametrize(("centre", "unit"), [(0, [1, 1]), (3, [1, 1]), (0, [1e-7, 1e5])], ids=str)
@pytest.mark.parametrize(
    ("radial", "edge", "height", "power", "status", "word"),
    [
        (True, False, -1.0, -1.0, hs.Status.POLE, "pole"),
        (True, False, -1.0, -6.0, hs.Status.POLE, "pole"),
        (True, False, 1.0, 1.0, hs.Status.CUSP, "cusp"),
        (False, False, 1.0, 1.0, hs.Status.CUSP, "kink"),
        (False, False, 1.0, 1.5, hs.Status.CUSP, "cusp"),
        (False, True, 1.0, 0.5, hs.Status.UNDEFINED, "edge"),
        (False, True, 1.0, 1.5, hs.Status.UNDEFINED, "edge"),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_an_obstacle_is_named(radial, edge, height, power, status, word, centre, unit):
    p = {"radial": np.array(radial), "edge": np.array(edge), "height": height, "power": power}
    p |= {"centre": float(centre), "unit": np.array(unit, float)}
    s = hs.find_saddle(obstacle, centre + p["unit"] * [0.8, 0.5], 0, args=p)
    assert s.status == status and word in s.message


def test_the_moon_is_no_lagrange_point():
    def energy(p, mu=0.01215):
        earth, moon = jnp.hypot(p[0] + mu, p[1]), jnp.hypot(p[0] - (1 - mu), p[1])
        return -p @ p / 2 - (1 - mu) / earth - mu / moon

    land = hs.explore(energy, [0.5, 0.5])
    assert land.counts() == {1: 3, 2: 2}
    tops = [point.x for point in land.points if point.index == 2]
    np.testing.assert_allclose(np.abs(tops), [[0.5 - 0.01215, 0.75**0.5]] * 2)


def ternary(p, chi):
    c = jnp.append(p, 1 - p.sum())
    return jnp.sum(c * jnp.log(c)) + chi * (c @ jnp.roll(c, 1))


@pytest.mark.parametrize("chi", [3.5, 12.0, 26.0])
@pytest.mark.parametrize("x0", [[0.3, 0.3], [1e-7, 0.3]], ids=str)
def test_a_mixture_has_no_point_on_its_edge(chi, x0):
    assert hs.explore(ternary, x0, args=chi).counts() == {0: 3, 1: 3, 2: 1}


def binary(p, chi):
    return p * jnp.log(p) + (1 - p) * jnp.log(1 - p) + chi * p * (1 - p)


def test_a_point_beside_a_logarithm_is_resolved_to_its_own_size():
    land = hs.explore(binary, 0.4, args=25.0)
    assert land.counts() == {0: 2, 1: 1} and land.evidence.unseen < 1 and len(land.edges) == 2
    assert min(float(p.x) for p in land.points) == pytest.approx(np.exp(-25), rel=1e-8, abs=0)


def test_a_point_that_floats_cannot_hold_is_admitted_to_be_missing():
    land = hs.explore(binary, 0.4, args=40.0)  # the third point is at 1 - 4e-18
    assert min(float(p.x) for p in land.points) == pytest.approx(np.exp(-40), rel=1e-8, abs=0)
    assert len(land.points) == 2 and np.isinf(land.evidence.unseen)
    assert "edge" in str(land.evidence)


@pytest.mark.parametrize("size", [3, 30])
def test_a_curvature_of_1e22_leaves_the_other_eigenvalues(size):
    rng = np.random.default_rng(0)
    matrix = np.diag(np.arange(1.0, size)) + 0.05 * rng.normal(size=(size - 1, size - 1))
    matrix += matrix.T

    def energy(x):
        p, y = x[1], jnp.delete(x, 1)
        return p * jnp.log(p) + (50 + y[0]) * p + y @ matrix @ y / 2 + jnp.sum(y**4)

    s = hs.find_saddle(energy, np.full(size, 0.4), 0)
    assert s.success and s.nullity == 0
    np.testing.assert_allclose(s.eigenvalues, [*np.linalg.eigvalsh(matrix), np.exp(51)], rtol=1e-8)


def test_an_infinite_curvature_leaves_them_too():
    spectrum = hs.classify(lambda x: jnp.abs(x[0]) ** 1.5 - x[1] ** 2 + x[2] ** 2, [0, 0, 0])
    assert (spectrum.index, spectrum.nullity) == (1, 0)
    np.testing.assert_allclose(spectrum.eigenvalues, [-2, 2, np.inf])
    stiff = hs.Field(lambda x: jnp.array([x[0] + x[1], x[2] - 1e18 * x[1], x[0] - x[2]]))
    np.testing.assert_allclose(hs.classify(stiff, [0, 0, 0]).eigenvalues, [1, -1, -1e18])


def test_a_force_that_vanishes_along_one_ray_has_no_zero_at_its_end():
    field = hs.Field(lambda p: jnp.array([jnp.log(p[1] / p[0]) + 3 * p[0], p[1] - 2 * p[0]]))
    land = hs.explore(field, [1.0, 1.0], bounds=(-100, 100))
    assert_same_points(land, [-np.log(2) / 3 * np.array([1, 2])], [2])


def roots(x, weights):
    y = x + 1
    terms = [jnp.sin(x) - x, y**3 - 3 * y**2 + 3 * y - 1, jnp.exp(x) - 1 - x]
    return weights @ jnp.array([*terms, jnp.tanh(x) - x + x**3 / 3, x**2, 1])


ROOTS = hs.Field(roots)


@pytest.mark.parametrize("term", range(5))
def test_a_multiple_root_is_one_point(term):
    land = hs.explore(ROOTS, 1.0, args=np.eye(6)[term])
    [point] = land.points
    assert (point.index, point.nullity) == (0, 1) and abs(point.x) < 2e-3


def test_two_close_roots_are_two_and_a_near_miss_is_none():
    land = hs.explore(ROOTS, 1.0, args=np.array([0, 0, 0, 0, 1, -1e-16]))
    assert_same_points(land, [-1e-8, 1e-8], [0, 1], atol=1e-15)
    assert not hs.explore(ROOTS, 1.0, args=np.array([0, 0, 0, 0, 1, 1e-14])).points


def test_classify_agrees_with_the_search_at_a_multiple_root():
    double = np.eye(6)[4]
    s = hs.find_saddle(ROOTS, 1.0, 0, args=double)
    assert s.nullity == hs.classify(ROOTS, s.x, args=double).nullity == 1
    assert hs.classify(ROOTS, 0.5, args=double).nullity == 0


def test_a_complex_value_is_refused():
    def field(x):
        return x * x - np.exp(0.25j * np.pi)

    for system in hs.Field(field), hs.BlackBox(field=field):
        with pytest.raises(TypeError, match="complex"):
            hs.find_saddle(system, 1.0, 1)


@pytest.mark.parametrize("symmetry", [None, hs.Particles(species="HOH")], ids=["bare", "declared"])
def test_no_freedom_left(symmetry):
    def fixed(x):
        u, v = x[0] - x[1], x[2] - x[1]
        return jnp.array([u @ u - 1, v @ v - 1, u @ v - np.cos(np.radians(105))])

    def energy(x):
        return jnp.sum((jnp.linalg.norm(x - jnp.roll(x, 1, 0), axis=1) - 1.2) ** 2)

    system = hs.Energy(energy, space=hs.LevelSet(fixed), symmetry=symmetry)
    s = hs.find_saddle(system, [[0, -0.5, -0.5], [0, 0, 0.5], [0, 0.5, -0.5]], 0)
    assert s.index == 0 and s.energy == pytest.approx(
        0.08 + (2 * np.sin(np.radians(52.5)) - 1.2) ** 2
    )
    assert s.success or symmetry is None


def test_a_smooth_energy_does_not_stall():
    def magnet(m):
        e = 50 * 0.05788381806 * jnp.sum(1 - m[..., 2])
        for a in 0, 1:
            p = jnp.roll(m, -1, a)
            e += 10 * jnp.sum(1 - jnp.sum(m * p, -1))
            e += 6 * jnp.sum(m[..., 2] * p[..., a] - m[..., a] * p[..., 2])
        return e

    up = np.tile([0, 0, 1.0], (21, 21, 1))
    s = hs.find_saddle(hs.Energy(magnet, space=hs.Spheres()), up, 1, max_steps=300)
    assert s.success or (s.status == hs.Status.MAX_STEPS and s.steps == 300)
