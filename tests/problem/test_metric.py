"""A mass matrix sets the eigenvalues and the dynamics, against SciPy's dense answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse

import jaxhisd as hs
from tests import meshes

pytestmark = pytest.mark.thorough

NODES = meshes.graded(12, 2)
STIFFNESS, MASS = meshes.stiffness(NODES), meshes.consistent(NODES)
DENSE_MASS, START = MASS.toarray(), np.sin(3 * NODES[1:-1])


def quadratic(u):
    return u @ (STIFFNESS - 20 * DENSE_MASS) @ u / 2


@pytest.mark.parametrize(
    ("inner", "dense"), [(12, True), pytest.param(60, False, marks=pytest.mark.slow), (320, None)]
)
def test_eigenpairs_are_those_of_the_pencil(inner, dense):
    nodes = meshes.graded(inner, 2)
    mass = meshes.consistent(nodes)
    system = hs.Energy(meshes.bratu(nodes), metric=mass)
    s = hs.find_saddle(
        system, 4 * np.sin(np.pi * nodes[1:-1]), 1, method=hs.TrustRegion(dense=dense)
    )
    hessian, v = meshes.bratu_hessian(nodes, s.x), np.asarray(s.directions[:2])
    truth = scipy.linalg.eigvalsh(hessian, mass.toarray())
    assert s.success
    np.testing.assert_allclose(s.eigenvalues[:2], truth[:2], rtol=1e-5)
    np.testing.assert_allclose(v @ (mass @ v.T), np.eye(2), atol=1e-6)
    np.testing.assert_allclose(v @ hessian @ v.T, np.diag(truth[:2]), atol=1e-3)


@pytest.mark.parametrize("scheme", [hs.RK4(), hs.SemiImplicit()])
def test_saddle_dynamics_relaxes_each_mode_at_its_own_rate(scheme):
    values, modes = scipy.linalg.eigh(STIFFNESS - 20 * DENSE_MASS, DENSE_MASS)
    system = hs.Energy(quadratic, metric=MASS)
    path = hs.simulate(system, START, 1, dt=1e-5, t_end=0.02, scheme=scheme, save_every=None)
    truth = modes @ (np.exp(-0.02 * np.abs(values)) * (modes.T @ DENSE_MASS @ START))
    np.testing.assert_allclose(path.x[-1], truth, atol=1e-9 if scheme.order == 4 else 2e-4)
    assert abs(path.v[-1, 0] @ DENSE_MASS @ modes[:, 0]) == pytest.approx(1)


def test_a_field_is_divided_by_its_mass():
    matrix = -STIFFNESS + np.eye(12, k=1) - np.eye(12, k=-1)
    found = hs.classify(hs.Field(lambda u: matrix @ u, metric=MASS), np.zeros(12))
    truth = scipy.linalg.eigvals(matrix, DENSE_MASS).real
    np.testing.assert_allclose(found.eigenvalues.real, np.sort(truth)[::-1], rtol=1e-7)


def test_masses_give_a_molecules_frequency_through_a_black_box():
    def gradient(x):
        bond = x[0] - x[1]
        return 3 * (1 - 1 / np.linalg.norm(bond)) * np.array([bond, -bond])

    box = hs.BlackBox(gradient, symmetry=hs.Particles(), metric=np.array([[1.0], [16.0]]))
    s = hs.find_saddle(box, [[0, 0, 0], [1.1, 0.2, 0.1]], 0)
    np.testing.assert_allclose(s.eigenvalues, [3 * (1 + 1 / 16)], rtol=1e-6)


def test_on_a_sphere_the_flow_is_the_gradient_in_the_metric():
    mass, x = np.array([1.0, 4.0, 9.0]), np.array([1.0, 2.0, 2.0]) / 3
    system = hs.Energy(lambda x: x[0], space=hs.Spheres(), metric=mass)
    path = hs.simulate(system, x, 0, dt=1e-7, t_end=1e-7)
    free = scipy.linalg.null_space(x[None])
    truth = -free @ np.linalg.solve(free.T * mass @ free, free[0])
    np.testing.assert_allclose((path.x[1] - x) / 1e-7, truth, atol=1e-6)


def test_both_parts_of_a_complex_number_have_its_mass():
    system = hs.Energy(lambda z: jnp.vdot(z, STIFFNESS @ z).real / 2, metric=MASS)
    truth = scipy.linalg.eigvalsh(STIFFNESS, DENSE_MASS).repeat(2)
    np.testing.assert_allclose(hs.classify(system, np.zeros(12, complex)).eigenvalues, truth)


def test_an_eigenvalue_has_a_derivative_in_the_mass():
    def lowest(mass):
        system = hs.Energy(lambda x: x[0] ** 2 + 4 * x[1] ** 2, metric=mass * jnp.array([1, 2]))
        return hs.classify(system, [0.0, 0.0]).eigenvalues[0]

    assert jax.grad(lowest)(3.0) == pytest.approx(-2 / 9)


@pytest.mark.slow
def test_a_store_is_not_resumed_under_another_metric(tmp_path):
    def run(metric):
        system = hs.Energy(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, metric=metric)
        return hs.explore(system, [0.1, 0.1], store=tmp_path / "wells.db")

    land = run(4.0)
    assert land.counts() == run(4.0).counts() == {0: 2, 1: 1}
    assert land.confirm(land.edges[0]).arclength[-1] == pytest.approx(2, rel=1e-3)
    for other in None, 5.0:
        with pytest.raises(ValueError, match="its metric differs"):
            run(other)


@pytest.mark.parametrize(
    ("metric", "words"),
    [
        (0.0, "> 0"),
        (DENSE_MASS, "scipy.sparse.csr_array"),
        (np.ones(5), "does not fit x0"),
        (sparse.eye_array(5), "5 rows, but x0 has 12"),
        (sparse.csr_array(STIFFNESS - 20 * DENSE_MASS), "positive definite"),
        (sparse.csr_array(np.tri(12)), "symmetric"),
        (sparse.eye_array(12, 5), "square"),
    ],
)
def test_a_wrong_metric_is_refused(metric, words):
    with pytest.raises(ValueError, match=words):
        hs.classify(hs.Energy(quadratic, metric=metric), START)
