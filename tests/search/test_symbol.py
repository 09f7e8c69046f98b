"""The preconditioner that a periodic energy gets from its Fourier symbol."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.arrays import eagerly
from jaxhisd.measure.structure import with_structure
from jaxhisd.problem.binding import bind
from jaxhisd.problem.grid import Grid
from jaxhisd.problem.layout import Layout


def waves(shape, side=2 * np.pi):
    """Squared wavenumbers, in the layout of rfftn."""
    axes = [np.fft.fftfreq(n, side / n) for n in shape[:-1]]
    axes.append(np.fft.rfftfreq(shape[-1], side / shape[-1]))
    return sum((2 * np.pi * k) ** 2 for k in np.meshgrid(*axes, indexing="ij"))


def quadratic(u, symbol):
    return jnp.sum(u * jnp.fft.irfftn(symbol * jnp.fft.rfftn(u), u.shape)) / 2


def beam(u, load):
    return (quadratic(u, waves(u.shape) ** 2) + jnp.sum(u**4 / 4 - load * u**2 / 2)) / u.size


def symbol_of(system, x):
    return with_structure(*bind(system, x, None)).scales.symbol


def test_the_fields_of_a_state_make_up_that_state():
    rng = np.random.default_rng(0)
    state = {"q": rng.normal(size=(9, 3, 10)), "z": rng.normal(size=(9, 10)) + 1j}
    layout = Layout.of(state)
    grid = Grid.of(layout)
    with eagerly(np.dtype(float)):
        fields = grid.fields(layout.flatten(state))
        assert np.array_equal(grid.flat(fields), layout.flatten(state))
    assert np.array_equal(fields, [*state["q"].swapaxes(0, 1), state["z"].real, state["z"].imag])
    assert Grid.of(Layout.of({"u": np.zeros((9, 10)), "length": np.zeros(())})) is None


@pytest.mark.parametrize("shape", [(400,), (18, 21), (8, 9, 10)])
def test_each_component_has_its_own_symbol_of_any_order(shape):
    k2 = waves(shape)

    def energy(x):
        u, v = x["u"], x["v"]
        return quadratic(u, (4 - k2) ** 2) + quadratic(v, 1e6 * k2**0.75) + jnp.sum(u * v + u**2)

    symbol = symbol_of(energy, {"u": np.zeros(shape), "v": np.zeros(shape)})
    for found, right in zip(symbol.modulus, [(4 - k2) ** 2, 1e6 * k2**0.75], strict=True):
        assert np.allclose(found, right, rtol=1e-9, atol=1e-12 * right.max())


def test_a_matrix_that_is_no_convolution_has_none():
    matrix = np.random.default_rng(0).normal(size=(400, 400))
    assert symbol_of(lambda x: jnp.sum((matrix @ x.ravel()) ** 2), np.ones((20, 20))) is None


def test_the_work_does_not_grow_with_the_grid():
    def search(n):
        start = np.cos(2 * np.pi * np.arange(n) / n)[:, None] * np.ones(n)
        return hs.find_saddle(beam, 0.1 * start + 0.3, 1, args=0.5)

    coarse, fine = search(20), search(80)  # the stiffness grows 256 times
    for saddle in coarse, fine:
        assert saddle.success and np.abs(saddle.x).max() < 1e-8
        assert np.allclose(saddle.eigenvalues[:2] * saddle.x.size, [-0.5, 0.5], atol=1e-5)
    assert fine.products < 2 * coarse.products


@pytest.mark.thorough
def test_it_serves_a_traced_call_and_its_derivative():
    def amplitude(load):
        saddle = hs.find_saddle(beam, jnp.full((40, 40), 0.3), 0, args=load)
        return jnp.mean(saddle.x), saddle.products

    (value, products), slope = jax.jit(jax.value_and_grad(amplitude, has_aux=True))(0.25)
    assert np.allclose([value, slope], [0.5, 1])
    assert products < 2 * amplitude(0.25)[1]


@pytest.mark.slow
def test_a_crystal_is_connected_with_the_uniform_state():
    n, sides = 32, np.array([8 * np.pi, 12 * np.pi / 3**0.5])
    x, y = np.mgrid[:n, :n] * sides[:, None, None] / n
    kx, ky = (2 * np.pi * np.fft.fftfreq(n, side / n) for side in sides)
    symbol = (1 - np.add.outer(kx**2, ky[: n // 2 + 1] ** 2)) ** 2 + 0.05

    def energy(u):
        return (quadratic(u, symbol) + jnp.sum(u**4 / 24 - u**3 / 6)) / u.size

    system = hs.Energy(energy, symmetry=hs.Translations(), space=hs.LevelSet(jnp.mean))
    crystal = 0.7 * (np.cos(x) + 2 * np.cos(x / 2) * np.cos(3**0.5 / 2 * y))
    route = hs.connect(system, np.zeros((n, n)), crystal)
    assert route.success
    [saddle] = [point for point in route.points if point.index == 1]
    hessian = np.asarray(jax.hessian(energy)(saddle.x)).reshape(n * n, -1)
    zero_mean = np.eye(n * n) - 1 / n**2
    assert np.sum(np.linalg.eigvalsh(zero_mean @ hessian @ zero_mean) * n**2 < -1e-4) == 1


@pytest.mark.thorough
def test_components_in_different_units_have_their_eigenvalues():
    k2 = waves((24, 24))

    def energy(z):
        u, v = z
        return beam(u, 0.5) + (quadratic(v, 1 + 0.1 * k2**3) + 0.3 * jnp.sum(u * v)) / u.size

    start = 0.2 + 0.01 * np.random.default_rng(0).normal(size=(24, 24))
    saddle = hs.find_saddle(energy, np.stack([start, 0.1 * start]), 1)
    right = [np.linalg.eigvalsh([[k - 0.5, 0.3], [0.3, 1 + 0.1 * k]])[0] for k in (0, 1)]
    assert saddle.success and np.allclose(saddle.eigenvalues[:2] * 24**2, right, rtol=1e-4)
