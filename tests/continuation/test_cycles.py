"""Periodic orbits, against closed forms and SciPy's integrator."""

import csv
import json

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxhisd as hs
from jaxhisd.cli.starts import read_starts
from jaxhisd.continuation.cycles import floquet
from tests.continuation.systems import (
    BAUTIN,
    PLANAR,
    assert_events,
    brusselator,
    lorenz,
    with_cycles,
)

thorough = pytest.mark.thorough


@pytest.fixture(scope="module")
def bautin():
    return with_cycles(BAUTIN, (-1, 1))


def cycles_of(field, x0, over, **options):
    return hs.follow(hs.Field(field), x0, over=over, cycles=True, explore_at=[], **options)


def integrated(field, x, p, period):
    """The state after one period, and the multipliers."""
    n, both = x.size, jax.jit(lambda x: (field(x, p), jax.jacfwd(field)(x, p)))

    def flow(_, y):
        force, matrix = map(np.asarray, both(y[:n].reshape(x.shape)))
        return np.r_[force.ravel(), (matrix.reshape(n, n) @ y[n:].reshape(n, n)).ravel()]

    start = np.r_[x.ravel(), np.eye(n).ravel()]
    end = solve_ivp(flow, (0, period), start, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    return end[:n].reshape(x.shape), np.linalg.eigvals(end[n:].reshape(n, n))


def assert_true_orbit(field, orbit, tol=1e-5):
    end, multipliers = integrated(field, orbit.x[0], orbit.parameter, orbit.period)
    np.testing.assert_allclose(end, orbit.x[0], atol=tol)
    expected = np.sort(np.abs(multipliers))[::-1]
    np.testing.assert_allclose(np.abs(orbit.multipliers), expected, atol=100 * tol, rtol=100 * tol)


def test_a_fold_of_cycles(bautin):
    assert_events(bautin, [("cycle fold", -1 / 4), ("hopf", 0)])
    [branch] = bautin.cycles
    assert branch.ends == ("hopf", "range") and branch.parameter[-1] == 1
    np.testing.assert_allclose(branch.period, 2 * np.pi, rtol=1e-9)
    r2 = np.sum(branch.x**2, axis=2)
    np.testing.assert_allclose(branch.parameter[:, None] + r2 - r2**2, 0, atol=1e-5)
    angles = np.unwrap(np.angle(branch.x[..., 0] + 1j * branch.x[..., 1]))
    np.testing.assert_allclose(angles - angles[:, :1], 2 * np.pi * branch.phase, atol=1e-5)
    exact = np.exp(2 * np.pi * (2 * r2[:, 0] - 4 * r2[:, 0] ** 2))
    np.testing.assert_allclose(branch.multipliers.prod(axis=1), exact, atol=1e-6)
    assert np.array_equal(branch.index, exact > 1 + 1e-6) and branch.nullity.sum() == 1


def test_the_orbits_at_one_value(bautin):
    orbits = bautin.cycles_at(-0.24)
    assert [orbit.index for orbit in orbits] == [1, 0] and bautin.cycles_at(-0.3) == []
    assert [orbit.x[0] @ orbit.x[0] for orbit in orbits] == pytest.approx([0.4, 0.6], abs=1e-9)


def test_a_branch_from_one_hopf_point_to_another_is_listed_once():
    diagram = with_cycles(BAUTIN | {"c": np.array([0.01, 0, -1, -1, 0])}, (-1, 1))
    assert [branch.ends for branch in diagram.cycles] == [("hopf", "hopf")]
    assert diagram.cycles[0].parameter[[0, -1]] == pytest.approx([-0.1, 0.1], abs=1e-3)


def test_a_period_diverges_at_a_saddle_node_on_the_cycle():
    diagram = with_cycles(BAUTIN | {"c": np.array([0.0, 1, 0, -1, 0]), "lag": 1.0}, (-1, 2))
    [branch] = diagram.cycles
    assert branch.ends == ("hopf", "infinite period") and 0.999 < branch.parameter[-1] < 1
    np.testing.assert_allclose(branch.period, 2 * np.pi / np.sqrt(1 - branch.parameter), rtol=1e-5)
    assert np.ptp(branch.x[-1], axis=0) == pytest.approx([2, 2], abs=0.01)


def test_cycles_end_at_the_bounds():
    [branch] = with_cycles(BAUTIN, (-1, 1), bounds=(-0.5, 0.5)).cycles
    assert branch.ends == ("hopf", "limits") and 0.4 < np.abs(branch.x).max() <= 0.5 + 1e-3


def test_the_figure_and_the_exports_have_the_cycles(bautin, tmp_path):
    ax = hs.plot.bifurcation(bautin)
    stable = [line.get_xydata() for line in ax.lines if line.get_label() == "cycles, index 0"]
    radius = (0.5 + 1.25**0.5) ** 0.5
    np.testing.assert_allclose([xy[-1] for xy in stable], [[1, -radius], [1, radius]], atol=1e-3)
    assert "fold of cycles" in [text.get_text() for text in ax.get_legend().get_texts()]
    plt.close("all")
    bautin.export(tmp_path / "d.json")
    bautin.export(tmp_path / "d.csv")
    [data], [branch] = json.loads((tmp_path / "d.json").read_text())["cycles"], bautin.cycles
    assert [sample["x"] for sample in data["samples"]] == branch.x.tolist()
    rows = list(csv.DictReader((tmp_path / "d.csv").read_text().splitlines()))
    assert [float(row["x[1]"]) for row in rows if row["phase"]] == branch.x[..., 1].ravel().tolist()
    assert (rows[-2]["event"], rows[-2]["cycle"], rows[-2]["branch"]) == ("cycle fold", "0", "")
    assert read_starts([str(tmp_path / "d.csv")], (2,)).values.shape == (len(rows), 2)


def test_too_many_unknowns_are_refused_at_once():
    with pytest.raises(ValueError, match="up to 300 unknowns"):
        hs.follow(hs.Field(lambda x, p: p - x), np.zeros(301), over=(0, 1), cycles=True)


@pytest.mark.parametrize("seed", range(3))
def test_multipliers_of_very_unlike_sizes(seed):
    rng, count = np.random.default_rng(seed), 60
    frames = np.linalg.qr(rng.normal(size=(count, 5, 5)))[0]
    turn = 0.99 * np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
    step = np.triu(rng.normal(size=(5, 5)), 1) / 10 + np.diag([1, 4, 0, 0, 0.1])
    step[2:4, 2:4] = turn
    found = floquet.multipliers(frames @ step @ np.roll(frames, 1, axis=0).mT, frames[..., 0])
    np.testing.assert_allclose(np.abs(found), np.array([4, 0.99, 0.99, 0.1]) ** count, rtol=1e-8)


@thorough
@pytest.mark.parametrize("low", [-0.5, 0])
def test_van_der_pol_leaves_a_family_of_circles(low):
    def field(u, mu):
        return jnp.array([u[1], mu * (1 - u[0] ** 2) * u[1] - u[0]])

    diagram = cycles_of(field, [0.1, 0.0], (low, 20))
    [orbit], [stiff] = diagram.cycles_at(1), diagram.cycles_at(20)
    assert orbit.period == pytest.approx(6.6632868593, abs=1e-8) and orbit.index == 0
    assert stiff.period == pytest.approx(34.68232331, abs=1e-6) and stiff.index == 0
    assert_true_orbit(field, orbit)


@thorough
def test_lorenz_runs_down_to_its_homoclinic_orbit():
    def field(v, r):
        return lorenz(v, {"sigma": 10, "r": r})

    diagram = cycles_of(field, [8.0, 8, 25], (2, 30))
    [branch] = diagram.cycles
    assert branch.ends == ("hopf", "infinite period") and set(branch.index) == {1}
    assert branch.parameter[[0, -1]] == pytest.approx([24.7368, 13.9266], abs=2e-3)
    assert branch.parameter[-1] == pytest.approx(13.926557, abs=1e-5)
    assert_true_orbit(field, *diagram.cycles_at(16))


def coupled(kind):
    """A circle of radius √p drives a plane, which loses its stability at p = 1/2."""

    def field(v, p):
        z, w = v[0] + 1j * v[1], v[2] + 1j * v[3]
        drive = {
            "torus": (abs(z) ** 2 - 0.5 + 0.37j) * w,
            "period doubling": (0.5j - 0.5**0.5) * w + z * w.conj(),
            "cycle branch": (z * z.conj() - 0.5) * w.real - 1j * w.imag,
        }[kind] - (w * w.conj()) * w
        turning = (p + 1j - z * z.conj()) * z
        return jnp.array([turning.real, turning.imag, drive.real, drive.imag])

    return field


@thorough
@pytest.mark.parametrize("kind", ["torus", "period doubling", "cycle branch"])
def test_a_cycle_loses_its_stability(kind):
    diagram = cycles_of(coupled(kind), np.zeros(4), (-0.5, 1))
    assert_events(diagram, [("hopf", 0), (kind, 0.5)], 1e-6)
    orbits = diagram.cycles_at(0.7)
    expected = {"torus": [2], "period doubling": [1], "cycle branch": [1, 0, 0]}[kind]
    assert [orbit.index for orbit in orbits] == expected
    assert_true_orbit(coupled(kind), orbits[-1])


@thorough
def test_a_loop_between_two_branch_points_of_cycles_closes():
    def field(v, p):
        r2 = v[:2] @ v[:2]
        turning = (p - r2) * v[:2] + jnp.array([-v[1], v[0]])
        return jnp.append(turning, (0.04 - (r2 - 0.5) ** 2 - v[2] ** 2) * v[2])

    diagram = cycles_of(field, np.zeros(3), (-0.5, 1))
    assert_events(diagram, [("hopf", 0), ("cycle branch", 0.3), ("cycle branch", 0.7)], 1e-6)
    assert [branch.ends for branch in diagram.cycles] == [("hopf", "range"), ("closed", "closed")]
    heights = sorted(orbit.x[0, 2] for orbit in diagram.cycles_at(0.5))
    assert heights == pytest.approx([-0.2, 0, 0.2], abs=1e-7)


@thorough
def test_a_conserved_total_and_a_sphere_add_no_multiplier():
    def closed(v, p):
        u = PLANAR.fn(v[:2], BAUTIN | {"p": p})
        return jnp.append(u, -u.sum())

    def spin(s, p):
        return jnp.cross(jnp.array([0.0, 0, 1]), s) + (s[2] - p) * (s[2] * s - jnp.eye(3)[2])

    [branch] = cycles_of(closed, [0.0, 0, 1], (-1, 1)).cycles
    assert branch.multipliers.shape[1] == 2 and np.allclose(branch.x.sum(axis=2), 1)
    system = hs.Field(spin, space=hs.Spheres())
    diagram = hs.follow(system, [0.0, 0, 1], over=(0, 1.5), cycles=True, explore_at=[])
    [orbit] = diagram.cycles_at(0.6)
    np.testing.assert_allclose(orbit.x[:, 2], 0.6, atol=1e-6)
    np.testing.assert_allclose(orbit.multipliers, [1, np.exp(-2 * np.pi * 0.64)], atol=1e-6)


@thorough
def test_cycles_in_single_precision():
    with jax.enable_x64(False):
        diagram = with_cycles(BAUTIN | {"c": BAUTIN["c"].astype(np.float32)}, (-1, 1))
    assert_events(diagram, [("cycle fold", -1 / 4), ("hopf", 0)], 1e-4)
    assert diagram.cycles[0].ends == ("hopf", "range") and diagram.cycles[0].x.dtype == np.float32


@pytest.mark.slow
def test_a_canard_explosion_is_no_homoclinic_orbit():
    def nagumo(v, i):
        return jnp.array([v[0] - v[0] ** 3 / 3 - v[1] + i, 0.08 * (v[0] + 0.7 - 0.8 * v[1])])

    diagram = cycles_of(nagumo, [-1.2, -0.6], (0, 2))
    assert [branch.ends for branch in diagram.cycles] == [("hopf", "hopf")]
    first, last = (event.parameter for event in diagram.events if event.kind == "cycle fold")
    assert first + last == pytest.approx(1.75, abs=1e-8)  # by the symmetry of the cubic


@pytest.mark.slow
def test_a_brusselator_with_diffusion():
    diagram = cycles_of(brusselator, np.repeat([[2.0], [2.7]], 50, axis=1), (0.3, 0.8))
    assert_events(diagram, [("hopf", (0.012 / 0.45) ** 0.5 * 102 * np.sin(np.pi / 102))])
    assert [branch.ends for branch in diagram.cycles] == [("hopf", "range")]
    assert_true_orbit(brusselator, *diagram.cycles_at(0.6))


@thorough
def test_rossler_has_its_cycles_from_a_fold_hopf_point():
    def field(v, c):
        return jnp.array([-v[1] - v[2], v[0] + 0.2 * v[1], 0.2 + v[2] * (v[0] - c)])

    diagram = cycles_of(field, np.zeros(3), (0, 3))
    assert sorted(event.kind for event in diagram.events) == ["fold", "hopf", "period doubling"]
    assert_true_orbit(field, *diagram.cycles_at(2.5))


@pytest.mark.slow
def test_a_multiplier_that_swings_past_both_signs_within_a_step():
    """Hodgkin and Huxley's axon has three folds of cycles."""

    def axon(state, current):
        v, gates = state[0], state[1:]
        m, h, n = gates
        ramps = (v + jnp.array([40, 55])) / 10
        ramps = ramps / -jnp.expm1(-ramps)
        rises = jnp.array([ramps[0], 0.07 * jnp.exp(-(v + 65) / 20), 0.1 * ramps[1]])
        decays = jnp.exp(-(v + 65) / jnp.array([18, 80]))
        falls = jnp.array([4 * decays[0], jax.nn.sigmoid((v + 35) / 10), decays[1] / 8])
        ionic = 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.4)
        return jnp.append(current - ionic, rises * (1 - gates) - falls * gates)

    diagram = cycles_of(axon, [-65.0, 0.05, 0.6, 0.32], (0, 20))
    folds = [event.parameter for event in diagram.events if event.kind == "cycle fold"]
    assert folds == pytest.approx([6.26, 7.85, 7.92], abs=0.01)
    assert sum(event.kind == "period doubling" for event in diagram.events) == 2
