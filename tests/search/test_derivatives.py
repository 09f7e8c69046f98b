"""Derivatives of a point, against closed forms and differences of SciPy's own roots."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import root

import jaxhisd as hs
from tests.truth import jacobian

pytestmark = pytest.mark.thorough

N = 20
WEIGHTS, START = np.linspace(1, 3, N), np.r_[0.1, np.ones(N - 1)]
PARAMETERS = np.array([1.1, 0.3, 0.2, -0.1, 0.05])


def true_results(p):
    a, b, tilt = p[0], p[1], np.r_[p[2:4], np.zeros(N - 2)] + p[4]
    coupling = b * (np.eye(N, k=1) + np.eye(N, k=-1))

    def gradient(x):
        return 4 * WEIGHTS * x * (x**2 - a) + coupling @ x + tilt

    def hessian(x):
        return np.diag(WEIGHTS * (12 * x**2 - 4 * a)) + coupling

    x = root(gradient, START, jac=hessian, tol=1e-14).x
    energy = np.sum(WEIGHTS * (x**2 - a) ** 2) + x @ coupling @ x / 2 + tilt @ x
    return np.r_[x, energy, np.linalg.eigvalsh(hessian(x))[:2]]


QUICK = ("reverse", "eager", "dense"), ("forward", "jit", "free")


@pytest.mark.parametrize(
    ("mode", "timing", "matrix"),
    [
        pytest.param(*case, marks=[] if case in QUICK else [pytest.mark.slow])
        for case in itertools.product(["forward", "reverse"], ["eager", "jit"], ["dense", "free"])
    ],
)
def test_position_energy_and_eigenvalues(mode, timing, matrix):
    """With respect to a float, a dict's entry, an array, and a value that is closed over."""

    def results(a, named, tilts, closed):
        def chain(x, args):
            a, named, tilts = args
            wells = jnp.sum(WEIGHTS * (x**2 - a) ** named["power"])
            return wells + named["b"] * x[1:] @ x[:-1] + tilts @ x[:2] + closed * jnp.sum(x)

        args, method = (a, named | {"power": 2}, tilts), hs.TrustRegion(dense=matrix == "dense")
        s = hs.find_saddle(chain, START, 1, args=args, method=method)
        return jnp.concatenate([s.x, s.energy[None], s.eigenvalues[:2]])

    derivative = (jax.jacfwd if mode == "forward" else jax.jacrev)(results, (0, 1, 2, 3))
    a, b, *tilts, closed = PARAMETERS.tolist()
    run = jax.jit(derivative) if timing == "jit" else derivative
    found = np.column_stack(jax.tree.leaves(run(a, {"b": b}, np.array(tilts), closed)))
    atol = 1e-7 if matrix == "dense" else 1e-4  # an iterated mode is less exact than its eigenvalue
    np.testing.assert_allclose(found, jacobian(true_results, PARAMETERS, 1e-5), 1e-6, atol)


def well(x, a):
    return (x[0] ** 2 - a) ** 2 + x[1] ** 2


@pytest.mark.parametrize("closure", [False, True], ids=["args", "closure"])
def test_a_python_float_outside_jit(closure):
    def position(a):
        system, args = (lambda x: well(x, a), None) if closure else (well, a)
        return hs.find_saddle(system, [0.9, 0.1], 0, args=args).x[0]

    assert jax.grad(position)(4.0) == pytest.approx(0.25)
    assert jax.jvp(position, (4.0,), (1.0,))[1] == pytest.approx(0.25)


@pytest.mark.slow
def test_second_derivatives_are_right_or_nan():
    def results(a):
        s = hs.find_saddle(lambda x: well(x, a) + a**3, [0.9, 0.1], 0)
        return jnp.stack([s.x[0], s.energy, s.eigenvalues[1]])

    position, energy, eigenvalue = jax.jit(jax.jacfwd(jax.jacfwd(results)))(4.0)
    assert (position, energy) == pytest.approx((-1 / 32, 24)) and np.isnan(eigenvalue)
    curvature = jax.jit(jax.hessian(lambda a: hs.find_saddle(well, [0.9, 0.1], 0, args=a).x[0]))
    assert curvature(4.0) == pytest.approx(-1 / 32)


def test_a_field_and_its_complex_eigenvalues():
    def brusselator(x, b):
        return jnp.array([1 - (b + 1) * x[0] + x[0] ** 2 * x[1], b * x[0] - x[0] ** 2 * x[1]])

    def results(b):
        s = hs.find_saddle(hs.Field(brusselator), [1.1, 1.2], 0, args=b)
        return jnp.r_[s.x, s.eigenvalues[0].real, jnp.abs(s.eigenvalues[0].imag)]

    half = (1.5 - 2) / 2  # x = (1, b), with the eigenvalues half ± i √(1 - half²)
    expected = [0, 1, 0.5, -half / 2 / np.sqrt(1 - half**2)]
    np.testing.assert_allclose(jax.jit(jax.jacrev(results))(1.5), expected, atol=1e-9)


@pytest.mark.slow
def test_a_point_on_a_sphere():
    fixed, change = np.diag([1.0, 2.0, 4.0]), np.ones((3, 3))
    rayleigh = hs.Energy(lambda x, a: x @ (fixed + a * change) @ x, space=hs.Spheres())

    def results(a):
        s = hs.find_saddle(rayleigh, [0.1, 1.0, 0.1], 1, args=a)
        return jnp.r_[s.x**2, s.energy, s.eigenvalues]

    def truth(a):
        values, vectors = np.linalg.eigh(fixed + a * change)
        return np.r_[vectors[:, 1] ** 2, values[1], 2 * (values[::2] - values[1])]

    expected = jacobian(truth, np.array([0.2]))[:, 0]
    np.testing.assert_allclose(jax.jit(jax.jacrev(results))(0.2), expected, atol=1e-7)


@pytest.mark.slow
def test_a_constraint_and_a_preconditioner_may_close_over_the_parameter():
    def results(r):
        circle = hs.LevelSet(lambda x: x @ x - r**2)
        system = hs.Energy(
            lambda x: 3 * x[0] + 4 * x[1], space=circle, preconditioner=lambda v: r * v
        )
        s = hs.find_saddle(system, [-1.0, -1.0], 0)
        return jnp.r_[s.x, s.energy, s.eigenvalues]  # -r (0.6, 0.8), -5 r and 5 / r

    np.testing.assert_allclose(jax.jacrev(results)(2.0), [-0.6, -0.8, -5, -1.25])


def test_the_spectrum_at_a_given_point():
    def results(x, a):
        spectrum = hs.classify(well, x, args=a)
        return jnp.stack([spectrum.energy, spectrum.eigenvalues[1]])  # the latter is 12 x² - 4 a

    by_x, by_a = jax.jit(jax.jacrev(results, (0, 1)))(jnp.array([2.0, 1.0]), 1.0)
    np.testing.assert_allclose(np.c_[by_x, by_a], [[24, 2, -6], [48, 0, -4]], atol=1e-12)


@pytest.mark.slow
def test_grad_sees_the_eigenvalues_that_a_plain_call_returns():
    def stiffest(k):
        def spring(x):
            return k * (jnp.linalg.norm(x[0] - x[1]) - 1) ** 2

        return hs.find_saddle(hs.Energy(spring, symmetry=hs.Particles()), np.eye(2), 0).eigenvalues[
            -1
        ]

    assert jax.value_and_grad(stiffest)(2.0) == pytest.approx((8, 4))


def test_one_failed_search_spoils_no_other_derivative():
    def search(scale, a):
        def energy(x):  # undefined for a < 0, and without any stationary point for a = 0
            return (
                jnp.where(a == 0, scale * x[0], (x[0] ** 2 - scale * jnp.sqrt(a)) ** 2) + x[1] ** 2
            )

        return hs.find_saddle(energy, [0.9, 0.1], 0, max_steps=50)

    def slopes(sweep):
        def position(scale, a):
            return search(scale, a).x[0]

        def masked(scale):
            found = jax.vmap(search, (None, 0))(scale, sweep)
            return jnp.sum(jnp.where(found.success, found.x[:, 0] + found.energy, 0))

        each = (jax.vmap(mode(position), (None, 0))(1.0, sweep) for mode in (jax.grad, jax.jacfwd))
        return *each, jax.grad(masked)(1.0)

    reverse, forward, total = jax.jit(slopes)(jnp.array([16.0, -1.0, 0.0]))
    np.testing.assert_allclose([reverse, forward], [[1, np.nan, np.nan]] * 2)
    assert total == pytest.approx(1)


def test_a_large_energy_goes_through_its_preconditioner():
    """Without the preconditioner, a condition number of 1e10 would defeat the iteration."""
    stiffness = np.geomspace(1, 1e10, 1200)
    system = hs.Energy(
        lambda x, a: jnp.sum(stiffness * (x - a**2) ** 2) / 2,
        preconditioner=lambda r: r / stiffness,
        scale=1.0,
    )

    def position(a):
        s = hs.find_saddle(system, np.full(1200, 9.0), 0, args=a)
        return s.x.mean(), s.nullity

    slope, nullity = jax.grad(position, has_aux=True)(3.0)
    assert slope == pytest.approx(6, rel=1e-5) and nullity == 0


@pytest.mark.slow
def test_a_large_field_goes_through_the_iterative_solve():
    field = hs.Field(lambda u, a: a - 1.51 * u + 0.5 * jnp.roll(u, 1) + jnp.roll(u, -1))
    start, method = np.full(1001, 100.0), hs.TrustRegion(dense=True)
    slope = jax.grad(lambda a: hs.find_saddle(field, start, 0, args=a, method=method).x[0])(1.0)
    assert slope == pytest.approx(100)
