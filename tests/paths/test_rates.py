import jax.numpy as jnp
import numpy as np
import pytest
from ase.vibrations import Vibrations
from scipy.integrate import cumulative_trapezoid

import jaxhisd as hs
from tests.atoms.structures import adatom, relaxed


def channel(p, args):
    """A double well along x, of stiffness 3 at the saddle and 3 + args at the wells."""
    return (p[0] ** 2 - 1) ** 2 + (3 + args * p[0] ** 2) * p[1] ** 2 / 2


def test_rates_have_their_closed_forms():
    points, kT, masses = ([1.0, 0.0], [0.0, 0.0]), np.array([0.1, 0.2]), np.array([2.0, 5.0])
    fast = hs.vineyard(channel, *points, kT, masses=masses, args=9.0)
    slow = hs.eyring_kramers(channel, *points, kT, friction=masses, args=9.0)
    prefactor = np.sqrt(8 / 2) * np.sqrt(12 / 3) / (2 * np.pi)
    np.testing.assert_allclose(fast.rate, prefactor * np.exp(-1 / kT), rtol=1e-10)
    np.testing.assert_allclose(slow.prefactor, prefactor * np.sqrt(4 / 2), rtol=1e-10)
    found = hs.frequencies(channel, points[1], masses=masses, args=9.0)
    np.testing.assert_allclose(2 * np.pi * found, [-(2**0.5), 0.6**0.5], rtol=1e-10)


def test_the_overdamped_rate_approaches_the_exact_first_passage_time():
    x, errors = np.linspace(-2, 1, 300_001), []
    for kT in 0.04, 0.02:
        weight = np.exp(-((x**2 - 1) ** 2) / kT)
        inner = cumulative_trapezoid(weight, x, initial=0)
        time = np.trapezoid((inner / weight)[x >= -1], x[x >= -1]) / kT
        rate = hs.eyring_kramers(channel, [-1, 0], [0, 0], kT, friction=[1, 1], args=0.0).rate
        errors.append(rate * time - 1)
    assert 0 < errors[1] < 0.01 and errors[0] / errors[1] == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize(
    ("minimum", "saddle", "options", "words"),
    [
        ([0, 0], [1, 0], {}, "minimum has index 1"),
        ([1.2, 0], [0, 0], {}, "minimum is not a stationary point"),
        ([1, 0], [0, 0], {"args": -3.0}, "zero mode"),
        ([1, 0], [0, 0], {"kT": 0}, "kT must be"),
        ([1, 0], [0, 0], {"masses": [1, -1]}, "masses must be"),
        ([1, 0], [0, 0], {"masses": [1, 1, 1]}, "masses does not fit"),
    ],
)
def test_a_rate_that_does_not_exist_is_refused(minimum, saddle, options, words):
    with pytest.raises(ValueError, match=words):
        hs.vineyard(
            channel, minimum, saddle, **{"kT": 0.1, "masses": [1, 1], "args": 0.0} | options
        )


def test_a_field_has_no_harmonic_rate():
    with pytest.raises(TypeError, match="needs an energy"):
        hs.frequencies(hs.models.three_gene(), [1, 1, 1])


@pytest.mark.slow
def test_a_turning_pair_has_more_room_at_a_longer_bond():
    def bond(x):
        return ((jnp.linalg.norm(x[0] - x[1]) - 2) ** 2 - 1) ** 2

    pair, at = (
        hs.Energy(bond, symmetry=hs.Particles()),
        lambda r: [[0, 0, 0], [0.6 * r, 0.8 * r, 0]],
    )
    rate = hs.vineyard(pair, at(1), at(2), 0.1, masses=[3.0, 6.0])
    assert rate.prefactor == pytest.approx(np.sqrt(8 / 2) / (2 * np.pi) * 2**2)


@pytest.mark.slow
def test_a_ring_of_saddles_round_a_single_minimum():
    """The flux through the ring, over the weight of the well."""

    def crater(z):
        square = jnp.sum(z.real**2 + z.imag**2)
        return square - square**2 / 8

    rate = hs.vineyard(hs.Energy(crater, symmetry=hs.Phase()), [0j], [2j], 0.1, masses=3.0)
    flux, weight = np.sqrt(0.1 / (2 * np.pi * 3)) * 2 * np.pi * 2, np.pi * 0.1
    assert rate.prefactor == pytest.approx(flux / weight)


@pytest.mark.slow
def test_frequencies_and_the_prefactor_of_atoms_are_those_of_ase(tmp_path):
    hollow, bridge = relaxed(adatom([0, 0, 0])), relaxed(adatom([1.4319, 0, 0.2]))
    system, products = hs.Atomistic(hollow), []
    for number, atoms in enumerate([hollow, bridge]):
        modes = Vibrations(atoms, range(4, 9), name=tmp_path / str(number), delta=0.005)
        modes.run()
        waves = modes.get_frequencies()
        expected = np.sort(waves.real - waves.imag)
        np.testing.assert_allclose(hs.frequencies(system, atoms), expected, atol=0.1)
        products.append(np.prod(expected[number:]))
    heavier = hollow.copy()
    heavier.set_masses(4 * hollow.get_masses())
    assert hs.frequencies(system, heavier).prod() * 2**15 == pytest.approx(products[0], rel=0.01)
    prefactor = hs.vineyard(system, hollow, bridge, 0.025).prefactor
    assert prefactor == pytest.approx(2.99792458e10 * products[0] / products[1], rel=0.01)
