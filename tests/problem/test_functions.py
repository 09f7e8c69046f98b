"""Any function that `jax.grad` accepts is a system."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs

pytestmark = pytest.mark.thorough


@jax.custom_vjp
def sine(x):
    return jnp.sin(x)


sine.defvjp(lambda x: (sine(x), x), lambda x, g: (g * jnp.cos(x),))


def from_numpy(fn, x):
    return jax.pure_callback(fn, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@jax.custom_vjp
def foreign_sine(x):
    """It has neither a second derivative nor a rule for `vmap`."""
    return from_numpy(np.sin, x)


foreign_sine.defvjp(lambda x: (foreign_sine(x), x), lambda x, g: (g * from_numpy(np.cos, x),))


def flow(x, a):
    term = diffrax.ODETerm(lambda t, y, a: a * y - y**3)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, x, args=a).ys[0]


def ridges(x, a):
    return a * jnp.sum(sine(a * x) ** 2)


def foreign_ridges(x, a):
    return a * jnp.sum(foreign_sine(a * x) ** 2)


@pytest.mark.parametrize("energy", [ridges, foreign_ridges])
def test_an_energy_with_a_custom_vjp(energy):
    s = hs.find_saddle(energy, [1.3, 0.2], 1, args=1.0)
    assert s.success
    np.testing.assert_allclose(s.x, [np.pi / 2, 0], atol=1e-9)
    np.testing.assert_allclose(s.eigenvalues, [-2, 2], rtol=1e-12 if energy is ridges else 1e-7)


@pytest.mark.parametrize(
    ("energy", "mode"), [(ridges, jax.jacfwd), (ridges, jax.jacrev), (foreign_ridges, jax.grad)]
)
def test_derivatives_through_a_custom_vjp(energy, mode):
    def total(a):
        s = hs.find_saddle(energy, [1.3, 0.2], 1, args=a)
        return s.x[0] + s.energy + (s.eigenvalues[0] if energy is ridges else 0)

    # x = π / 2a, E = a, and the eigenvalue is -2a³.
    assert mode(total)(1.0) == pytest.approx(-np.pi / 2 + 1 - 6 * (energy is ridges))


def test_a_field_with_a_custom_vjp_is_not_transposed():
    field = hs.Field(lambda x: jnp.array([3 * x[1] - sine(x[0]), -2 * x[1]]))
    path = hs.simulate(field, [0.0, 1.0], 0, dt=1.0, t_end=1.0, scheme=hs.SemiImplicit())
    np.testing.assert_allclose(path.x[-1], np.linalg.solve([[2, -3], [0, 3]], [0, 1]))


def test_a_field_with_only_forward_derivatives_takes_implicit_steps():
    def halved_thrice(x):
        return jax.lax.while_loop(lambda c: c[1] < 3, lambda c: (c[0] / 2, c[1] + 1), (x, 0))[0]

    def end(a):
        field = hs.Field(lambda x: -a * halved_thrice(x))
        return hs.simulate(field, [1.0], 0, dt=1.0, t_end=1.0, scheme=hs.SemiImplicit()).x[-1, 0]

    assert jax.jvp(end, (8.0,), (1.0,)) == pytest.approx((1 / 2, -1 / 32))  # 1 / (1 + a / 8)


@pytest.mark.slow
def test_a_default_diffrax_solve_in_a_field():
    field = hs.Field(lambda x, a: flow(x, a) - x)

    def position(a):
        s = hs.find_saddle(field, [0.8], 0, args=a)
        return s.x[0], s

    slope, s = jax.grad(position, has_aux=True)(1.0)
    assert s.success and s.x[0] == pytest.approx(1) and slope == pytest.approx(0.5)
    assert s.eigenvalues[0] == pytest.approx(np.exp(-2) - 1)


@pytest.mark.slow
def test_a_default_diffrax_solve_in_an_energy():
    """The start that the flow takes to 1/2, from the closed form of y' = y - y³."""
    found = hs.find_saddles(lambda x: jnp.sum((flow(x, 1.0) - 0.5) ** 2), [[0.3], [0.1]], 0)
    assert found.success.all()
    np.testing.assert_allclose(found.x, (1 + 3 * np.exp(2)) ** -0.5, rtol=1e-6)


@pytest.mark.slow
def test_a_path_through_a_diffrax_solve_has_a_gradient():
    def end(a):
        field = hs.Field(lambda x, a: flow(x, a) - x)
        return hs.simulate(field, [0.8], 0, dt=0.5, t_end=1, args=a).x[-1, 0]

    assert jax.grad(end)(1.0) == pytest.approx((end(1 + 1e-5) - end(1 - 1e-5)) / 2e-5)


def disordered(x, key):
    return jnp.sum((x - jax.random.normal(key, (2,))) ** 2)


def test_random_keys_as_parameters():
    keys = jax.random.split(jax.random.key(0), 3)
    centres = np.array([jax.random.normal(key, (2,)) for key in keys])
    found = hs.find_saddles(disordered, np.ones((3, 2)), 0, args=keys, args_per_start=True)
    np.testing.assert_allclose(found.x, centres)
    options = {"dt": 0.5, "t_end": 0.5, "args": keys[0]}
    paths = hs.simulate_batch(disordered, np.ones((100, 2)), 0, **options)
    np.testing.assert_allclose(paths.x[:, -1], centres[[0] * 100])
    box = hs.BlackBox(lambda x, key: 2 * (x - np.asarray(jax.random.normal(key, (2,)))))
    np.testing.assert_allclose(hs.simulate(box, [1.0, 1.0], 0, **options).x[-1], centres[0])


def test_debug_prints_are_printed(capsys):
    def energy(x):
        jax.debug.print("at {}", x)
        return (x[0] ** 2 - 1) ** 2 + x[1] ** 2

    assert hs.find_saddle(energy, [0.25, 0.5], 1).success
    jax.effects_barrier()
    assert "at [0.25 0.5 ]" in capsys.readouterr().out
    paths = hs.simulate_batch(energy, np.full((128, 2), 2.0), 0, dt=0.01, t_end=0.01)
    jax.effects_barrier()
    assert paths.finite.all() and capsys.readouterr().out.count("at [2. 2.]") >= 128


def test_a_short_start_is_refused_for_a_jitted_energy():
    with pytest.raises(ValueError, match="reads entry 2"):
        hs.find_saddle(jax.jit(lambda x: x[0] ** 2 + x[1] ** 2 + x[2] ** 2), [0.3, 0.2], 1)
