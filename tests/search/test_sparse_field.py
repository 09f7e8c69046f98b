"""Fields on meshes, whose Jacobian is factored."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse

import jaxhisd as hs
from jaxhisd.linalg import rightmost
from jaxhisd.linalg.resolvent import Restricted
from jaxhisd.measure.structure import with_structure
from jaxhisd.problem.binding import bind
from tests import meshes


def is_factored(system, x):
    return with_structure(*bind(system, x, None)).scales.pattern is not None


def growth_rates(matrix, mass=None):
    values = scipy.linalg.eigvals(matrix, mass)
    return values[np.argsort(-values.real)]


def jacobian(system, x):
    return np.asarray(jax.jacfwd(system.fn)(x)).reshape(x.size, -1)


@pytest.mark.parametrize("seed", range(12))
def test_no_unstable_mode_is_missed(seed):
    """Three species with diffusion, drift and any kinetics, on a ring: most values are double."""
    rng, n = np.random.default_rng(seed), 60
    shift = sparse.csr_array(np.roll(np.eye(n), 1, 1))
    laplacian, drift = n**2 * (shift + shift.T - 2 * sparse.eye_array(n)), n * (shift - shift.T)
    kinetics = rng.normal(size=(3, 3)) + 10 ** rng.uniform(0, 2.5) * np.cross(np.eye(3), [0, 0, 1])
    matrix = sparse.kron(np.diag(10 ** rng.uniform(-2.3, 0, 3)), laplacian)
    matrix += sparse.kron(np.diag(rng.normal(size=3)) * (seed % 2), drift)
    matrix += sparse.kron(kinetics + 0.5 * np.eye(3), sparse.eye_array(n))
    b = Restricted(sparse.csr_array(-matrix), None, np.zeros((1, 3 * n)))
    modes, shown = rightmost.complete(b, lambda values: int(np.sum(values.real < 0)) + 1, 40)
    right = growth_rates(matrix.toarray()).real
    assert shown
    assert np.allclose(-modes.values.real[modes.values.real < 0], right[right > 0])


def test_a_fast_oscillation_far_from_the_slow_modes_is_counted():
    window = np.where(np.abs(np.arange(300) - 115) < 15, 1.0, -2.0)

    def field(u):
        slow, v, w = 9 * jnp.diff(jnp.pad(u, ((0, 0), (1, 1))), 2)
        rates = [100 * slow - 0.1 * u[0], v + window * u[1], w + window * u[2]]
        return jnp.stack(rates) + 500 * jnp.stack([0 * u[0], -u[2], u[1]]) - u**3

    system, x = hs.Field(field), np.zeros((3, 300))
    spectrum, right = hs.classify(system, x), growth_rates(jacobian(system, x))
    assert is_factored(system, x) and spectrum.converged
    assert spectrum.index == np.sum(right.real > 0) == 6
    assert np.allclose(spectrum.eigenvalues[:6].real, right[:6].real)


def drifting_bratu(nodes):
    def field(u):
        whole = jnp.pad(u, 1)
        diffusion = jnp.diff(jnp.diff(whole) / np.diff(nodes))
        return diffusion + (whole[2:] - whole[:-2]) + meshes.lumped(nodes) * jnp.exp(u)

    return field


@pytest.mark.parametrize("consistent", [False, True])
def test_a_saddle_on_a_graded_mesh_has_the_eigenvalues_of_its_pencil(consistent):
    nodes = meshes.graded(520, 2)
    mass = meshes.consistent(nodes) if consistent else meshes.lumped(nodes)
    system, start = hs.Field(drifting_bratu(nodes), metric=mass), np.zeros(520)
    saddle = hs.find_saddle(system, start, 1)
    assert is_factored(system, start) and saddle.success
    assert np.abs(system.fn(saddle.x)).max() < 1e-8
    dense = mass.toarray() if consistent else np.diag(mass)
    inverses = np.linalg.eigvals(np.linalg.solve(jacobian(system, saddle.x), dense))
    assert np.allclose(saddle.eigenvalues[:2], np.sort(1 / inverses.real)[::-1][:2], rtol=1e-5)


def test_a_conserved_total_is_left_out():
    def laplacian(u):
        return 24**2 * sum(jnp.roll(u, s, axis) - u for s in (1, -1) for axis in (0, 1))

    system = hs.Field(lambda c: laplacian(c**3 - c - 0.015 * laplacian(c)))
    spectrum = hs.classify(system, np.full((24, 24), 0.1))
    k2 = 4 * 24**2 * np.sin(np.pi / 24) ** 2
    assert (spectrum.index, spectrum.nullity, spectrum.conserved) == (4, 0, 1)
    assert np.allclose(spectrum.eigenvalues[:4], k2 * (0.97 - 0.015 * k2))


def test_a_zero_mode_hides_no_stable_one():
    system = hs.models.allen_cahn(0.02, shear=0.08)
    stripe = 0.5 * np.cos(2 * np.pi * np.arange(24) / 24 + 0.3) * np.ones((24, 1))
    with pytest.warns(UserWarning, match="undeclared symmetry"):
        saddle = hs.find_saddle(system, stripe, 1)
    assert saddle.success and saddle.nullity == 1 and len(saddle.eigenvalues) < 20
    right = growth_rates(jacobian(system, saddle.x))
    assert np.allclose(saddle.eigenvalues[:3], right[:3], atol=1e-6)


@pytest.mark.thorough
def test_the_flow_on_a_graded_mesh_arrives():
    nodes = meshes.graded(520, 2)
    system = hs.Field(drifting_bratu(nodes), metric=meshes.lumped(nodes))
    saddle = hs.find_saddle(system, np.zeros(520), 1)
    land = hs.explore(system, saddle.x, upward=False)
    assert land.counts() == {0: 1, 1: 1}
    assert [edge.kind for edge in land.edges] == ["flow"]


def test_a_complex_field_is_factored():
    def field(u):
        return (45 + 7j) * u + (1 + 3j) * 301**2 * jnp.diff(jnp.pad(u, 1), 2) - u * u * u.conj()

    spectrum = hs.classify(hs.Field(field), np.zeros(300, complex))
    assert spectrum.index == 4
    assert np.isclose(spectrum.eigenvalues[0].real, 45 - np.pi**2, rtol=1e-4)


@pytest.mark.slow
def test_hopf_points_are_named_from_either_side():
    """The Brusselator between walls. A wave starts to oscillate where its trace vanishes."""
    n = 260

    def field(z, length):
        diffusion = jnp.diff(jnp.pad(z, ((0, 0), (1, 1))), 2) * ((n + 1) / length) ** 2
        u, v = z[0] + 2, z[1] + 5.45 / 2
        kinetics = jnp.stack([2 - 6.45 * u + u * u * v, 5.45 * u - u * u * v])
        return np.array([[0.008], [0.004]]) * diffusion + kinetics

    diagram = hs.follow(hs.Field(field), np.zeros((2, n)), over=(0.3, 1.2), explore_at=[])
    assert [event.kind for event in diagram.events] == ["hopf", "hopf"]
    right = np.pi * np.sqrt(0.012 / 0.45) * np.array([1, 2])
    assert np.allclose(sorted(event.parameter for event in diagram.events), right, rtol=1e-4)
