"""Large local energies need no preconditioner."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxhisd as hs
from tests import meshes

pytestmark = pytest.mark.thorough


def test_bratu_on_a_graded_mesh_has_both_points_and_the_pdes_eigenvalues():
    nodes = meshes.graded(1000)
    system = hs.Energy(meshes.bratu(nodes), metric=meshes.lumped(nodes))
    for index, height, lowest in (0, 0.140539, 8.7397), (1, 4.091467, -28.873):
        s = hs.find_saddle(system, np.zeros(1000), index)
        assert s.success and s.products < 2000
        assert s.x.max() == pytest.approx(height, rel=1e-4)
        assert s.eigenvalues[0] == pytest.approx(lowest, rel=1e-4)


@pytest.mark.parametrize("index", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_mesh_too_stiff_for_float32_gives_no_false_point(index):
    nodes = meshes.graded(1000)
    system, start = hs.Energy(meshes.bratu(nodes)), np.zeros(1000, np.float32)
    with jax.enable_x64(False):
        s = hs.find_saddle(system, start, index)
    stationary = s.status in (hs.Status.SUCCESS, hs.Status.WRONG_INDEX)
    assert not stationary or s.x.max() == pytest.approx([0.140539, 4.091467][s.index], rel=1e-2)


def wells(u):
    return 50 * jnp.sum(jnp.diff(u) ** 2) + 0.02 * jnp.sum((u**2 - 1) ** 2)


def test_fixed_mass_borders_the_factor():
    n = 320
    system = hs.Energy(wells, space=hs.LevelSet(lambda u: jnp.mean(u) - 0.1))
    found = hs.classify(system, np.full(n, 0.1))
    truth = 400 * np.sin(np.pi * np.arange(1, 8) / (2 * n)) ** 2 + 0.08 * (3 * 0.1**2 - 1)
    assert found.index == np.sum(truth < 0) == 2
    np.testing.assert_allclose(found.eigenvalues[:5], truth[:5], rtol=1e-7)


@pytest.mark.parametrize("axis", [pytest.param(None, marks=pytest.mark.slow), -1])
def test_spheres_give_the_riemannian_hessian(axis):
    n, field = 110, np.random.default_rng(0).normal(size=(110, 3))

    def energy(m):
        return 5 * jnp.sum(jnp.diff(m, axis=0) ** 2) + jnp.sum(field * m**2 + m**4)

    system = hs.Energy(energy, space=hs.Spheres(axis))
    s = hs.find_saddle(system, field + 2, 1)
    assert s.success and s.products < 40 * (s.steps + 20)
    x, gradient = np.asarray(s.x), np.asarray(jax.grad(energy)(s.x))
    multipliers = np.broadcast_to(np.sum(x * gradient, axis, keepdims=True), x.shape)
    hessian = np.reshape(jax.jit(jax.hessian(energy))(x), (3 * n, -1)) - np.diag(
        multipliers.ravel()
    )
    free = scipy.linalg.null_space(
        x.reshape(1, -1) if axis is None else scipy.linalg.block_diag(*x)
    )
    truth = np.linalg.eigvalsh(free.T @ hessian @ free)
    np.testing.assert_allclose(s.eigenvalues[:3], truth[:3], rtol=1e-6)


@pytest.mark.slow
def test_a_coupling_that_the_start_hides_cannot_falsify_the_index():
    """The two ends meet only far from the start, and there they make the point unstable."""
    n, weights = 310, 1 + np.arange(310) / 310

    def energy(x):
        u = x - 10
        return weights @ u**2 / 2 + jnp.where(x[5] > 9, 3 * u[0] * u[-1], 0)

    s = hs.find_saddle(energy, np.zeros(n), 0, max_steps=30)
    ends = np.linalg.eigvalsh([[weights[0], 3], [3, weights[-1]]])
    assert not s.success and s.index == 1
    assert s.eigenvalues[0] == pytest.approx(ends[0])


@pytest.mark.slow
def test_steps_converge_quickly_near_a_saddle():
    waves = np.sin(np.pi * np.arange(1, 25) / 25 * np.arange(1, 4)[:, None])
    for weights in np.random.default_rng(0).normal(0, 0.3, (3, 3, 3, 2)):
        start = np.einsum("ai,bj,abc->ijc", waves, waves, weights)
        s = hs.find_saddle(hs.models.landau_de_gennes(50), start, 2, record=True, max_steps=200)
        errors = np.abs(s.path - s.x).max(axis=(1, 2, 3))
        assert s.success and np.sum(errors < 1e-3) <= 12


@pytest.mark.slow
def test_a_slow_search_without_a_factor_asks_for_a_preconditioner():
    n = 2**13
    stiffness = 1 + (np.fft.rfftfreq(n) * 1000) ** 2
    order = np.random.default_rng(0).permutation(n)  # so that there is no Fourier symbol either

    def energy(x):
        u = x[order]
        return u @ jnp.fft.irfft(stiffness * jnp.fft.rfft(u)) / 2 + jnp.sum(u**4 / 4 - u)

    with pytest.warns(UserWarning, match="preconditioner would help"):
        hs.find_saddle(energy, np.zeros(n), 0, max_steps=1)


@pytest.mark.slow
def test_a_batch_on_all_cores_finds_each_harmonic():
    """Factors are called back from every thread at once, with inputs too large to pass by value."""
    n = 4000
    wave = np.cos(np.pi * (np.arange(n) + 0.5) / n)

    def energy(u):
        return 2e4 * jnp.sum(jnp.diff(u) ** 2) + 0.02 * jnp.sum((u**2 - 1) ** 2)

    found = hs.find_saddles(energy, np.linspace(0.4, 1.1, 8)[:, None] * wave, 1)
    assert found.success.all() and np.ptp(found.energy) < 1e-9
    np.testing.assert_allclose(found.x, -found.x[:, ::-1], atol=1e-7)
