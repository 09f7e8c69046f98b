"""The models of fields, against values that were computed apart from jaxhisd.

SciPy minimises them here, so that no search is compiled. The examples run the searches.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import eigvalsh
from scipy.optimize import minimize

import jaxhisd as hs
from jaxhisd.cli.catalogue import MODELS
from tests.truth import reference


def lowest(energy, x0):
    both = jax.jit(jax.value_and_grad(lambda flat: energy(flat.reshape(x0.shape))))
    options = {"ftol": 1e-15, "gtol": 1e-9}
    return minimize(both, x0.ravel(), jac=True, method="L-BFGS-B", options=options)


@pytest.mark.parametrize(("lambda2", "n"), [(30, 16), (50, 48)])
def test_the_diagonal_state_of_the_nematic(lambda2, n):
    rows = reference("landau-de-gennes")
    found = lowest(hs.models.landau_de_gennes(lambda2).fn, np.tile([0.0, 1.0], (n, n, 1)))
    assert found.fun == pytest.approx(rows["energy"][rows["n"] == n].min(), abs=1e-6)


def test_the_director_is_tangent_to_the_walls():
    force = -jax.jit(jax.grad(lambda q: hs.models.landau_de_gennes().fn(q)))(np.zeros((3, 3, 2)))
    assert force[..., 0].tolist() == [[0, -1, 0], [1, 0, 1], [0, -1, 0]]


@pytest.mark.parametrize(
    ("beta", "half_width", "n", "winding", "energy"),
    [
        (50, 6, 40, 0, 2.896031),
        (50, 6, 40, 1, 3.416734),
        (50, 6, 40, 2, 4.178699),
        (200, 7, 64, 1, 5.801414),
    ],
)
def test_the_vortices_of_the_condensate(beta, half_width, n, winding, energy):
    fn = hs.models.gross_pitaevskii(beta, half_width=half_width).fn
    x, y = np.mgrid[-2 : 2 : n * 1j, -2 : 2 : n * 1j]
    phase = np.exp(1j * winding * np.arctan2(y, x))
    found = lowest(lambda a: fn(phase * a / jnp.linalg.norm(a)), np.exp(-(x**2) - y**2))
    assert found.fun == pytest.approx(energy, abs=1e-5)


def test_the_skyrmion():
    fn, (x, y) = hs.models.chiral_magnet().fn, np.mgrid[:21, :21] - 10.0
    outward = np.dstack([6 * x, 6 * y, x**2 + y**2 - 9]) / (x**2 + y**2 + 9)[..., None]
    found = lowest(lambda m: fn(m / jnp.linalg.norm(m, axis=-1, keepdims=True)), outward)
    assert found.fun == pytest.approx(10.5741, abs=1e-4)


def test_carriers_stable_solution_on_an_even_and_a_graded_mesh():
    energy = reference("carrier")["energy"][0]
    even, graded = (
        hs.models.carrier(),
        hs.models.carrier(mesh=2 * np.linspace(0, 1, 402) ** 1.1 - 1),
    )
    assert lowest(even.fn, np.full(400, -1.0)).fun == pytest.approx(energy, abs=1e-8)
    assert lowest(graded.fn, np.full(400, -1.0)).fun == pytest.approx(energy, abs=1e-4)
    assert (len(even.symmetry), len(graded.symmetry)) == (1, 0)


def test_carriers_eigenvalues_are_those_of_the_equation_on_a_graded_mesh():
    system = hs.models.carrier(mesh=2 * np.linspace(0, 1, 402) ** 1.3 - 1)
    y = lowest(system.fn, np.full(400, -1.0)).x
    hessian = jax.jit(jax.hessian(lambda y: system.fn(y)))(y)
    first = eigvalsh(hessian, np.diag(system.metric.diagonal))[0]
    assert first == pytest.approx(reference("carrier")["lowest_eigenvalue"][0], rel=1e-2)


FIELDS = "landau-de-gennes", "gross-pitaevskii", "chiral-magnet", "carrier"


@pytest.mark.parametrize("name", FIELDS)
def test_every_declared_map_keeps_the_energy_and_float32_stays(name):
    system, start = MODELS[name].build({"n": 12}, 0)
    fn, (real, imag) = (
        jax.jit(lambda x: system.fn(x)),
        np.random.default_rng(0).normal(size=(2, *start.shape)),
    )
    x = real + 1j * imag if np.iscomplexobj(start) else real
    maps = [move for group in system.symmetry for move in group.finite_maps]
    assert maps and not any(np.allclose(move(x), x) for move in maps)
    np.testing.assert_allclose([fn(move(x)) for move in maps], fn(x), 1e-13)
    single = x.astype(np.complex64 if np.iscomplexobj(x) else np.float32)
    assert jax.eval_shape(fn, single).dtype == np.float32


@pytest.mark.parametrize(
    ("make", "x", "words"),
    [
        (hs.models.landau_de_gennes, np.zeros((4, 4, 3)), "2 components|shape .n, n, 2"),
        (hs.models.gross_pitaevskii, np.ones((12, 12)), "x0 . 0j"),
        (hs.models.gross_pitaevskii, np.ones((12, 12, 2), complex), "shape .n, n"),
        (hs.models.chiral_magnet, np.ones((4, 5, 3)), "square|shape .n, n, 3"),
        (hs.models.carrier, np.zeros(100), r"metric.* \(400,\) and \(100,\)"),
        (lambda: hs.models.carrier(0), None, "eps must be positive"),
        (lambda: hs.models.carrier(mesh=0), None, "at least 1"),
        (lambda: hs.models.carrier(mesh=40.5), None, "whole number"),
        (lambda: hs.models.carrier(mesh=[0, 0.5, 1]), None, "from -1 to 1"),
        (lambda: hs.models.carrier(mesh=[-1, 0.5, 0, 1]), None, "sort"),
        (lambda: hs.models.landau_de_gennes(np.nan), None, "lambda2 must be finite"),
        (lambda: hs.models.chiral_magnet(dmi=[1, 2]), None, "dmi must be one"),
    ],
)
def test_a_wrong_call_is_explained(make, x, words):
    with pytest.raises((ValueError, TypeError), match=words):
        hs.classify(make(), x)
