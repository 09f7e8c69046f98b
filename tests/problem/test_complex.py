"""Complex states, against a Hermitian matrix's eigenvectors and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhisd as hs
from jaxhisd.problem.layout import Layout

pytestmark = pytest.mark.thorough

A = np.array([[1, 2 - 1j, 0.5j], [2 + 1j, -1, 1], [-0.5j, 1, 3]])
LEVELS, VECTORS = np.linalg.eigh(A)
PHASE = hs.Symmetry(zero_modes=lambda z: [1j * z])
START = np.array([0.3 + 0.1j, -0.5j, 0.7])


def rayleigh(z):
    return jnp.vdot(z, A @ z).real


def roots(z, c):
    """Its minima are the two square roots of c, and its saddle is 0."""
    miss = z * z - c
    return jnp.sum(miss.real**2 + miss.imag**2)


def test_a_layout_keeps_real_and_imaginary_parts_side_by_side():
    x = {"a": np.array([1 + 2j, 3 + 4j]), "b": np.array(5.0), "c": np.array(complex(6, np.inf))}
    layout = Layout.of(x)
    flat = layout.flatten(x)
    assert flat.tolist() == [1, 2, 3, 4, 5, 6, np.inf] and layout.size == 7
    for rows in np.stack([flat, flat]), jnp.stack([flat, flat]):
        again = layout.unflatten(rows)
        assert all(np.array_equal(again[key][1], x[key]) for key in x)
        assert [again[key].dtype for key in x] == [complex, float, complex]
    assert layout.broadcast(np.array(2.0)).tolist() == [2] * 7
    assert layout.broadcast({"a": 1 + 2j, "b": 3, "c": 4}).tolist() == [1, 2, 1, 2, 3, 4, 4]


def test_the_landscape_of_the_square_roots():
    land = hs.explore(roots, [0.3 + 0.1j], args=3 + 4j, starts=[[-1.0]])
    found = sorted((p.index, p.x[0].real.round(6), p.x[0].imag.round(6)) for p in land.points)
    assert found == [(0, -2, -1), (0, 2, 1), (1, 0, 0)]
    box = hs.explore(roots, [0.3 + 0.1j], args=3 + 4j, bounds=(-3 - 0.5j, 3))
    assert sorted(p.x[0].imag.round(6) for p in box.points) == [0, 1]


def test_a_path_descends_and_its_frame_is_complex():
    def bowl(z):
        return jnp.sum(jnp.abs(z - (1 + 2j)) ** 2) / 2

    path = hs.simulate(bowl, np.array([3j], np.complex64), 1, dt=0.5, t_end=1, v0=[[1j]])
    assert path.x.dtype == path.v.dtype == np.complex64
    assert_allclose(path.x[:, 0], [3j, 0.5 + 3.5j, 0.75 + 4.25j])  # down in Re, and up in Im
    assert_allclose(path.v[-1], [[1j]])


@pytest.mark.slow
def test_a_result_is_differentiated_in_a_complex_parameter():
    def root(c):
        return hs.find_saddle(roots, [1.5 + 1j], 0, args=c).x[0]

    value, slope = jax.jvp(root, (3 + 4j,), (1j,))
    assert_allclose([value, slope], [2 + 1j, 1j / (2 * (2 + 1j))], rtol=1e-7)


def test_an_eigenvector_has_two_unstable_directions_for_each_lower_one():
    system = hs.Energy(rayleigh, space=hs.Spheres(axis=None), symmetry=PHASE)
    saddle = hs.find_saddle(system, START, 2)
    assert saddle.success and saddle.nullity == 0
    assert_allclose(abs(np.vdot(saddle.x, VECTORS[:, 1])), 1)
    assert_allclose(saddle.eigenvalues, np.repeat(2 * (LEVELS[[0, 2]] - LEVELS[1]), 2))
    assert_allclose(np.abs(saddle.directions[:2] @ VECTORS[:, 0].conj()), 1)


def test_a_black_box_gradient_points_uphill():
    box = hs.BlackBox(lambda z: 4 * (z * z - (3 + 4j)) * z.conj(), scale=1.0)
    assert_allclose(hs.find_saddle(box, [1.5 + 1j], 0).x, [2 + 1j], rtol=1e-6)


def test_a_field_on_a_tree_with_real_and_complex_leaves():
    def field(x):
        return {"z": (1 + 2j) * (x["z"] - 1j), "r": 2 - x["r"]}

    spectrum = hs.classify(hs.Field(field), {"z": 1j, "r": 2.0})
    assert spectrum.index == 2 and spectrum.residual == 0
    assert_allclose(np.sort_complex(spectrum.eigenvalues), [-1, 1 - 2j, 1 + 2j])


@pytest.mark.parametrize("axis", [None, 0, 1, (0, 2), -1], ids=str)
@pytest.mark.parametrize("dtype", [float, complex])
def test_spheres_along_any_axes(axis, dtype):
    rng = np.random.default_rng(0)
    layout, space = Layout.of(np.zeros((2, 3, 4), dtype)), hs.Spheres(axis=axis)
    x, v, units = rng.uniform(0.5, 2, (3, layout.size))
    on = np.asarray(space.retract(layout, x))
    lengths = np.sum(np.abs(layout.unflatten(on)) ** 2, axis)
    assert_allclose(lengths, 1)
    assert space.codimension(layout, on) == lengths.size
    step = layout.unflatten(units * np.asarray(space.project(layout, on, v, units)))
    assert_allclose(np.sum(layout.unflatten(on).conj() * step, axis).real, 0, atol=1e-13)


def test_a_whole_tree_lies_on_one_sphere():
    layout, space = Layout.of((3j, np.zeros(1))), hs.Spheres(axis=None)
    assert_allclose(space.retract(layout, np.array([0, 3.0, 4.0])), [0, 0.6, 0.8])
    assert space.euler_characteristic(layout) == 2


def test_wrong_calls_name_the_remedy():
    def bowl(x):
        return jnp.sum(jnp.abs(x) ** 2)

    with pytest.raises(ValueError, match=r"\.real"):
        hs.classify(lambda z: jnp.vdot(z, z), START)
    with pytest.raises(TypeError, match=r"\.real"):
        hs.classify(hs.Energy(bowl, space=hs.LevelSet(lambda z: jnp.vdot(z, z) - 1)), START)
    with pytest.raises(TypeError, match="v0 is complex where x0 is real"):
        hs.find_saddle(bowl, [1.0], 1, v0=[[1j]])
    with pytest.raises(TypeError, match="starts is complex where x0 is real"):
        hs.explore(bowl, [1.0], starts=[[1j]])
    with pytest.raises(ValueError, match="scale"):
        hs.classify(hs.Energy(bowl, scale=1 + 1j), [1.0])
    with pytest.raises(ValueError, match="scale must be finite and > 0"):
        hs.Energy(bowl, scale=1 + 0j)
    with pytest.raises(ValueError, match="axis=2"):
        hs.classify(hs.Energy(bowl, space=hs.Spheres(axis=2)), START)
    with pytest.raises(TypeError, match="axis"):
        hs.Spheres(axis="last")


@pytest.mark.slow
def test_a_level_set_and_a_map_see_complex_states():
    space = hs.LevelSet(lambda z: jnp.vdot(z, z).real - 1)
    ends = hs.find_saddles(hs.Energy(rayleigh, space=space, symmetry=PHASE), [START, START.real], 0)
    assert_allclose(ends.energy, LEVELS[0])
    assert_allclose(np.abs(ends.x @ VECTORS[:, 0].conj()), 1)
    even = hs.Energy(roots, symmetry=hs.Symmetry(lambda z: -z))
    assert hs.explore(even, [0.3 + 0.1j], args=3 + 4j).counts() == {0: 1, 1: 1}
    with pytest.raises(ValueError, match="does not have the symmetry"):
        hs.classify(hs.Energy(roots, symmetry=hs.Symmetry(jnp.conj)), [1j], args=3 + 4j)


@pytest.mark.slow
def test_reverse_mode_reaches_complex_parameters_and_starts():
    slope = jax.grad(lambda c: hs.find_saddle(roots, [0.1 + 0.1j], 1, args=c).energy)(3 + 4j)
    assert_allclose(slope, 2 * (3 - 4j))  # of |c|², in JAX's convention

    def end(z):
        return hs.simulate(lambda z: jnp.abs(z) ** 2 / 2, z, 0, dt=0.5, t_end=1).x[-1].imag

    assert_allclose(jax.grad(end)(1 + 1j), -0.25j)
