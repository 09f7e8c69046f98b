import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxhisd.linalg.eigen import decompose_graded, orthogonalised
from jaxhisd.linalg.krylov import truncated_cg, truncated_gmres
from jaxhisd.linalg.solve import solve_linear
from jaxhisd.linalg.vectors import norm, unit


def exact_eigenvalues(matrix):
    with mp.workdps(80):
        return np.sort(np.array(mp.eig(mp.matrix(matrix.tolist()), right=False), complex).real)


@pytest.mark.parametrize(("size", "symmetric"), [(5, True), (27, True), (5, False)])
def test_one_huge_entry_drowns_no_eigenvalue(size, symmetric):
    matrix = np.random.default_rng(size).normal(size=(size, size))
    matrix = matrix + matrix.T * symmetric
    matrix[2, 2] = 1e22
    values = jax.jit(decompose_graded, static_argnums=1)(matrix, symmetric)[0]
    np.testing.assert_allclose(values.real, exact_eigenvalues(matrix), rtol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_jacobi_keeps_every_eigenvalue_of_a_graded_matrix(seed):
    rng = np.random.default_rng(seed)
    matrix, units = rng.normal(size=(7, 7)), 2.0 ** rng.integers(-26, 27, 7)
    values, vectors = np.linalg.eigh(matrix + matrix.T)
    found, rows = jax.jit(orthogonalised)(values, vectors.T * units, np.ones(7, bool), True)
    graded = (matrix + matrix.T) / np.outer(units, units)
    np.testing.assert_allclose(found, exact_eigenvalues(graded), rtol=1e-9)
    np.testing.assert_allclose(rows @ rows.T, np.eye(7), atol=1e-10)


SOLVERS = {
    "direct": solve_linear,
    "minres": lambda apply, b: solve_linear(apply, b, symmetric=True, most_direct=0),
    "gmres": lambda apply, b: solve_linear(apply, b, most_direct=0),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solve_is_right_in_any_units_or_nan(name):
    rng = np.random.default_rng(0)
    turn, b = np.linalg.qr(rng.normal(size=(40, 40)))[0], rng.normal(size=40)
    values = np.geomspace(1e-3, 1, 40) * np.resize([1, 1, -1], 40)
    solve = jax.jit(lambda matrix, b: SOLVERS[name](lambda v: matrix @ v, b))
    for size in 1e-30, 1.0, 1e30:
        matrix = size * turn * values @ turn.T
        np.testing.assert_allclose(solve(matrix, b), np.linalg.solve(matrix, b), rtol=1e-7)
    assert not solve(matrix, 0 * b).any()
    assert np.isnan(solve(np.diag(np.r_[0, values[1:]]), b)).all()


@pytest.mark.parametrize("solver", [truncated_cg, truncated_gmres])
def test_a_truncated_solve_says_when_it_stopped_at_the_radius(solver):
    values, b = np.linspace(1, 9, 30), jnp.ones(30)
    solve = jax.jit(lambda radius: solver(lambda v: values * v, lambda r: r, b, radius, 1e-8))
    whole, cut = solve(100.0), solve(0.5)
    assert whole.solved and not cut.solved
    np.testing.assert_allclose(whole.x, 1 / values, rtol=1e-6)
    assert np.linalg.norm(cut.x) == pytest.approx(0.5)


@pytest.mark.parametrize(("entry", "length"), [(0, 0), (1e-30, 1), (1e30, 1)])
def test_compiled_float32_vectors_are_normalised_twice(entry, length):
    lengths = jax.jit(lambda v: (norm(unit(v)), norm(unit(unit(v)))))(np.full(5, entry, np.float32))
    np.testing.assert_allclose(lengths, length, rtol=1e-6)
