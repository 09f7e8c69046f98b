"""The path of least action, against closed forms and a plain sum over its states."""

import csv
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import brentq, fsolve

import jaxhisd as hs
from jaxhisd.paths.action import search

A, B = [-1.0, 0.0], [1.0, 0.0]
LINEAR = hs.Field(lambda x, matrix: matrix @ x)


def maier_stein(z, beta):
    x, y = z
    return jnp.array([x - x**3 - beta * x * y**2, -(1 + x**2) * y])


def wells(x):
    return (x[0] ** 2 - 1) ** 2 + 2 * (x[1] - x[0] ** 2 + 1) ** 2


def quasipotential(matrix, diffusion, b):
    return b @ np.linalg.solve(solve_continuous_lyapunov(matrix, -diffusion), b) / 2


def polygon_action(force, x):
    steps, forces = np.diff(x, axis=0), jax.vmap(force)((x[1:] + x[:-1]) / 2)
    steps, forces = (np.reshape(rows, (len(steps), -1)) for rows in (steps, forces))
    lengths = np.linalg.norm(steps, axis=1) * np.linalg.norm(forces, axis=1)
    return np.sum(lengths) - np.sum(steps * forces)


@pytest.fixture(scope="module")
def path():
    return hs.least_action(hs.Field(maier_stein), A, B, args=10.0)


def test_maier_and_steins_path_leaves_the_axis(path):
    assert path.success and path.action == pytest.approx(0.3400, abs=1e-4)
    assert np.array_equal(path.x[[0, -1]], [A, B]) and np.abs(path.x[:, 1]).max() > 0.2
    summed = polygon_action(lambda z: maier_stein(z, 10.0), path.x)
    assert summed == pytest.approx(path.action, rel=3e-4)
    assert path.accumulated[-1] == path.action and np.all(np.diff(path.accumulated) >= 0)
    length = np.linalg.norm(np.diff(path.x, axis=0), axis=1).sum()
    assert path.arclength[-1] == pytest.approx(length, rel=1e-3)


def test_below_the_threshold_it_stays_on_the_axis():
    path = hs.least_action(hs.Field(maier_stein), A, B, args=3.5)
    assert path.success and path.action == pytest.approx(0.5, rel=1e-5)
    assert np.abs(path.x[:, 1]).max() < 0.01


def test_a_symmetric_guess_is_left_just_above_the_threshold():
    path = hs.least_action(hs.Field(maier_stein), A, B, args=4.3, guess=[A, B])
    assert path.success and polygon_action(lambda z: maier_stein(z, 4.3), path.x) < 0.499


def test_the_lower_of_two_channels_is_taken_unless_a_guess_chooses():
    def ring(x):
        return 5 * (x @ x - 1) ** 2 + 0.5 * x[1] ** 2 + 0.2 * x[1] ** 3

    def height(low, high):
        y = brentq(lambda y: 20 * (y**2 - 1) + 1 + 0.6 * y, low, high)
        return ring(np.array([0, y]))

    assert hs.least_action(ring, A, B).action == pytest.approx(2 * height(-2, 0), rel=1e-5)
    over = hs.least_action(ring, A, B, guess=[[0.0, 1.0]])
    assert over.action == pytest.approx(2 * height(0, 2), rel=1e-5)


@pytest.mark.slow
def test_coupled_wells_switch_in_the_best_order():
    def ring(x):
        return jnp.sum((x**2 - 1) ** 2 / 4 + 0.05 * (x - jnp.roll(x, 1)) ** 2)

    a, b = -np.ones(6), np.ones(6)
    heights = [point.energy for point in hs.connect(ring, a, b).points]
    path = hs.least_action(ring, a, b)
    assert path.success
    assert path.action == pytest.approx(2 * np.maximum(np.diff(heights), 0).sum(), rel=1e-5)


@settings(max_examples=4)
@given(st.integers(0, 2**32 - 1))
def test_a_linear_field_obeys_the_lyapunov_equation(seed):
    rng = np.random.default_rng(seed)
    matrix, root, b = rng.normal(size=(3, 3)), rng.normal(size=(3, 3)), rng.normal(size=3)
    matrix -= (np.linalg.eigvals(matrix).real.max() + 0.5) * np.eye(3)
    diffusion = root @ root.T + 0.1 * np.eye(3)
    path = hs.least_action(LINEAR, np.zeros(3), b, diffusion, matrix)
    assert path.success
    assert path.action == pytest.approx(quasipotential(matrix, diffusion, b), rel=1e-5)


@pytest.mark.parametrize(
    "matrix",
    [
        [[-1, 30], [0, -1e4]],
        pytest.param([[-0.02, 1], [-1, -0.03]], marks=pytest.mark.slow),
        np.eye(60, k=1) - np.diag(np.geomspace(1, 100, 60)),
    ],
    ids=["stiff", "spiral", "too large to factor"],
)
def test_harder_linear_fields(matrix):
    matrix = np.array(matrix, float)
    b, diffusion = np.ones(len(matrix)), np.eye(len(matrix)) + 0.5
    path = hs.least_action(LINEAR, 0 * b, b, sparse.csr_array(diffusion), matrix)
    assert path.success
    assert path.action == pytest.approx(quasipotential(matrix, diffusion, b), rel=1e-5)


def test_an_energy_costs_twice_its_climbs_and_nothing_downhill():
    assert hs.least_action(wells, A, B).action == pytest.approx(2, rel=1e-5)
    down = hs.least_action(wells, [0.3, 0.2], B, tol=1e-3)
    assert down.success and down.action < 1e-7
    same = hs.least_action(wells, A, A)
    assert same.success and same.action == 0


@pytest.mark.parametrize("mass", [[3.0, 0.5], sparse.csr_array([[2.0, 1.0], [1.0, 3.0]])])
def test_a_metric_sets_the_flow_and_the_default_noise(mass):
    dense = mass.toarray() if sparse.issparse(mass) else np.diag(mass)
    hessian, b = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([1.0, -2.0])
    system = hs.Energy(lambda x: x @ hessian @ x / 2, metric=mass)
    assert hs.least_action(system, 0 * b, b).action == pytest.approx(b @ hessian @ b, rel=1e-5)
    truth = quasipotential(-np.linalg.solve(dense, hessian), np.diag([1.0, 4.0]), b)
    assert hs.least_action(system, 0 * b, b, [1, 4]).action == pytest.approx(truth, rel=1e-5)


def test_a_pytree_in_other_units(path):
    def field(state, args):
        u, v = maier_stein((state["u"] / 1e-6, state["v"][0] / 1e4), args["beta"])
        return {"u": 1e7 * 1e-6 * u, "v": 1e7 * 1e4 * v[None]}

    a, b = ({"u": u, "v": [0.0]} for u in (-1e-6, 1e-6))
    other = hs.least_action(hs.Field(field), a, b, {"u": 1e-5, "v": 1e15}, {"beta": 10.0})
    assert other.success and other.action == pytest.approx(path.action, rel=1e-5)
    assert other.x["v"].shape == (len(other.x["u"]), 1)


@pytest.mark.parametrize(
    ("unit", "converges"), [(30.0, True), pytest.param(1e5, False, marks=pytest.mark.slow)]
)
def test_a_slow_variable_is_not_left_frozen(unit, converges):
    # With x[1] held at 0, the action would be 6.
    path = hs.least_action(
        lambda x: wells(x * np.array([unit, 1 / unit])), [-1 / unit, 0], [1 / unit, 0]
    )
    assert path.success == converges == (path.action == pytest.approx(2, rel=1e-5))


def test_a_narrow_barrier_is_not_stepped_over():
    def energy(x):
        return x[0] ** 2 / 2 + jnp.exp(-(((x[0] - 0.4137) / 0.003) ** 2))

    climbs = np.maximum(np.diff(energy(np.linspace(0, 1, 10**6)[None])), 0).sum()
    path = hs.least_action(energy, [0.0], [1.0])
    assert path.success and path.action == pytest.approx(2 * climbs, rel=1e-5)


def test_single_precision_and_a_loop():
    def field(x):
        return -jax.lax.while_loop(lambda c: c[1] < 2, lambda c: (2 * c[0], c[1] + 1), (x, 0))[0]

    with jax.enable_x64(False):
        path = hs.least_action(hs.Field(field), [0.0, 0.0], B)
    assert path.success and path.x.dtype == np.float32
    assert path.action == pytest.approx(4, rel=1e-4)


@pytest.mark.slow
def test_sheared_allen_cahn_crosses_by_a_band_that_the_shear_leaves_alone():
    def laplacian(phi):
        return n**2 * (np.roll(phi, 1) - 2 * phi + np.roll(phi, -1))

    n, system = 32, hs.models.allen_cahn(0.02, shear=0.1)
    wave = 0.5 * np.cos(2 * np.pi * np.arange(n) / n)
    phi = fsolve(lambda phi: 0.02 * laplacian(phi) + phi - phi**3, wave)
    barrier = n * np.sum((1 - phi**2) ** 2 / 4 - 0.01 * phi * laplacian(phi))
    path = hs.least_action(system, -np.ones((n, n)), np.ones((n, n)))
    assert path.success and path.action == pytest.approx(2 * barrier, rel=1e-5)
    assert polygon_action(system.fn, path.x) == pytest.approx(path.action, rel=1e-3)


def test_no_success_without_convergence(monkeypatch):
    def walled(z, width):
        return maier_stein(z, 10.0) + jnp.where(jnp.abs(z[1]) > width, jnp.nan, 0)

    field = hs.Field(maier_stein)
    late = hs.least_action(field, A, B, args=10.0, max_seconds=0)
    assert not late.success and "max_seconds" in late.message
    blocked = hs.least_action(hs.Field(walled), A, B, args=0.15)
    assert not blocked.success and "not converged" in blocked.message
    astray = hs.least_action(hs.Field(walled), A, B, args=0.15, guess=[[0.0, 1.0]])
    assert not astray.success and "undefined on the first path" in astray.message
    monkeypatch.setattr(search, "_MOST_POINTS", 80)
    assert not hs.least_action(field, A, B, args=10.0).success


def test_ctrl_c_returns_what_there_is(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(search, "adapted", interrupt)
    path = hs.least_action(hs.Field(maier_stein), A, B, args=10.0)
    assert not path.success and "interrupted" in path.message and path.action < 0.4


@pytest.mark.parametrize(
    ("system", "options", "error", "words"),
    [
        (wells, {"diffusion": [[1, 1], [1, 1]]}, ValueError, "singular"),
        (wells, {"diffusion": [1, 0]}, ValueError, "singular"),
        (wells, {"diffusion": [[1, 0], [0.5, 1]]}, ValueError, "symmetric"),
        (wells, {"diffusion": [1, 2, 3]}, ValueError, "does not fit"),
        (wells, {"diffusion": np.nan}, ValueError, "finite"),
        (wells, {"diffusion": jnp.diag}, TypeError, "constant"),
        (wells, {"tol": 1e-20}, ValueError, "tol must"),
        (wells, {"guess": np.zeros((4, 3))}, ValueError, "guess must"),
        (lambda x: jnp.sqrt(-x[0]), {}, ValueError, "b is no usable"),
        (hs.BlackBox(lambda x: x), {}, TypeError, "black box"),
        (hs.Energy(wells, space=hs.Spheres()), {}, ValueError, "constraints"),
        (hs.Energy(wells, space=hs.Torus(4.0)), {}, ValueError, "torus"),
    ],
)
def test_refusals(system, options, error, words):
    with pytest.raises(error, match=words):
        hs.least_action(system, A, B, **options)


def test_files_hold_the_path(path, tmp_path):
    for suffix in "csv", "json", "npz":
        path.save(tmp_path / f"path.{suffix}")
    header, *rows = csv.reader((tmp_path / "path.csv").read_text().splitlines())
    assert header == ["arclength", "accumulated", "x[0]", "x[1]"]
    assert np.array_equal(np.array(rows, float), np.c_[path.arclength, path.accumulated, path.x])
    data, arrays = json.loads((tmp_path / "path.json").read_text()), np.load(tmp_path / "path.npz")
    assert data["action"] == arrays["action"] == path.action and data["success"] is True
    assert [row["x"] for row in data["path"]] == arrays["x"].tolist() == path.x.tolist()
    with pytest.raises(ValueError, match="json, csv, npz"):
        path.save(tmp_path / "path.xyz")


def test_figures_show_the_path(path):
    from matplotlib import pyplot

    [line] = hs.plot.action(path).lines
    assert np.array_equal(line.get_ydata(), path.accumulated)
    ax = hs.plot.surface(hs.Field(maier_stein), path, args=10.0)
    assert any(np.array_equal(line.get_xydata(), path.x) for line in ax.lines)
    with pytest.raises(TypeError, match="least_action"):
        hs.plot.action(path.x)
    pyplot.close("all")
