import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxhisd as hs

pytestmark = pytest.mark.thorough

WEIGHTS = np.array([0.0, 1.0, 2.5])
CASES = {
    "table 1": (hs.models.minyaev_quapp(), [1.0, 1], [[0.0, 1]]),
    "table 2": (hs.models.minyaev_quapp(), [1.0, 1], [[0.0, 1], [1, 0]]),
    "table 3": (hs.models.eckhardt(), [-2.0, 1], np.array([[-1, 1]]) / 2**0.5),
    "table 4": (hs.models.eckhardt(), [-2.0, 1], np.array([[-1, 3], [3, 1]]) / 10**0.5),
    "field": (hs.models.three_gene(), [4.5, 3.8, 3.5], [[0.6, 0.8, 0], [0, 0, 1]]),
    "sphere": (
        hs.Energy(lambda x: x @ (WEIGHTS * x) / 2, space=hs.Spheres()),
        [0.6, 0.64, 0.48],
        [[0.8, -0.48, -0.36]],
    ),
}


@functools.cache
def exact(name):
    """SciPy's integration of the continuous equations, at t = 0, 1/4, ..., 1."""
    system, x0, v0 = CASES[name]
    force = jax.jit(system.fn if name == "field" else jax.grad(lambda x: -system.fn(x)))
    jacobian, n = jax.jit(jax.jacfwd(force)), len(x0)

    def rate(_, y):
        x, v = y[:n], y[n:].reshape(-1, n)
        f, jac = np.asarray(force(x)), np.asarray(jacobian(x))
        if name == "sphere":
            tangent = np.eye(n) - np.outer(x, x)
            f, jac = tangent @ f, tangent @ (jac - (x @ f) * np.eye(n)) @ tangent
        dx = f - 2 * v.T @ v @ f
        dv = [
            jac @ u - (u @ jac @ u) * u - v[:i].T @ v[:i] @ (jac + jac.T) @ u
            for i, u in enumerate(v)
        ]
        return np.r_[dx, np.ravel(dv - (name == "sphere") * np.outer(v @ dx, x))]

    times = np.linspace(0, 1, 5)
    return solve_ivp(
        rate, (0, 1), np.r_[x0, np.ravel(v0)], "DOP853", times, rtol=1e-13, atol=1e-13
    ).y.T


def error(name, steps, **options):
    system, x0, v0 = CASES[name]
    path = hs.simulate(
        system, x0, len(v0), v0=v0, dt=1 / steps, t_end=1, save_every=steps // 4, **options
    )
    return np.abs(np.c_[path.x, path.v.reshape(5, -1)] - exact(name)).max()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("scheme", [hs.Euler(), hs.Heun(), hs.RK4(), hs.SemiImplicit()], ids=repr)
def test_order(name, scheme):
    steps = 256 if scheme.order < 4 or name == "table 1" else 64
    observed = np.log2(error(name, steps, scheme=scheme) / error(name, 2 * steps, scheme=scheme))
    assert observed == pytest.approx(scheme.order, abs=0.15)


@pytest.mark.parametrize("name", ["table 1", "field", "sphere"])
def test_adaptive_follows_its_tolerance(name):
    for tol in 1e-5, 1e-9:
        assert error(name, 4, scheme=hs.Adaptive(tol, tol)) < 30 * tol


def test_dimer_is_second_order_in_its_length():
    def miss(length, shrink=0):
        return error("table 1", 256, scheme=hs.RK4(), jacobian=hs.Dimer(length, shrink=shrink))

    assert np.log2(miss(0.04) / miss(0.02)) == pytest.approx(2, abs=0.15)
    assert miss(0.04, shrink=20) < miss(0.04) / 3


def test_semi_implicit_is_stable_far_beyond_euler():
    n, system = 128, hs.models.allen_cahn(0.02).fn
    wave, rng = np.cos(2 * np.pi * np.arange(n) / n), np.random.default_rng(0)
    x0 = 0.5 * wave[:, None] + 0.01 * rng.normal(size=(n, n))
    limit = 2 * n**2 / (8 * 0.02 * n**2 - 1)
    options = {"v0": 1 + 0.1 * rng.normal(size=(1, n, n)), "save_every": None}
    with pytest.warns(RuntimeWarning, match="stability limit of Euler"):
        assert not hs.simulate(system, x0, 1, dt=1.2 * limit, t_end=500 * limit, **options).finite
    path = hs.simulate(
        system, x0, 1, dt=100 * limit, t_end=2e4 * limit, scheme=hs.SemiImplicit(), **options
    )
    assert system(path.x[-1]) == pytest.approx(0.24255, abs=2e-5)  # the stripe


def test_stability_warning_names_the_limit():
    def run(dt):
        hs.simulate(lambda x: 50 * x[0] ** 2 + x[1] ** 2, [1, 1], 0, dt=dt, t_end=10 * dt)

    with pytest.warns(RuntimeWarning, match=r"about 0.020?1? "):
        run(0.021)
    with warnings.catch_warnings(action="error"):
        run(0.019)


@pytest.mark.parametrize(
    ("scheme", "v0"),
    [
        (hs.Euler(), None),
        (hs.SemiImplicit(), [[0.3, 1]]),
        pytest.param(hs.Adaptive(1e-10, 1e-10), [[0.3, 1]], marks=pytest.mark.slow),
    ],
)
def test_paths_are_differentiable(scheme, v0):
    def energy(x, a):
        return a * jnp.cos(2 * x[0]) + jnp.cos(2 * x[1]) + 0.57 * jnp.cos(2 * x[0] - 2 * x[1])

    def end(p):
        options = {"dt": 0.03, "t_end": 0.4, "save_every": 5, "scheme": scheme, "v0": v0}
        return hs.simulate(energy, p[:2], 1, args=p[2], **options).x[-1] @ jnp.array([1, 2])

    p = np.array([1.0, 1.2, 0.9])
    differences = [(end(p + h) - end(p - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(end))(p), differences, rtol=1e-4)
