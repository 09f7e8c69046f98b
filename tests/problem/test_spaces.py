import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import jaxhisd as hs

pytestmark = pytest.mark.thorough

UNIT = hs.LevelSet(lambda x: jnp.sum(x * x, axis=-1) - 1)


def rayleigh(x, matrix):
    return x @ matrix @ x


@pytest.mark.parametrize(("space", "k"), [(hs.Spheres(), 0), (hs.Spheres(), 4), (UNIT, 2)])
def test_rayleigh_quotient_gives_eigenvectors(space, k):
    rng = np.random.default_rng(k)
    matrix = rng.normal(size=(5, 5))
    values, vectors = np.linalg.eigh(matrix + matrix.T)
    found = hs.find_saddles(
        hs.Energy(rayleigh, space=space), rng.normal(size=(10, 5)), k, args=matrix + matrix.T
    )
    assert found.success.all()
    np.testing.assert_allclose(np.abs(found.x @ vectors[:, k]), 1)
    np.testing.assert_allclose(
        found.eigenvalues[0], 2 * (np.delete(values, k) - values[k]), atol=1e-10
    )


def test_spheres_and_level_set_give_one_path():
    x0, energy = np.random.default_rng(0).normal(size=(4, 3)), hs.models.thomson().fn
    symmetry = hs.Particles(translations=False)
    first, second = (
        hs.simulate(hs.Energy(energy, space=space, symmetry=symmetry), x0, 2, dt=2e-3, t_end=0.1)
        for space in (hs.Spheres(), UNIT)
    )
    np.testing.assert_allclose(first.x, second.x, atol=1e-11)
    for path in first, second:
        np.testing.assert_allclose(np.linalg.norm(path.x, axis=-1), 1, rtol=0, atol=1e-15)
        assert np.abs(np.einsum("tknd,tnd->tkn", path.v, path.x)).max() < 1e-14
        assert np.abs(np.cross(path.x[:, None], path.v).sum(axis=2)).max() < 1e-13  # no rotation


def test_thomson_five():
    def ring(n, z):
        angles = 2 * np.pi * np.arange(n) / n
        return np.c_[np.cos(angles), np.sin(angles), np.full(n, z / np.sqrt(1 - z * z))]

    heights = np.linspace(-0.4, 0, 4001)
    pyramids = [np.r_[ring(4, z) * np.sqrt(1 - z * z), [[0, 0, 1]]] for z in heights]
    pyramid = min(pyramids, key=lambda x: np.sum(1 / pdist(x)))
    shapes = ring(5, 0), pyramid, np.r_[ring(3, 0), [[0, 0, 1], [0, 0, -1]]]
    spectra = [hs.classify(hs.models.thomson(), x) for x in shapes]
    assert [(s.index, s.nullity, len(s.eigenvalues)) for s in spectra] == [
        (2, 0, 7),
        (1, 0, 7),
        (0, 0, 7),
    ]


def test_torus_reports_standard_coordinates():
    system = hs.Energy(
        lambda x: jnp.cos(x[0]) + (x[1] + 9) ** 2, space=hs.Torus([2 * np.pi, np.inf])
    )
    found = hs.find_saddles(system, [[-0.1, 0], [12.4, 0], [-25.2, 0]], 1)
    np.testing.assert_allclose(found.x, [[0, -9]] * 3, atol=1e-12)


@pytest.mark.parametrize(
    ("space", "x0", "index", "words"),
    [
        (hs.Spheres(), [0.0, 0.0], 0, "cannot be moved onto"),
        (hs.Spheres(), [1.0, 0.0], 2, "only 1 degrees"),
        (hs.Spheres(), [1.0], 0, "at least 2 components"),
        (hs.LevelSet(lambda x: x @ x + 1), [1.0, 2.0], 0, "cannot be moved onto"),
        (hs.LevelSet(lambda x: x), [1.0, 2.0], 0, "must return fewer"),
        (hs.Torus([1, 2, 3]), [1.0, 2.0], 0, "does not broadcast"),
    ],
)
def test_wrong_spaces(space, x0, index, words):
    with pytest.raises(ValueError, match=words):
        hs.find_saddle(hs.Energy(jnp.sum, space=space), x0, index)
