"""Patterns, factors and modes on the host, against dense NumPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse

from jaxhisd.linalg import spectra
from jaxhisd.linalg.shifted import Pencil
from jaxhisd.linalg.sparsity import find_pattern


def random_mesh(seed, size=240):
    """Symmetric, indefinite, and numbered at random."""
    rng = np.random.default_rng(seed)
    offsets = [1, int(rng.integers(2, 20))]
    upper = sparse.diags_array([rng.normal(size=size - k) for k in offsets], offsets=offsets)
    order = rng.permutation(size)
    return (upper + upper.T + sparse.diags_array(rng.normal(3.5, 1, size))).toarray()[order][
        :, order
    ]


def pattern_of(matrix):
    return find_pattern(lambda mask: (matrix[:, mask] != 0).any(axis=1), len(matrix))


def compressed(pattern, matrix):
    return (pattern.colours == np.arange(pattern.colour_count)[:, None]) @ matrix


@pytest.mark.parametrize("seed", range(5))
def test_a_few_products_give_the_whole_matrix(seed):
    matrix = random_mesh(seed)
    pattern = pattern_of(matrix)
    assert pattern.colour_count < 16
    np.testing.assert_array_equal(pattern.matrix(compressed(pattern, matrix)).toarray(), matrix)


def test_a_full_matrix_has_no_pattern():
    assert pattern_of(np.ones((300, 300))) is None


@pytest.mark.parametrize("seed", range(5))
def test_pivots_and_modes_agree_with_dense_eigenvalues_under_constraints(seed):
    matrix, rng = random_mesh(seed), np.random.default_rng(seed)
    pattern, fixed = pattern_of(matrix), np.linalg.qr(rng.normal(size=(len(matrix), 2)))[0].T
    free = scipy.linalg.null_space(fixed)
    truth = np.linalg.eigvalsh(free.T @ matrix @ free)
    given = compressed(pattern, matrix)
    pencil = Pencil(pattern, pattern.matrix(given), fixed, given.dtype)
    for level in 0.0, 1.0, 3.0:
        assert pencil.count_below(level) == np.sum(truth < level)
    found = spectra.for_verdict(pattern, given, fixed, np.zeros((32, len(matrix))), 0)
    assert found.converged and found.count > np.sum(truth < 0)
    np.testing.assert_allclose(found.values[: found.count], truth[: found.count], atol=1e-7)


def chain_with_wells(seed, size=20_000):
    """A few bound states, and above them a band whose lowest eigenvalues are 1e-8 apart."""
    rng, diagonal = np.random.default_rng(seed), np.full(size, 2.4)
    diagonal[rng.integers(size, size=1 + seed % 3)] = rng.uniform(-2, 1, 1 + seed % 3)
    return diagonal, np.full(size - 1, -0.2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("held", [False, True])
def test_modes_at_the_edge_of_a_band_converge_in_few_solves(seed, held, monkeypatch):
    diagonal, beside = chain_with_wells(seed)
    size, solves, solve = len(diagonal), [], Pencil.precondition
    matrix = sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], format="csr")
    pattern = find_pattern(lambda mask: abs(matrix) @ mask > 0, size)
    # Holding the first node leaves the chain of the others.
    fixed, free = np.eye(int(held), size), slice(int(held), None)
    truth = scipy.linalg.eigvalsh_tridiagonal(diagonal[free], beside[free], "i", (0, 9))
    monkeypatch.setattr(Pencil, "precondition", lambda p, r: solves.append(len(r)) or solve(p, r))
    found = spectra.for_verdict(
        pattern, compressed(pattern, matrix), fixed, np.zeros((12, size)), 1
    )
    assert found.converged and found.count == max(np.sum(truth < 0), 1) + 4
    np.testing.assert_allclose(found.values[: found.count], truth[: found.count], atol=1e-5)
    assert sum(solves) < 300


def test_an_entry_that_the_pattern_lacks_is_noticed():
    matrix, probe = random_mesh(0), np.random.default_rng(0).normal(size=240)
    pattern, fuller = pattern_of(matrix), matrix.copy()
    i, j = np.argwhere(matrix == 0)[7]
    fuller[i, j] = fuller[j, i] = 1e-3
    assert spectra.reproduces(pattern, compressed(pattern, matrix), probe, matrix @ probe)
    assert not spectra.reproduces(pattern, compressed(pattern, fuller), probe, fuller @ probe)


def test_a_zero_pivot_is_noticed_in_a_factor_that_is_used_again():
    regular = 3 * np.eye(40) + np.eye(40, k=1) + np.eye(40, k=-1)
    pattern, b, none = pattern_of(regular), np.arange(40.0), np.zeros((0, 40))
    singular = regular.copy()
    singular[20], singular[:, 20] = 0, 0
    for shift in range(8):  # so many that the next matrix is given an old factor
        matrix = regular + shift * np.eye(40)
        d, _ = spectra.newton(pattern, compressed(pattern, matrix), none, b)
        np.testing.assert_allclose(matrix @ d, b, atol=1e-12)
    assert np.isnan(spectra.newton(pattern, compressed(pattern, singular), none, b)[0]).all()
