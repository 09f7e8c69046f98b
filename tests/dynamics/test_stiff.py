"""Implicit steps where a linear solve is hard, and error control where a path blows up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs

pytestmark = pytest.mark.thorough

N = 256
GRID = np.arange(N) / N


def step(system, u, dt):
    return hs.simulate(system, u, 0, dt=dt, t_end=dt, scheme=hs.SemiImplicit())


def drift(u, xp=jnp):
    spread = 0.002 * N**2 * (xp.roll(u, 1, 0) - 2 * u + xp.roll(u, -1, 0))
    return spread - 0.5 * N * (u - xp.roll(u, 1, 0)) - u


@pytest.mark.parametrize("boxed", [False, True], ids=["float32", "black box"])
def test_an_implicit_step_of_a_drifting_pulse(boxed):
    pulse = np.exp(-100 * (GRID - 0.5) ** 2).astype(float if boxed else np.float32)
    box = hs.BlackBox(field=lambda u: drift(u, np), dimer_length=0.1)
    system = box if boxed else hs.Field(drift)
    exact = np.linalg.solve(np.eye(N) - drift(np.eye(N), np), pulse)
    with jax.enable_x64(boxed):
        found, still = step(system, pulse, 1.0), step(system, 0 * pulse, 1.0)
    assert np.linalg.norm(np.asarray(found.x)[-1] - exact) < 1e-3 * np.linalg.norm(exact)
    assert not np.any(np.asarray(still.x))


def test_a_float32_grid_takes_a_huge_step():
    wave = np.float32(0.3 * np.cos(2 * np.pi * GRID)[:, None] * np.ones(N))
    assert step(hs.models.allen_cahn(0.002).fn, wave, 0.1 * N**2).finite


@pytest.mark.parametrize("dt", [1.0, 1e-13], ids=["needed", "harmful"])
def test_an_implicit_step_uses_the_preconditioner_where_it_helps(dt):
    stiffness = np.geomspace(1, 1e12, 2000)
    system = hs.Energy(lambda x: stiffness @ x**2 / 2, preconditioner=lambda r: r / stiffness)
    start = 1 / stiffness
    np.testing.assert_allclose(
        step(system, start, dt).x[-1], start / (1 + dt * stiffness), rtol=0, atol=1e-9
    )


def test_adaptive_stops_at_a_blow_up():
    """x' = x² from 1 reaches infinity at t = 1."""
    box = hs.BlackBox(field=lambda x: x**2, dimer_length=1e-3)
    path = hs.simulate(box, [1.0], 0, dt=0.3, t_end=30, scheme=hs.Adaptive())
    np.testing.assert_allclose(path.x[:4, 0], 1 / (1 - path.t[:4]), rtol=1e-4)
    assert not path.finite and np.isnan(path.x[4:]).all() and box.calls < 3000


def test_adaptive_takes_steps_far_below_the_spacing_of_its_output():
    """x' = -x³ from 1e8 needs a first step of 1e-17."""
    path = hs.simulate(hs.Field(lambda x: -(x**3)), [1e8], 0, dt=50, t_end=50, scheme=hs.Adaptive())
    assert path.x[-1, 0] == pytest.approx(0.1, rel=1e-4)


@pytest.mark.parametrize(
    "scheme",
    [hs.RK4(), hs.SemiImplicit(), hs.Adaptive(1e-10, 1e-12)],
    ids=lambda s: type(s).__name__,
)
def test_a_path_has_the_gradient_of_its_differences(scheme):
    def end(p):
        def energy(x):
            return (x[0] ** 2 - p[0]) ** 2 + p[1] * x[1] ** 2 + x[0] * x[1]

        return hs.simulate(energy, p[2:], 1, dt=0.1, t_end=0.3, scheme=scheme).x[-1].sum()

    p, both = np.array([1.0, 2.0, 0.3, 0.2]), jax.jit(jax.value_and_grad(end))
    differences = [(both(p + h)[0] - both(p - h)[0]) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(both(p)[1], differences, rtol=1e-5)
