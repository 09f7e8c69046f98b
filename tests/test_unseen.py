"""Problems that played no part in choosing the defaults, each with an answer of its own."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxhisd as hs
from tests.truth import assert_same_points, cluster, jacobian

pytestmark = pytest.mark.thorough


def unstable(matrix):
    return int(np.sum(np.linalg.eigvals(matrix).real > 1e-7))


def test_lotka_volterra():
    rng = np.random.default_rng(3)
    rates, matrix = rng.uniform(0.5, 1.5, 4), np.eye(4) + rng.uniform(0, 0.9, (4, 4))

    def field(x):
        return x * (rates - matrix @ x)

    points = np.zeros((16, 4))
    for point, alive in zip(
        points, map(np.array, itertools.product([False, True], repeat=4)), strict=True
    ):
        point[alive] = np.linalg.solve(matrix[np.ix_(alive, alive)], rates[alive])
    land = hs.explore(hs.Field(field), np.full(4, 0.5))
    assert_same_points(land, points, [unstable(jacobian(field, x)) for x in points])


def test_lorenz():
    def lorenz(p):
        x, y, z = p
        return jnp.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    s = math.sqrt(72)
    assert_same_points(
        hs.explore(hs.Field(lorenz), [1, 1, 1]), [[0, 0, 0], [s, s, 27], [-s, -s, 27]], [1, 2, 2]
    )


def test_van_der_pol():
    field = hs.Field(lambda x: jnp.array([x[1], (1 - x[0] ** 2) * x[1] - x[0]]))
    assert_same_points(hs.explore(field, [2, 0]), [[0, 0]], [2])
    assert not hs.find_saddle(field, [2, 0], 0).success


def test_chafee_infante():
    """u'' + λ(u - u³) on (0, π) with 3² < λ < 4²: zero, and a pair for each of three modes."""
    n = 60
    h = np.pi / (n + 1)

    def energy(u):
        return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / (2 * h) + 12 * h * jnp.sum(
            u**4 / 4 - u**2 / 2
        )

    land = hs.explore(energy, 0.5 * np.sin(h * np.arange(1, n + 1)))
    assert land.counts() == {0: 2, 1: 2, 2: 2, 3: 1}


def test_xy_ring():
    """Five spins, one pinned: every bond angle is a or π - a, and they add up to a whole turn."""

    def energy(theta, xp=jnp):
        return -xp.sum(xp.cos(xp.diff(xp.pad(theta, 1))))

    points = {}
    for flips in map(np.array, itertools.product([0, 1], repeat=5)):
        for turns in range(-5, 6):
            a = (2 * turns - flips.sum()) * np.pi / (5 - 2 * flips.sum())
            theta = (np.cumsum(np.where(flips, np.pi - a, a))[:4] + 1e-9) % (2 * np.pi) - 1e-9
            points[tuple(np.round(theta, 6) + 0)] = theta

    def force(theta):
        return np.diff(np.sin(np.diff(np.pad(theta, 1))))

    land = hs.explore(hs.Energy(energy, space=hs.Torus(2 * np.pi)), [0.1, 0.5, 0.2, 0.9])
    exact = list(points.values())
    assert_same_points(land, exact, [unstable(jacobian(force, x)) for x in exact])
    assert land.evidence.alternating_sum == 0


@pytest.mark.parametrize("seed", range(2))
def test_random_trigonometric_surface(seed):
    rng = np.random.default_rng(seed)
    waves, heights, phases = (
        rng.integers(-4, 5, (12, 2)),
        rng.normal(size=12),
        rng.uniform(0, 7, 12),
    )
    xs = np.mgrid[0:6.28:0.04, 0:6.28:0.04].reshape(2, -1).T
    for _ in range(40):
        angles = xs @ waves.T + phases
        gradients = -heights * np.sin(angles) @ waves
        hessians = -np.einsum("pm,mi,mj->pij", heights * np.cos(angles), waves, waves)
        xs = xs - np.clip(np.linalg.solve(hessians, gradients[..., None])[..., 0], -0.05, 0.05)
    done = np.abs(gradients).max(axis=1) < 1e-11
    xs, hessians = xs[done] % (2 * np.pi), hessians[done]
    first = np.unique(np.round(xs, 6), axis=0, return_index=True)[1]
    system = hs.Energy(cosines, space=hs.Torus(2 * np.pi))
    land = hs.explore(system, [1, 1], args=(waves, heights, phases))
    assert_same_points(land, xs[first], [unstable(-h) for h in hessians[first]])
    assert land.evidence.alternating_sum == 0


def cosines(x, args):
    waves, heights, phases = args
    return heights @ jnp.cos(waves @ x + phases)


def test_linear_autoencoder():
    """With one hidden unit, each stationary family keeps one singular value, or none.

    The weights (c u, u / c) form one family for c > 0 and another for c < 0.
    """
    data = np.random.default_rng(0).normal(size=(3, 20))
    squares = np.linalg.svd(data, compute_uv=False) ** 2

    def loss(p):
        return jnp.sum((data - jnp.outer(p["decoder"], p["encoder"]) @ data) ** 2)

    with pytest.warns(UserWarning, match="undeclared symmetry"):
        land = hs.explore(loss, {"encoder": [0.3, 0.1, -0.2], "decoder": [0.2, 0.4, 0.1]})
    found = sorted((p.index, p.nullity, p.energy) for p in land.points)
    families = [(i, 1, squares.sum() - square) for i, square in enumerate(squares)]
    np.testing.assert_allclose(found, [*sorted(2 * families), (3, 0, squares.sum())], atol=1e-8)
    for index in range(3):
        first, second = (p.x["encoder"] for p in land.points if p.index == index)
        assert first @ second < 0


@pytest.mark.slow
def test_morse_trimer_and_tetramer():
    def pair(r):
        return np.exp(6 * (1 - r)) * (np.exp(6 * (1 - r)) - 2)

    def level(energy):
        r = brentq(lambda r: energy(r + 1e-6) - energy(r - 1e-6), 0.9, 1.1)
        return energy(r)

    square = level(lambda r: 4 * pair(r) + 2 * pair(2**0.5 * r))
    star = level(lambda r: 3 * pair(r) + 3 * pair(3**0.5 * r))
    land = hs.explore(hs.models.morse(6), cluster(4))
    found = {
        point.index: [p.energy for p in land.points if p.index == point.index]
        for point in land.points
    }
    assert land.counts() == {0: 1, 1: 1, 2: 2, 3: 1, 4: 1}
    np.testing.assert_allclose(
        [found[0][0], min(found[2]), found[3][0]], [-6, square, star], atol=1e-9
    )


def test_wells_of_very_different_widths():
    centres, widths = np.array([-3, 0, 2.0]), np.array([1, 0.1, 0.01])

    def profile(x, xp):
        return 0.05 * x**2 - xp.sum(xp.exp(-(((x[..., None] - centres) / widths) ** 2)), axis=-1)

    def slope(x):
        return np.imag(profile(np.asarray(x) + 1e-30j, np)) * 1e30

    grid = np.linspace(-8.0001, 8, 200001)
    changes = np.flatnonzero(np.diff(np.sign(slope(grid))))
    roots = [(brentq(slope, grid[i], grid[i + 1], xtol=1e-14), 0) for i in changes]
    land = hs.explore(lambda x: profile(x[0], jnp) + x[1] ** 2, [-2.5, 0.5])
    assert_same_points(land, roots, [int(slope(grid[i]) > 0) for i in changes])
