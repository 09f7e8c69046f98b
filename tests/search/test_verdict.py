"""Success is never claimed wrongly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxhisd as hs
from tests.truth import jacobian


def mixture(x, p):
    """A quartic polynomial, a trigonometric sum and Gaussian bumps, as `weights` selects."""
    linear = p["rows"] @ x + p["shifts"]
    polynomial = (
        p["heights"][:4] @ linear[:4] ** 2 + p["heights"][4:] @ linear[4:] ** 3 / 9 + jnp.sum(x**4)
    )
    bumps = p["heights"] @ jnp.exp(-jnp.sum((x - p["rows"]) ** 2, axis=1))
    return p["weights"] @ jnp.array([polynomial, p["heights"] @ jnp.cos(linear), bumps])


def mixture_force(x, p):
    rows, heights, linear = p["rows"], p["heights"], p["rows"] @ x + p["shifts"]
    polynomial = heights * np.r_[2 * linear[:4], linear[4:] ** 2 / 3] @ rows + 4 * x**3
    bumps = -2 * heights * np.exp(-np.sum((x - rows) ** 2, axis=1)) @ (x - rows)
    return -p["weights"] @ np.array([polynomial, -heights * np.sin(linear) @ rows, bumps])


def network(x, p, xp=jnp):
    return xp.tanh(p["rows"] @ x + p["shifts"]) @ p["back"] - 0.3 * x * p["weights"][0]


NETWORK = hs.Field(network)


@pytest.mark.parametrize(("field", "index"), [(False, 0), (False, 2), (True, 1), (True, 2)])
@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), kind=st.integers(0, 2))
def test_success_is_confirmed_by_numpy(field, index, seed, kind):
    rng = np.random.default_rng(seed)
    shapes = {"rows": (8, 3), "shifts": 8, "heights": 8, "back": (8, 3)}
    p = {name: rng.normal(size=shape) for name, shape in shapes.items()} | {
        "weights": np.eye(3)[kind]
    }
    starts = rng.normal(size=(24, 3)) * np.repeat([1, 1, 1, 4, 12, 40], 4)[:, None]
    found = hs.find_saddles(NETWORK if field else mixture, starts, index, args=p)

    def force(x):
        return network(x, p, np) if field else mixture_force(x, p)

    for x, nullity in zip(found.x[found.success], found.nullity[found.success], strict=True):
        jac = jacobian(force, x)
        assert nullity == 0
        assert np.linalg.norm(np.linalg.solve(jac, force(x))) < 1e-6
        assert np.sum(np.linalg.eigvals(jac).real > 0) == index
    assert np.array_equal(found.success, found.status == hs.Status.SUCCESS)


def plane(x, weights):
    a, b = x
    terms = [
        a**4,
        b**2,
        b**4,
        a**3 - 3 * a * b**2,
        jnp.exp(-(a**2)),
        jnp.exp(-(a**2) - b**2),
        -(a**2),
    ]
    return weights @ jnp.array([*terms, jnp.tanh(a), 1 / (1 + a**2), 1e-9 * a])


def search(terms, x0, index, **options):
    names = ["x4", "y2", "y4", "monkey", "ridge", "hill", "-x2", "tanh", "lorentz", "ramp"]
    weights = np.array([float(name in terms.split()) for name in names])
    return hs.find_saddle(plane, x0, index, args=weights, **options)


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("x", [1.0, 6.0, 26.7, 30.0, 1000.0])
@pytest.mark.parametrize("terms", ["hill", "ridge y2", "tanh y2", "lorentz y2", "ramp y2"])
def test_a_fading_force_is_no_minimum(terms, x, tol):
    assert not search(terms, [x, 0.3], 0, tol=tol).success


def test_flat_regions_are_named():
    assert search("hill", [40.0, 0.0], 0).status == hs.Status.FLAT
    assert "flat" in search("ridge y2", [2.0, 1.0], 0).message


@pytest.mark.parametrize(("terms", "nullity"), [("x4 y2", 1), ("x4 y4", 2)])
@pytest.mark.parametrize("x0", [[1.0, 0.7], [0.0, 0.0]])
def test_degenerate_minima(terms, nullity, x0):
    s = search(terms, x0, 0)
    assert s.success and s.nullity == nullity and np.abs(s.x).max() < 1e-5


def test_every_point_of_a_ring_of_minima_is_stationary():
    starts = np.random.default_rng(0).normal(size=(300, 3))
    found = hs.find_saddles(
        lambda x: (x[0] ** 2 + x[1] ** 2 - 1) ** 2 + x[2] ** 2, starts, 0, max_steps=40
    )
    assert found.success.all() and (found.nullity == 1).all()


def test_the_monkey_saddle_has_no_index():
    s = search("monkey", [1.0, 0.3], 1)
    assert (s.status, s.index, s.nullity) == (hs.Status.WRONG_INDEX, 0, 2)


def test_a_singular_hessian_at_the_start():
    s = search("x4 -x2 y2", [6**-0.5, 1.0], 0)
    assert s.success and s.x[0] == pytest.approx(2**-0.5)


def test_classify_measures_any_point_and_vmaps():
    xs = np.random.default_rng(0).normal(size=(50, 2))
    energy = hs.models.butterfly().fn
    spectra = jax.jit(jax.vmap(lambda x: hs.classify(energy, x)))(xs)
    values = np.linalg.eigvalsh(jax.vmap(jax.hessian(energy))(xs))
    np.testing.assert_allclose(spectra.eigenvalues, values, atol=1e-12)
    np.testing.assert_array_equal(spectra.index, np.sum(values < 0, axis=1))


LINEAR = hs.Field(lambda x, matrix: matrix @ x)


@pytest.mark.parametrize(
    ("matrix", "index", "nullity"),
    [
        ([[0.1, -5, 0], [5, 0.1, 0], [0, 0, -1]], 2, 0),
        ([[0, -5, 0], [5, 0, 0], [0, 0, 1]], 1, 2),
        ([[1, 1, 0], [0, 1, 0], [0, 0, -1]], 2, 0),
        ([[-1, 1000, 0], [0, -2, 1000], [0, 0, 0.5]], 1, 0),
    ],
    ids=["focus", "centre", "defective", "non-normal"],
)
def test_spectra_of_fields(matrix, index, nullity):
    s = hs.find_saddle(LINEAR, [0.3, 0.2, 0.1], index, args=np.array(matrix, float))
    assert s.success and s.nullity == nullity and np.abs(s.x).max() < 1e-9
    np.testing.assert_allclose(
        s.eigenvalues.real, np.sort(np.linalg.eigvals(matrix).real)[::-1], atol=1e-7
    )
