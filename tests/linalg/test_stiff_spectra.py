"""A stiff Hessian's index under an eigensolver that is backward stable and no more."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.arrays import with_numpy
from jaxhisd.linalg.eigen import decompose_graded


@pytest.fixture(autouse=True)
def plain_eigensolver(monkeypatch):
    """It errs by eps times the norm, where LAPACK often happens to do better."""

    def perturbed(eigh, matrix):
        noise = np.random.default_rng(0).uniform(-1, 1, matrix.shape).astype(matrix.dtype)
        size = np.finfo(matrix.dtype).eps * abs(matrix).max()
        return eigh(matrix + size * (noise + noise.T))

    for linalg in jnp.linalg, with_numpy.linalg:
        monkeypatch.setattr(linalg, "eigh", functools.partial(perturbed, linalg.eigh))


@pytest.fixture(params=["eager", "compiled"])
def either_way(request):
    if request.param == "compiled":
        request.getfixturevalue("compiled")


def exact_eigenvalues(matrix):
    with mp.workdps(100):
        values = mp.eigsy(mp.matrix(matrix.tolist()), eigvals_only=True)
        return np.sort(np.array(values.tolist(), float).ravel())


def symmetric(rng, size):
    matrix = rng.normal(size=(size, size))
    return matrix + matrix.T


@pytest.mark.parametrize(("size", "dtype"), [(2, float), (7, float), (25, float), (7, np.float32)])
def test_every_eigenvalue_of_a_graded_matrix(size, dtype):
    eps, solve = np.finfo(dtype).eps, jax.jit(lambda matrix: decompose_graded(matrix, True))
    for seed in range(6):
        rng = np.random.default_rng(seed)
        matrix, units = symmetric(rng, size), eps ** rng.permutation(np.linspace(-0.6, 0.6, size))
        if seed % 2:
            matrix *= np.outer(units, units)
        else:
            matrix[1, 1] = eps**-1.5
        values, rows = solve(matrix.astype(dtype))
        np.testing.assert_allclose(values, exact_eigenvalues(matrix.astype(dtype)), rtol=eps**0.5)
        np.testing.assert_allclose(rows @ rows.T, np.eye(size), atol=eps**0.5)


def quadratic(x, matrix):
    return x @ matrix @ x / 2


def test_a_slight_curvature_beside_a_moderate_stiffness(either_way):
    """The solver's error is 1e-9, and the rounding of the soft coordinates' own terms 1e-16."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    for slight in -1e-11, 1e-11:
        matrix = np.diag([0, 0, 0, 1e7])
        matrix[:3, :3] = turn * [slight, 1, 2] @ turn.T
        spectrum = hs.classify(hs.Energy(quadratic, scale=1.0), np.zeros(4), args=matrix)
        assert (spectrum.index, spectrum.nullity) == (slight < 0, 0)
        np.testing.assert_allclose(spectrum.eigenvalues, [slight, 1, 2, 1e7], rtol=1e-3)


def test_a_black_box_keeps_the_signs_too():
    matrix = symmetric(np.random.default_rng(0), 6)
    matrix[1, 1] = 1e22
    spectrum = hs.classify(hs.BlackBox(lambda x: matrix @ x, scale=1.0), np.zeros(6))
    exact = exact_eigenvalues(matrix)
    assert (spectrum.index, spectrum.nullity) == (np.sum(exact < 0), 0)
    np.testing.assert_allclose(spectrum.eigenvalues, exact, rtol=1e-6)


def test_a_search_beside_a_logarithm_under_a_constraint(either_way):
    """The first coordinate ends at exp(-51), and the others sum to zero."""
    plane = np.linalg.svd(np.ones((1, 4)))[2][1:]
    matrix = plane.T * [-1, 2, 3] @ plane

    def energy(x):
        return x[0] * jnp.log(x[0]) + 50 * x[0] + quadratic(x[1:], matrix)

    system = hs.Energy(energy, space=hs.LevelSet(lambda x: x[1:].sum()))
    s = hs.find_saddle(system, [0.4, 0.3, -0.1, 0.2, -0.4], 1)
    assert s.success and s.nullity == 0
    np.testing.assert_allclose(s.eigenvalues, [-1, 2, 3, np.exp(51)], rtol=1e-8)
