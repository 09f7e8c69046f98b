"""The paper's scheme and its examples."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxhisd as hs
from tests.truth import PAPER_EXAMPLES
from tests.truth import PAPER_TABLES as TABLES

ECKHARDT = hs.models.eckhardt()
EXAMPLES = {n: (getattr(hs.models, name)(), *rest) for n, (name, *rest) in PAPER_EXAMPLES.items()}


@pytest.mark.parametrize("table", TABLES)
def test_tables(table):
    system, x0, v0 = EXAMPLES[table]
    dts = 2.0 ** -np.arange(5, 9)
    study = hs.convergence_study(system, x0, len(v0), v0=v0, dts=dts, reference_dt=2**-13, t_end=1)
    np.testing.assert_allclose(study.error_x, TABLES[table][0], rtol=5e-5)
    np.testing.assert_allclose(study.error_v[:, 0], TABLES[table][1], rtol=5e-5)
    assert f"{TABLES[table][0][0]:.2e}" in str(study)


def test_example_three():
    path = hs.simulate(ECKHARDT, [1.5, 1.2], 1, v0=[[-1, 2]], dt=2**-8, t_end=10, save_every=1280)
    np.testing.assert_allclose(path.x[1], [7.059097e-6, 1.46442124], rtol=1e-7)
    assert path.x[2, 0] == pytest.approx(1.88e-10, rel=3e-3)
    assert path.x[2, 1] == pytest.approx(1.46440452, abs=1e-8)


@pytest.mark.parametrize(
    ("system", "x0", "v0", "t_end"),
    [(*example, 1) for example in EXAMPLES.values()] + [(ECKHARDT, [1.5, 1.2], [[-1, 2]], 5)],
)
def test_error_estimate_is_within_a_factor_of_two(system, x0, v0, t_end):
    options = {"v0": v0, "t_end": t_end}
    path = hs.simulate(system, x0, len(v0), dt=1 / 32, estimate_error=True, **options)
    exact = hs.simulate(system, x0, len(v0), dt=2**-16, save_every=2**11, **options)
    assert 0.5 < path.error.max() / np.linalg.norm(path.x - exact.x, axis=1).max() < 2


def transcription(matrix, x, v, dt, steps, beta, gamma):
    """Equation by equation, for F = matrix x - x³."""
    identity = np.eye(len(x))
    for _ in range(steps):
        force, jac = matrix @ x - x**3, matrix - 3 * np.diag(x**2)
        x = x + dt * beta * (identity - 2 * v.T @ v) @ force
        rows = []
        for i, vi in enumerate(v):
            rate = (identity - np.outer(vi, vi)) @ jac @ vi - v[:i].T @ v[:i] @ (jac + jac.T) @ vi
            new = vi + dt * gamma * rate
            new = new - sum((new @ done) * done for done in rows)
            rows.append(new / np.linalg.norm(new))
        v = np.reshape(rows, v.shape)
    return x, v


def quartic(x, matrix):
    return jnp.sum(x**4) / 4 - x @ matrix @ x / 2


CUBIC = hs.Field(lambda x, matrix: matrix @ x - x**3)


@pytest.mark.filterwarnings("ignore:dt =")
@pytest.mark.parametrize(
    ("n", "k", "field", "jacobian"),
    [
        (1, 1, False, "products"),
        (3, 0, False, "products"),
        (3, 2, True, "products"),
        (4, 4, False, "matrix"),
        (30, 7, True, "matrix"),
        (30, 7, False, "products"),
    ],
)
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_agrees_with_numpy(n, k, field, jacobian, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(n, n)) / np.sqrt(n)
    matrix = matrix if field else matrix + matrix.T
    xs, v = 0.3 * rng.normal(size=(128, n)), np.linalg.qr(rng.normal(size=(n, n)))[0][:k]
    beta, gamma = rng.uniform(0.5, 1.5, 2)
    options = {"v0": v, "dt": 0.01, "t_end": 0.3, "beta": beta, "gamma": gamma, "args": matrix}
    system = CUBIC if field else quartic
    x, frame = transcription(matrix, xs[7], v, 0.01, 30, beta, gamma)
    one = hs.simulate(system, xs[7], k, jacobian=jacobian, **options)
    many = hs.simulate_batch(system, xs, k, jacobian=jacobian, **options)
    for got, want in (one.x, x), (one.v, frame), (many.x[7], x), (many.v[7], frame):
        np.testing.assert_allclose(got[-1], want, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("n", "k"), [(3, 2), (30, 7)])
def test_frame_stays_orthonormal(n, k):
    rng = np.random.default_rng(0)
    spin = rng.normal(size=(n, n)) / np.sqrt(n)
    options = {"dt": 0.01, "t_end": 1000, "save_every": None, "beta": 0, "args": spin}
    v = hs.simulate(CUBIC, np.zeros(n), k, v0=rng.normal(size=(k, n)), **options).v[-1]
    np.testing.assert_allclose(v @ v.T, np.eye(k), rtol=0, atol=2e-15)
