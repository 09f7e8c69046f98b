"""Routes in every kind of system."""

import itertools

import ase.io
import jax.numpy as jnp
import numpy as np
import pytest
from ase.calculators.emt import EMT
from scipy.integrate import solve_ivp
from scipy.spatial.distance import cdist

import jaxhisd as hs
from tests.atoms.structures import Watched, adatom, rearrangements, true_forces
from tests.paths.checks import assert_unbroken
from tests.truth import lj_energy, reference

pytestmark = pytest.mark.slow


def test_lj7_has_the_barriers_of_its_whole_landscape():
    system, rng = hs.models.lennard_jones(), np.random.default_rng(0)
    land = hs.explore(system, rng.uniform(-1, 1, (7, 3)), max_index=1, max_points=16)
    rows = reference("lj7")
    assert land.counts() == {k: np.sum(rows["index"] == k) for k in (0, 1)}
    for a, b in itertools.combinations([point for point in land.points if point.index == 0], 2):
        turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        route = hs.connect(system, a, rng.permutation(b.x) @ turn + 3)
        assert_unbroken(route, lj_energy)
        assert route.barrier == pytest.approx(land.route(a, b).barrier, abs=1e-8)
        np.testing.assert_allclose(route.x[0], a.x, atol=1e-6)
    a = min(land.points, key=lambda point: point.energy)
    assert len(hs.connect(system, a, a.x[::-1] @ turn).points) == 1
    exchanged = hs.connect(system, a, a.x[[1, 0, *range(2, 7)]], labelled=True)
    assert_unbroken(exchanged, lj_energy)
    end = exchanged.x[-1][[1, 0, *range(2, 7)]]
    np.testing.assert_allclose(cdist(end, end), cdist(a.x, a.x), atol=1e-6)


def test_allen_cahn_goes_round_the_point_of_index_five():
    system, rows = hs.models.allen_cahn(0.02), reference("allen-cahn")
    route = hs.connect(system, np.ones((64, 64)), -np.ones((64, 64)))
    assert_unbroken(route, system.fn)
    assert route.barrier == pytest.approx(rows["energy"][2], abs=1e-8)


def test_a_toggle_switch_turns_over_at_its_symmetric_state():
    switch = hs.Field(lambda x: 10 / (1 + x[::-1] ** 2) - x, symmetry=hs.Symmetry(np.flip))
    route = hs.connect(switch, [5.0, 1.0], [1.0, 5.0])
    assert_unbroken(route)
    high = 5 + 24**0.5
    expected = [[high, 1 / high], [2, 2], [1 / high, high]]
    np.testing.assert_allclose([point.x for point in route.points], expected, atol=1e-8)
    assert np.isnan(route.barrier)


def test_a_weakly_damped_spiral_is_followed_to_its_end():
    def duffing(x, damping):
        return jnp.array([x[1], x[0] - x[0] ** 3 - damping * x[1]])

    for damping in 0.005, 0.05:
        route = hs.connect(hs.Field(duffing), [-1.0, 0], [1.0, 0], args=damping)
        assert_unbroken(route)
        np.testing.assert_allclose(route.points[1].x, 0, atol=1e-9)
    times = np.linspace(0, 600, 60_000)
    branch = solve_ivp(
        lambda _, x: np.array([x[1], x[0] - x[0] ** 3 - damping * x[1]]),
        (0, 600),
        [1e-6, 1e-6],
        t_eval=times,
        rtol=1e-9,
        atol=1e-12,
    )
    length = np.linalg.norm(np.diff(branch.y), axis=0).sum()
    assert route.arclength[-1] == pytest.approx(2 * length, rel=0.05)


def test_a_motion_of_ones_own_leaves_nothing_to_cross():
    def rings(x):
        return ((x @ x - 1) * (x @ x - 4)) ** 2 / 5

    turns = hs.Symmetry(zero_modes=lambda x: [jnp.array([-x[1], x[0]])])
    system = hs.Energy(rings, symmetry=turns)
    for angle in 0.3, 2.9, 3.1, np.pi:
        route = hs.connect(system, [1.0, 0], [np.cos(angle), np.sin(angle)])
        assert route.success and route.barrier == 0
    route = hs.connect(system, [1.0, 0], [-2.0, 0])
    assert_unbroken(route, rings)
    assert route.barrier == pytest.approx(2.25**2 / 5)


def test_a_torus_is_crossed_the_short_way_in_mixed_units():
    def energy(x):
        return -jnp.cos(2 * x[0]) + 0.2 * jnp.sin(x[0]) + (1e4 * x[1] - jnp.cos(x[0])) ** 2

    system = hs.Energy(energy, space=hs.Torus([2 * np.pi, np.inf]))
    route = hs.connect(system, [0.1, 1e-4], [3.0 + 4 * np.pi, -1e-4])
    assert_unbroken(route, energy)
    assert route.points[1].energy == pytest.approx(0.8)
    assert route.points[1].x[0] == pytest.approx(1.5 * np.pi) and route.x[-1, 0] < -3


def test_a_black_box_keeps_to_its_budget():
    def energy(x):
        return (x[0] ** 2 - 1) ** 2 + 2 * (x[1] - x[0] ** 2) ** 2

    def gradient(x):
        return np.array(
            [4 * x[0] * (x[0] ** 2 - 1 - 2 * (x[1] - x[0] ** 2)), 4 * (x[1] - x[0] ** 2)]
        )

    box = hs.BlackBox(gradient, energy=energy)
    route = hs.connect(box, [-1.1, 1], [0.9, 1])
    assert_unbroken(route, energy)
    assert route.barrier == pytest.approx(1)
    before = box.calls
    assert before < 400
    route = hs.connect(box, [-1.1, 1], [0.9, 1], max_calls=before * 2 // 3)
    assert not route.success and "max_calls" in route.message and route.points
    assert box.calls - before <= before * 2 // 3


@pytest.mark.parametrize(("number", "calls_of_neb"), [(0, 220), (1, 415), (2, 300)])
def test_metals_take_fewer_calls_than_a_band(number, calls_of_neb, tmp_path):
    _, first, last, barrier = list(rearrangements())[number]
    first.calc = Watched()
    system = hs.Atomistic(first)
    last.wrap()
    route = hs.connect(system, first, last)
    assert len(first.calc.visited) < calls_of_neb
    assert_unbroken(route)
    assert route.barrier == pytest.approx(barrier, abs=2e-4)
    route.export(tmp_path / "path.xyz")
    frames = ase.io.read(tmp_path / "path.xyz", ":")
    assert [frame.get_potential_energy() for frame in frames] == route.energy.tolist()
    for frame in frames[::7]:
        energy, frame.calc = frame.get_potential_energy(), EMT()
        assert frame.get_potential_energy() == pytest.approx(energy, abs=1e-5)
    assert all(np.abs(true_forces(frames[row])).max() < 1e-3 for row in route.rows)
    gaps = ase.geometry.find_mic(frames[-1].positions - last.positions, last.cell, last.pbc)[0]
    assert np.abs(gaps - gaps.mean(axis=0)).max() < 0.02


def test_the_irc_is_the_mass_weighted_flow():
    slab = adatom([1.43, 0, 0.25])
    system, free = hs.Atomistic(slab), np.arange(9) >= 4
    path, masses = hs.irc(system, slab), slab.get_masses()[free].repeat(3)
    assert_unbroken(path)

    def velocity(_, x):
        return true_forces(system.to_atoms(x.reshape(-1, 3)))[free].ravel() / masses

    def distance(weights):
        states = path.x.reshape(len(path.x), -1)[path.rows[1] + 1 :]
        times = np.r_[0, np.geomspace(1, 6000, 3000)]
        flow = solve_ivp(
            lambda t, x: weights * velocity(t, x), (0, 6000), states[0], "LSODA", times, rtol=1e-5
        )
        return cdist(states, flow.y.T).min(axis=1).max()

    assert distance(1) < 0.02 < distance(masses / masses.mean()) / 2
    steps = np.diff(path.x.reshape(len(path.x), -1), axis=0)
    assert path.arclength[-1] == pytest.approx(np.sqrt(steps**2 @ masses).sum())


def test_no_route_leads_to_other_conserved_totals():
    exchange = hs.Field(lambda u: (u[1] - 2 * u[0]) * jnp.array([1, -1]))
    with pytest.raises(ValueError, match="b has other conserved totals"):
        hs.connect(exchange, [1.0, 2.0], [2.0, 4.0])
    rounded = hs.connect(exchange, [1.0, 2.0], [2.0, 1.001])
    np.testing.assert_allclose(rounded.points[-1].x, [1, 2])
