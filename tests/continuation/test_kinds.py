"""Diagrams of fields, meshes, spaces, symmetries and black boxes."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.cli import main
from tests.continuation.systems import assert_events, assert_true_samples, carrier, nematic
from tests.truth import reference

pytestmark = pytest.mark.slow


def force_of(energy):
    return lambda x, p: -jax.grad(energy)(x, p)


def stretch(u, h):
    return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / (2 * h)


def test_lorenz():
    def lorenz(v, r):
        x, y, z = v
        return jnp.array([10 * (y - x), x * (r - z) - y, x * y - 8 / 3 * z])

    diagram = hs.follow(hs.Field(lorenz), [1.0, 1, 1], over=(0, 30))
    assert_events(diagram, [("branch", 1), ("hopf", 470 / 19), ("hopf", 470 / 19)], 1e-11)
    assert diagram.events[1].frequency == pytest.approx((8 / 3 * (10 + 470 / 19)) ** 0.5)
    assert len(diagram.branches) == 2
    assert_true_samples(diagram, lorenz)


def test_the_brusselator_in_mixed_units():
    units = np.array([1e-6, 1e3])

    def brusselator(v, args):
        (x, y), (a, b) = v / units, args
        return units * jnp.array([a - (b + 1) * x + x * x * y, b * x - x * x * y])

    field = hs.Field(brusselator)
    diagram = hs.follow(field, units, over=(1, 5), parameter=1, args=(1.5, 0.0))
    assert_events(diagram, [("hopf", 1 + 1.5**2)])
    np.testing.assert_allclose(diagram.events[0].x / units, [1.5, 3.25 / 1.5])


def test_bratu_has_its_fold_at_second_order():
    def energy(u, load):
        h = 1 / (len(u) + 1)
        return stretch(u, h) - load * h * jnp.sum(jnp.exp(u))

    errors = []
    for cells in 16, 32:
        diagram = hs.follow(energy, np.zeros(cells - 1), over=(0, 4))
        [fold], [branch] = diagram.events, diagram.branches
        assert fold.kind == "fold" and sorted(branch.ends) == ["infinity", "range"]
        errors.append(fold.parameter - 3.513830719)
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.01)


def test_chafee_infante_branches_at_each_eigenvalue():
    h = np.pi / 25

    def energy(u, gain):
        return stretch(u, h) + gain * h * jnp.sum(u**4 / 4 - u**2 / 2)

    system = hs.Energy(energy, symmetry=hs.Symmetry(np.negative))
    diagram = hs.follow(system, np.zeros(24), over=(0.2, 20))
    assert_events(diagram, [("branch", (2 * np.sin(k * h / 2) / h) ** 2) for k in range(1, 5)])
    assert_true_samples(diagram, force_of(energy))
    assert len(diagram.branches) == 5
    fresh = hs.explore(system, np.zeros(24), args=12.3).points
    expected = sorted(point.energy for point in fresh)
    assert sorted(point.energy for point in diagram.at(12.3)) == pytest.approx(expected, abs=1e-9)


def test_two_eigenvalues_cross_at_once_on_a_square():
    def energy(x, p):
        return jnp.sum(x**4 / 4 - p * x**2 / 2) + (x[0] * x[1]) ** 2

    square = hs.Symmetry([np.flip, lambda x: x * np.array([-1, 1])])
    diagram = hs.follow(
        hs.Energy(energy, symmetry=square), [0.1, 0.2], over=(-1, 1), explore_at=[-1]
    )
    assert_events(diagram, [("branch", 0)])
    assert diagram.events[0].multiplicity == 2 and len(diagram.branches) == 3
    found = [(point.index, point.copies, point.energy) for point in diagram.at(1)]
    np.testing.assert_allclose(found, [(0, 4, -1 / 4), (1, 4, -1 / 6), (2, 1, 0)], atol=1e-12)


def test_a_ring_of_states_is_one_branch():
    def energy(z, p):
        return jnp.sum(((z * z.conj()).real - p) ** 2)

    system = hs.Energy(energy, symmetry=hs.Phase())
    diagram = hs.follow(system, np.array([0.3 + 0.1j]), over=(-1, 1))
    assert_events(diagram, [("branch", 0)])
    assert [abs(point.x[0]) for point in diagram.at(0.49)] == pytest.approx([0.7, 0], abs=1e-9)
    assert len(diagram.branches) == 2


def test_a_spin_in_a_field_on_its_sphere():
    def energy(s, field):
        return -(s[2] ** 2) / 2 + s[1] ** 2 / 2 - field * s[0]

    diagram = hs.follow(hs.Energy(energy, space=hs.Spheres()), [0.6, 0.0, 0.8], over=(0, 2.5))
    assert_events(diagram, [("branch", 1), ("branch", 1)])
    assert sorted(p.x[0] for p in diagram.at(0.4)) == pytest.approx([-1, -0.4, -0.4, 0.4, 0.4, 1])


def test_a_driven_pendulum_closes_on_its_circle():
    field = hs.Field(lambda x, torque: torque - jnp.sin(x), space=hs.Torus(2 * np.pi))
    diagram = hs.follow(field, [0.1], over=(-2, 2))
    assert_events(diagram, [("fold", -1), ("fold", 1)])
    assert [branch.ends for branch in diagram.branches] == [("closed", "closed")]


def test_a_branch_ends_at_the_edge_of_the_domain():
    diagram = hs.follow(hs.Field(lambda x, p: p - jnp.sqrt(x)), [0.5], over=(-1, 1))
    [branch] = diagram.branches
    assert branch.ends == ("edge", "range") and 0 <= branch.parameter[0] < 0.01


def magnet(m, heat):
    up, down = (1 + m) / 2, (1 - m) / 2
    return jnp.sum(-m * m / 2 + heat * (up * jnp.log(up) + down * jnp.log(down)))


@pytest.mark.parametrize("low", [0, 0.05, 0.1, 0.5])
def test_a_mean_field_magnet_has_two_branches_over_any_range(low):
    """Its logarithms cancel at the pitchfork, and its steps can add up to the whole range."""
    diagram = hs.follow(magnet, [0.3], over=(low, 2))
    assert_events(diagram, [("branch", 1)])
    assert len(diagram.branches) == 2 and not diagram.message
    assert max(branch.parameter[-1] for branch in diagram.branches) == 2
    assert [len(diagram.at(heat)) for heat in (0.6, 2)] == [3, 1]


def test_a_black_box():
    box = hs.BlackBox(lambda x, p: x**3 - x - p)
    diagram = hs.follow(box, [0.3], over=(-1, 1), explore_at=[])
    assert_events(diagram, [("fold", -2 / 27**0.5), ("fold", 2 / 27**0.5)], 1e-7)
    budget, before = box.calls - 200, box.calls
    cut = hs.follow(box, [0.3], over=(-1, 1), explore_at=[], max_calls=budget)
    assert cut.stopped == "max_calls" and box.calls - before <= budget
    assert "unfinished" in cut.branches[0].ends


def test_an_energy_with_an_fft_is_followed_by_products_alone():
    """The flat state of a ring loses two modes at once where the gain is a squared wave number."""
    squares = np.fft.fftfreq(512, 1 / 512) ** 2

    def energy(u, gain):
        bending = jnp.fft.ifft(squares * jnp.fft.fft(u)).real
        return jnp.mean(u * bending / 2 + gain * (u**4 / 4 - u**2 / 2))

    symmetry = hs.Translations(), hs.Symmetry(np.negative)
    system = hs.Energy(energy, symmetry=symmetry, preconditioner=hs.Fourier())
    diagram = hs.follow(system, np.zeros(512), over=(0.5, 2), explore_at=[0.5])
    assert_events(diagram, [("branch", 1)], 1e-7)
    assert [point.index for point in diagram.at(1.5)] == [0, 1, 3]


def test_the_command_varies_a_models_parameter(capsys):
    flags = "--param n=20 --vary eps --over 0.1,0.25 --json"
    assert main(["follow", "carrier", *flags.split()]) == 0
    [event] = json.loads(capsys.readouterr().out)["events"]
    assert event["kind"] == "branch" and event["parameter"] == pytest.approx(0.2198, rel=0.01)


def test_carrier():
    diagram = hs.follow(carrier(400), np.zeros(400), over=(0.25, 0.0025))
    rows = reference("carrier")
    assert sum(point.copies for point in diagram.at(0.01)) == 16
    found = sorted((p.index, p.energy) for p in diagram.at(0.0025) for _ in range(p.copies))
    np.testing.assert_allclose(found, sorted(rows[["index", "energy"]].tolist()), atol=1e-8)


def test_the_nematic():
    diagram = hs.follow(nematic(), np.zeros((32, 32, 2)), over=(2, 30))
    rows = reference("landau-de-gennes")
    rows = rows[(rows["lambda2"] == 30) & (rows["n"] == 32)]
    found = [(point.index, point.energy, point.copies) for point in diagram.at(30)]
    np.testing.assert_allclose(
        found, sorted(rows[["index", "energy", "copies"]].tolist()), atol=1e-6
    )
