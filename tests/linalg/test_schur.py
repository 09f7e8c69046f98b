import jax
import numpy as np
import pytest

from jaxhisd.linalg.eigen import decompose
from jaxhisd.linalg.schur import batching, by_iteration


def matrices(size):
    """Random ones, and some with repeated eigenvalues or with a cycle's roots of unity."""
    stack = np.random.default_rng(size).uniform(-1, 1, (200, size, size))
    stack[0], stack[1] = np.eye(size), np.roll(np.eye(size), 1, axis=0)
    stack[2] = np.diag(np.where(np.arange(size) % 2, 1, -0.5))
    return stack


@pytest.mark.parametrize("size", [1, 2, 3, 7, 20])
def test_iteration_gives_an_ordered_schur_form(size):
    stack = matrices(size)
    (values, bases), accurate = jax.device_get(jax.jit(jax.vmap(by_iteration))(stack))
    assert accurate.all()
    expected = np.linalg.eigvals(stack)
    np.testing.assert_allclose(values.real, np.sort(expected.real), atol=1e-10)
    np.testing.assert_allclose(np.sort(values.imag), np.sort(expected.imag), atol=1e-10)
    for matrix, own, basis in zip(stack, values, bases, strict=True):
        np.testing.assert_allclose(basis @ basis.T, np.eye(size), atol=1e-12)
        triangle = basis @ matrix @ basis.T
        for cut in np.flatnonzero(np.diff(own.real) > 1e-6) + 1:
            np.testing.assert_allclose(triangle[cut:, :cut], 0, atol=1e-9)
            assert np.trace(triangle[:cut, :cut]) == pytest.approx(own[:cut].real.sum())


def test_a_pair_is_not_parted_by_a_real_eigenvalue_of_the_same_real_part():
    skew = np.random.default_rng(0).uniform(-0.3, 0.3, (200, 3, 3))
    stack = np.eye(3) + skew - skew.transpose(0, 2, 1)
    assert jax.jit(jax.vmap(by_iteration))(stack)[1].all()


def test_the_exact_way_serves_few_matrices_and_those_that_iteration_fails_on():
    marked = jax.jit(jax.vmap(batching(lambda matrix: (matrix[0] + 7j, matrix))))
    stack = matrices(3)
    assert not (marked(stack)[0].imag == 7).any()
    assert (marked(stack[:4])[0].imag == 7).all()
    stack[5] = np.diag([1, 0.5, 1e-20])
    assert np.flatnonzero((marked(stack)[0].imag == 7).any(axis=1)).tolist() == [5]


@pytest.mark.parametrize("symmetric", [True, False])
def test_one_undefined_entry_of_a_large_matrix_spoils_every_eigenvalue(symmetric):
    matrix = np.diag(np.arange(1.0, 81))
    matrix[40, 40] = np.nan
    assert np.isnan(jax.jit(decompose, static_argnums=1)(matrix, symmetric)[0]).all()
