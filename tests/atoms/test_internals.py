"""Internal coordinates, the steps that follow them, and the shortest path between two molecules."""

import numpy as np
import pytest
from ase.build import molecule
from ase.calculators.emt import EMT
from ase.data import s22

import jaxhisd as hs
from jaxhisd.paths import band, geodesic
from jaxhisd.paths.ends import bind_states
from jaxhisd.problem.atoms.internals import Internals
from jaxhisd.problem.atoms.molecule import fragments_of
from jaxhisd.problem.chart import Charted
from tests.atoms.structures import adatom


def shaken(name):
    atoms = molecule(name)
    atoms.rattle(0.05, seed=1)
    return atoms


def problem_of(atoms):
    atoms.calc = EMT()
    problem, [x] = bind_states(hs.Atomistic(atoms), None, x=atoms)
    return problem, x


def bond_lengths(atoms, x):
    first, second = np.nonzero(np.triu(atoms.get_all_distances() < 1.6, 1))
    places = x.reshape(-1, 3)
    return np.linalg.norm(places[first] - places[second], axis=1)


def volume(atoms, a, b, c, centre):
    arms = atoms.positions[[a, b, c]] - atoms.positions[centre]
    return np.linalg.det(arms / np.linalg.norm(arms, axis=1, keepdims=True))


COORDINATES = [
    lambda atoms, a, b: atoms.get_distance(a, b),
    lambda atoms, a, b, centre: np.radians(atoms.get_angle(a, centre, b)),
    lambda atoms, *chain: np.radians(atoms.get_dihedral(*chain)),
    volume,
]


@pytest.mark.parametrize("number", range(4))
def test_the_slopes_are_those_of_ase_distances_and_angles(number):
    atoms, step = shaken("CH3CHO"), 1e-6 * np.random.default_rng(0).normal(size=(7, 3))
    kind, measure = Internals(atoms).at(atoms.positions)[number], COORDINATES[number]
    ahead, behind = atoms.copy(), atoms.copy()
    ahead.positions, behind.positions = atoms.positions + step, atoms.positions - step
    count = len(kind.weight) // (4 if number == 1 else 1)  # the other bends are the linear ones
    chosen = np.flatnonzero(kind.weight[:count] > 0)
    changes = [measure(ahead, *one) - measure(behind, *one) for one in kind.members.T[chosen]]
    predicted = np.sum(kind.slopes * 2 * step[kind.members], axis=(0, 2))[chosen]
    assert len(chosen) > 3
    np.testing.assert_allclose(predicted, changes, rtol=1e-4, atol=1e-11)


def test_the_metric_is_continuous_through_a_straight_angle():
    def metric(offset):
        atoms = molecule("CO2")
        atoms.positions[0, 0] += offset
        problem, x = problem_of(atoms)
        rows = Charted.at(problem, x).molecule.wilson(0 * x)
        return (rows.T @ rows).toarray()

    for offset in 1e-9, -1e-4:
        np.testing.assert_allclose(metric(offset), metric(0), atol=2e-3)
    bend = np.array([-2, 0, 0, 1, 0, 0, 1, 0, 0]) / 6**0.5
    assert bend @ metric(0) @ bend > 0.5


def test_fragments_change_only_when_a_bond_clearly_has():
    atoms = molecule("H2")

    def count(length, last):
        atoms.set_distance(0, 1, length)
        return len(set(fragments_of(atoms, last)))

    bonded, apart = np.array([0, 0]), np.array([0, 1])
    assert [count(length, bonded) for length in (0.7, 0.9, 1.1)] == [1, 1, 2]
    assert [count(length, apart) for length in (0.7, 0.9, 1.1)] == [1, 2, 2]
    assert fragments_of(s22.create_s22_system("Water_dimer")).tolist() == [0, 0, 0, 1, 1, 1]


def test_a_long_twist_stretches_no_bond():
    atoms = molecule("C2H6")
    problem, x = problem_of(atoms)
    turns = np.cross([0, 0, 1], atoms.positions) * np.sign(atoms.positions[:, 2:])
    step, charted = 0.5 * turns.ravel(), Charted.at(problem, x)
    end = charted.centred(x + charted.chart.components(step)).chart.x
    lengths = bond_lengths(atoms, x)
    assert np.abs(bond_lengths(atoms, x + step) - lengths).max() > 0.1
    assert np.abs(bond_lengths(atoms, end) - lengths).max() < 0.02
    assert np.linalg.norm(end - x) > 0.9 * np.linalg.norm(step)


def test_a_cluster_is_a_molecule_and_a_slab_is_not():
    boxed = molecule("CH4", vacuum=5.0, pbc=True)
    assert problem_of(boxed)[0].system.is_molecule and not hs.Atomistic(adatom()).is_molecule


def test_two_atoms_that_change_places_go_round_each_other():
    atoms = molecule("H2O")
    problem, x = problem_of(atoms)
    swapped, bend = atoms.positions[[0, 2, 1]].ravel(), np.random.default_rng(0).normal(size=9)
    line = band.straight(x, swapped, 0.02 * bend, geodesic.NODES)
    path = geodesic.shortened(problem, line)

    def closest(rows):
        return np.linalg.norm(rows[:, 3:6] - rows[:, 6:], axis=1).min()

    assert closest(line) < 0.2 and closest(path) > 1.3
    assert np.abs([bond_lengths(atoms, row)[:2] - 0.97 for row in path]).max() < 0.05
    np.testing.assert_allclose(path[[0, -1]], [x, swapped], atol=1e-12)
