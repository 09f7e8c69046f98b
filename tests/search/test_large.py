"""Searches and verdicts that never form the Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from tests.truth import reference

pytestmark = pytest.mark.thorough


@pytest.mark.parametrize(("kind", "budget"), [(None, 3000), ("Jacobi", 500), ("exact", 500)])
def test_stiff_rosenbrock(kind, budget):
    energy = hs.models.stiff_rosenbrock().fn
    starts = [
        1 + 0.1 * u / np.linalg.norm(u) for u in np.random.default_rng(1).normal(size=(3, 1000))
    ]
    hessian = np.asarray(jax.jit(jax.hessian(energy))(starts[0]))
    values, vectors = np.linalg.eigh(hessian)
    inverses = np.diag(1 / np.abs(np.diag(hessian))), vectors / np.abs(values) @ vectors.T
    matrix = dict(zip(["Jacobi", "exact"], inverses, strict=True)).get(kind)
    system = hs.Energy(energy, preconditioner=kind and jax.tree_util.Partial(jnp.matmul, matrix))
    for x0 in starts:
        s = hs.find_saddle(system, x0, 5, tol=1e-6)
        assert s.success and s.residual < 1e-6 and np.abs(s.x - 1).max() < 1e-6
        assert s.eigenvalues[5] == pytest.approx(2.4988, abs=1e-4)
        assert s.products + s.gradients < budget


@pytest.mark.slow
def test_allen_cahn_takes_as_many_steps_on_a_finer_grid():
    system, rng = hs.models.allen_cahn(preconditioner=hs.Fourier()), np.random.default_rng(0)
    rows = reference("allen-cahn")
    [diamond] = rows["energy"][(rows["kappa"] == 0.02) & (rows["pattern"] == "diamond")]
    found = []
    for n in 64, 256:
        wave = np.cos(2 * np.pi * np.arange(n) / n)
        found.append(
            hs.find_saddle(system, 0.4 * (wave[:, None] + wave) + 0.05 * rng.normal(size=(n, n)), 2)
        )
        assert found[-1].success and found[-1].nullity == 0
    assert found[0].energy == pytest.approx(diamond, abs=1e-9)
    assert found[1].energy == pytest.approx(diamond, abs=1e-4)
    assert found[1].steps <= found[0].steps + 2 and found[1].products <= 1.3 * found[0].products


def test_undeclared_translation_is_a_zero_mode_and_has_a_derivative():
    def energy(phi, kappa):
        slopes = sum((32 * (jnp.roll(phi, 1, axis) - phi)) ** 2 for axis in (0, 1))
        return jnp.mean(kappa / 2 * slopes + (1 - phi**2) ** 2 / 4)

    def power(kappa):
        s = hs.find_saddle(energy, x0, 1, args=kappa)
        return jnp.mean(s.x**2), s

    x0 = 0.7 * np.cos(np.arange(32) * np.pi / 16)[:, None] + 0.05 * np.random.default_rng(0).normal(
        size=(32, 32)
    )
    run = jax.jit(jax.value_and_grad(power, has_aux=True))
    (_, s), slope = run(0.02)
    assert s.success and s.nullity == 1
    assert slope == pytest.approx(float(run(0.02001)[0][0] - run(0.01999)[0][0]) / 2e-5, rel=1e-4)


def test_repeated_eigenvalues_and_an_index_beyond_the_block():
    def energy(phi, kappa):
        return (
            kappa / 2 * sum(jnp.sum((jnp.roll(phi, 1, i) - phi) ** 2) for i in (0, 1))
            - jnp.sum(phi**2) / 2
        )

    waves = 4 * np.sin(np.pi * np.arange(48) / 48) ** 2
    for kappa in 40.0, 13.0:
        exact = np.sort(kappa * (waves[:, None] + waves) - 1, axis=None)
        spectrum = hs.classify(energy, np.zeros((48, 48)), args=kappa)
        assert spectrum.converged and spectrum.index == np.sum(exact < 0) >= 5
        assert spectrum.nullity == 0
        assert len(spectrum.eigenvalues) > spectrum.index
        np.testing.assert_allclose(
            spectrum.eigenvalues, exact[: len(spectrum.eigenvalues)], atol=1e-8
        )


@pytest.mark.slow
def test_converged_modes_leave_no_false_zero_behind(monkeypatch):
    system = hs.models.allen_cahn(0.02)
    spectrum = hs.classify(system, np.zeros((64, 64)))
    assert (spectrum.index, spectrum.nullity) == (5, 0)
    monkeypatch.setattr("jaxhisd.measure.pattern._MOST_UNKNOWNS", 0)  # so no factor is used
    spectrum = hs.classify(system, np.zeros((64, 64)))
    assert (spectrum.index, spectrum.nullity) == (5, 0)
    assert len(spectrum.eigenvalues) == 6  # the first block of modes was enough


def test_a_spectrum_that_is_cut_short_says_so():
    signs = np.where(np.arange(400) < 60, -1.0, 1.0) * np.linspace(1, 2, 400)

    def search(x):
        return hs.find_saddle(lambda x: signs @ x**2, x, 1, max_steps=0)

    s = jax.jit(search)(jnp.zeros(400))
    assert s.status == hs.Status.SPECTRUM and not s.success


@pytest.mark.slow
def test_a_sheared_field_agrees_with_dense_eigenvalues():
    system, n = hs.models.allen_cahn(0.02, shear=0.3), 24
    wave = np.cos(2 * np.pi * np.arange(n) / n)
    x0 = 0.6 * wave + 0.05 * np.random.default_rng(0).normal(size=(n, n))
    s = hs.find_saddle(system, x0, 1)
    values = np.linalg.eigvals(np.reshape(jax.jit(jax.jacfwd(system.fn))(s.x), (n * n, n * n)))
    assert s.success and s.nullity == 1  # the shift across the shear is not declared
    assert np.sum(values.real > 1e-6) == 1 and np.abs(system.fn(s.x)).max() < 1e-8
    np.testing.assert_allclose(
        s.eigenvalues.real, np.sort(values.real)[::-1][: len(s.eigenvalues)], atol=1e-5
    )


def test_a_fast_unstable_oscillation_is_not_overlooked():
    decay = np.r_[-0.1, -0.1, np.linspace(0.5, 60, 598)]
    field = hs.Field(lambda x: (-decay * x).at[:2].add(40 * jnp.array([-x[1], x[0]])))
    spectrum = hs.classify(field, np.zeros(600))
    assert spectrum.converged and spectrum.index == 2
    np.testing.assert_allclose(np.abs(spectrum.eigenvalues[:3].imag), [40, 40, 0], atol=1e-4)


@pytest.mark.slow
def test_a_large_black_box_steps_at_about_one_call():
    size, rng = 1200, np.random.default_rng(0)
    weights, mirror = rng.uniform(1, 30, size), rng.normal(size=size)
    point = rng.choice([-1.0, 1.0], size) * (np.arange(size) > 0)

    def turn(x):
        return x - 2 * mirror * (mirror @ x) / (mirror @ mirror)

    box = hs.BlackBox(lambda x: turn(weights * (turn(x) ** 3 - turn(x))))
    x0 = turn(point + rng.uniform(-0.2, 0.2, size))
    found = hs.find_saddle(box, x0, 1, record=True)
    assert found.success
    np.testing.assert_allclose(turn(np.asarray(found.x)), point, atol=1e-8)
    expected = np.sort(weights * (3 * point**2 - 1))
    np.testing.assert_allclose(found.eigenvalues[:2], expected[:2], rtol=1e-5)
    assert len(found.path) == found.steps + 1
    np.testing.assert_allclose(found.path[:: found.steps], [x0, found.x], atol=1e-12)
    assert box.calls < 1000

    # A budget that ends among the model's steps leaves their last point.
    cut = hs.find_saddle(box, x0, 1, record=True, max_calls=170)
    assert cut.status == hs.Status.MAX_CALLS and cut.steps > 0
    assert np.linalg.norm(cut.x - found.x) < np.linalg.norm(x0 - found.x) / 2
