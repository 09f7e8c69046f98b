"""Fields whose Jacobian is far from normal. The index and nullity are right, or are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxhisd as hs

CUBIC = hs.Field(lambda u, matrix: matrix @ u - u**3)
LINEAR = hs.Field(lambda u, matrix: matrix @ u)


def stencil(n, peclet, top):
    """The diagonals of u'' - Pe u' + r u between walls, and its eigenvalues, from `top` down."""
    h = 1 / (n + 1)
    behind, ahead = 1 / h**2 + peclet / (2 * h), 1 / h**2 - peclet / (2 * h)
    waves = 2 * np.sqrt(behind * ahead) * np.cos(np.pi * h * np.arange(1, n + 1))
    return np.array([behind, top - waves[0], ahead]), top + waves - waves[0]


def channel(u, diagonals):
    whole = jnp.pad(u, 1)
    return diagonals[0] * whole[:-2] + diagonals[1] * u + diagonals[2] * whole[2:] - u**3


def matrix_of(n, peclet, top):
    diagonals = stencil(n, peclet, top)[0]
    return sum(entry * np.eye(n, k=k) for k, entry in enumerate(diagonals, -1))


def turned(matrix, seed=0):
    q = np.linalg.qr(np.random.default_rng(seed).normal(size=matrix.shape))[0]
    return q @ matrix @ q.T


def verdict(spectrum):
    return (int(spectrum.index), int(spectrum.nullity)) if spectrum.converged else None


@pytest.mark.parametrize("n", [160, 600], ids=["dense", "sparse"])
@pytest.mark.parametrize(
    ("peclet", "top", "right"),
    [(60, 5, (1, 0)), (100, 5, (1, 0)), (300, 5, (1, 0)), (300, -30, (0, 0)), (300, 0, (0, 1))],
)
def test_a_channel_has_the_eigenvalues_of_its_closed_form(n, peclet, top, right):
    diagonals, values = stencil(n, peclet, top)
    spectrum = hs.classify(hs.Field(channel), np.zeros(n), args=diagonals)
    assert verdict(spectrum) == right
    assert np.allclose(spectrum.eigenvalues[: sum(right) + 1], values[: sum(right) + 1], atol=1e-6)


def test_the_unstable_direction_grows_along_the_flow():
    diagonals, nodes = stencil(160, 100, 5)[0], np.arange(1, 161)
    mode = (diagonals[0] / diagonals[2]) ** (nodes / 2) * np.sin(np.pi * nodes / 161)
    direction = hs.classify(hs.Field(channel), np.zeros(160), args=diagonals).directions[0]
    assert np.allclose(np.abs(direction), mode / np.linalg.norm(mode), atol=1e-8)


@pytest.mark.parametrize("n", [20, 26], ids=["dense", "sparse"])
def test_an_oblique_flow_in_a_square(n):
    along, across = matrix_of(n, 38, 3), matrix_of(n, -36, 2)
    system = hs.Field(lambda u: along @ u + u @ across.T - u**3)
    values = np.sort(np.add.outer(stencil(n, 38, 3)[1], stencil(n, -36, 2)[1]), None)[::-1]
    spectrum = hs.classify(system, np.zeros((n, n)))
    assert verdict(spectrum) == (np.sum(values > 0), 0)
    assert np.allclose(spectrum.eigenvalues[:2], values[:2])


@pytest.mark.parametrize("seed", range(8))
def test_any_flow_is_right_on_its_nodes_and_never_wrong_in_another_basis(seed):
    rng = np.random.default_rng(seed)
    peclet, top = rng.uniform(30, 110), rng.uniform(-50, 100)
    matrix, right = matrix_of(60, peclet, top), (np.sum(stencil(60, peclet, top)[1] > 0), 0)
    for system in CUBIC, LINEAR:  # a linear one seems to conserve a total
        assert verdict(hs.classify(system, np.zeros(60), args=matrix)) == right
        assert verdict(hs.classify(system, np.zeros(60), args=turned(matrix))) in (right, None)


@pytest.mark.parametrize("seed", range(30, 36))
def test_a_state_other_than_zero_is_right_or_refused(seed):
    rng = np.random.default_rng(seed)
    peclet, top, state = rng.uniform(20, 115), rng.uniform(-60, 100), rng.normal(size=60)
    matrix, right = matrix_of(60, peclet, top), (np.sum(stencil(60, peclet, top)[1] > 0), 0)
    system = hs.Field(lambda u: matrix @ u - matrix @ state - (u - state) ** 3)
    assert verdict(hs.classify(system, state)) in (right, None)


def test_a_closed_channel_keeps_its_total():
    matrix = matrix_of(60, 100, 0)
    matrix = matrix - np.diag(matrix.sum(axis=0))
    links = np.sqrt(np.diag(matrix, 1) * np.diag(matrix, -1))
    values = scipy.linalg.eigvalsh_tridiagonal(np.diag(matrix), links)[::-1]
    spectrum = hs.classify(LINEAR, np.zeros(60), args=matrix)
    assert verdict(spectrum) == (0, 0) and spectrum.conserved == 1
    assert np.allclose(spectrum.eigenvalues, values[1:])


@pytest.mark.parametrize(("value", "right"), [(1, (3, 0)), (0, (0, 3)), (-1, (0, 0))])
def test_a_jordan_block_is_not_refused(value, right):
    block = value * np.eye(3) + np.eye(3, k=1)
    matrix = scipy.linalg.block_diag(block, -np.diag(np.linspace(1, 9, 57)))
    for seen in matrix, turned(matrix):
        assert verdict(hs.classify(CUBIC, np.zeros(60), args=seen)) == right


def test_a_long_chain_of_equal_stages_is_not_refused():
    chain = np.eye(60, k=-1) - np.eye(60)
    assert verdict(hs.classify(CUBIC, np.zeros(60), args=chain)) == (0, 0)


@pytest.mark.parametrize(("peclet", "start"), [(45, 1e-3), (100, 0.0)])
def test_a_search_finds_the_saddle(peclet, start):
    saddle = hs.find_saddle(CUBIC, np.full(60, start), 1, args=matrix_of(60, peclet, 5))
    assert saddle.success and saddle.nullity == 0 and np.abs(saddle.x).max() < 1e-9


def test_a_search_says_why_it_refuses():
    matrix = turned(matrix_of(60, 100, 5))
    saddle = hs.find_saddle(CUBIC, np.zeros(60), 1, args=matrix, max_steps=0)
    assert saddle.status == hs.Status.ILL_CONDITIONED and "far from normal" in saddle.message


def test_a_force_of_rounding_does_not_place_the_zero():
    """This x has a force below 1e-12, and is 0.1 from the zero at the outflow."""
    matrix = matrix_of(60, 100, 5)
    x = np.linalg.solve(matrix, np.eye(60)[0])
    x = 0.1 * x / np.abs(x).max()
    system = hs.Field(lambda u: matrix @ u, conserved=False)
    assert np.abs(matrix @ x).max() < 1e-12
    saddle = hs.find_saddle(system, x, 1, max_steps=5)
    assert not saddle.success or np.abs(saddle.x).max() < 1e-6


@pytest.mark.thorough
def test_the_dense_verdict_is_right_under_jit():
    judged = jax.jit(lambda row: hs.classify(hs.Field(channel), np.zeros(160), args=row))
    for peclet in 100, 300:
        diagonals, values = stencil(160, peclet, 5)
        spectrum = judged(diagonals)
        assert verdict(spectrum) == (1, 0) and np.allclose(spectrum.eigenvalues, values)


@pytest.mark.thorough
def test_products_under_jit_are_right_or_refuse():
    judged = jax.jit(lambda row: hs.classify(hs.Field(channel), np.zeros(520), args=row))
    found = [verdict(judged(stencil(520, peclet, 5)[0])) for peclet in (40, 60, 80, 100)]
    assert found[0] == (1, 0) and set(found) <= {(1, 0), None}


@pytest.mark.thorough
def test_a_given_preconditioner_leaves_the_verdict_right():
    inverse = np.linalg.inv(-matrix_of(520, 0, -20))
    system = hs.Field(channel, preconditioner=lambda r: inverse @ r)
    for peclet in 40, 62:
        spectrum = hs.classify(system, np.zeros(520), args=stencil(520, peclet, 5)[0])
        assert verdict(spectrum) == (1, 0)
