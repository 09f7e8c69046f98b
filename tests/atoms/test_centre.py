"""A fixed centre of mass, against central differences and against the same atoms without it."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixBondLengths, FixCartesian, FixCom, FixSubsetCom
from scipy.linalg import eigh, null_space

import jaxhisd as hs
from tests.atoms.structures import adatom, relaxed, true_forces

WAVENUMBER = units.s / (2 * np.pi * units._c * 100)


def cluster(*constraints):
    places = [[0, 0, 0], [2.5, 0, 0], [1.2, 2.1, 0], [1.2, 0.7, 2.0]]
    return Atoms("AuCu2Ag", places, constraint=list(constraints), calculator=EMT())


def slab(*constraints):
    atoms = adatom((0, 0, 0))
    atoms.constraints, atoms.calc = list(constraints), EMT()
    return atoms


def true_frequencies(atoms, centre, frozen):
    """Of all motions that keep the centre of these atoms and the `frozen` flat coordinates."""
    masses, steps = atoms.get_masses(), 1e-4 * np.eye(atoms.positions.size)

    def gradient(step):
        moved = Atoms(atoms.symbols, atoms.positions + step.reshape(-1, 3), cell=atoms.cell)
        moved.pbc = atoms.pbc
        return -true_forces(moved).ravel()

    weights = masses * np.isin(range(len(atoms)), centre)
    basis = null_space(np.vstack([np.kron(weights, np.eye(3)), 1e4 * steps[frozen]]))
    assert np.abs(gradient(0 * steps[0]) @ basis).max() < 1e-4
    hessian = np.array([gradient(step) - gradient(-step) for step in steps]) / 2e-4
    values = eigh(basis.T @ hessian @ basis, basis.T * masses.repeat(3) @ basis)[0]
    return np.sign(values) * np.abs(values) ** 0.5 * WAVENUMBER


@pytest.mark.parametrize(
    ("atoms", "centre", "frozen", "rigid"),
    [
        (cluster(FixCom()), range(4), [], 3),
        (cluster(FixSubsetCom([0, 1])), [0, 1], [], 3),
        (cluster(FixCom(), FixAtoms([0])), range(4), [0, 1, 2], 1),
        (slab(FixCom(), FixCom()), range(9), [], 0),
        (slab(FixAtoms(range(4)), FixCom()), range(9), list(range(12)), 0),
        (slab(FixCom(), FixCartesian(range(9), (0, 0, 1))), range(9), list(range(2, 27, 3)), 0),
    ],
)
def test_a_minimum_has_the_frequencies_of_the_motions_that_remain(atoms, centre, frozen, rigid):
    system = hs.Atomistic(atoms)
    found = hs.find_saddle(system, system.x0, 0, tol=1e-5)
    end, held = system.to_atoms(found.x), list(centre)
    np.testing.assert_allclose(*(a.get_center_of_mass(indices=held) for a in (end, atoms)), 0, 1e-9)
    expected = true_frequencies(end, centre, frozen)
    assert found.success and found.nullity == 0
    assert len(hs.classify(system, found.x).eigenvalues) == len(expected) - rigid
    assert np.abs(expected[:rigid]).max(initial=0) < 1
    np.testing.assert_allclose(hs.frequencies(system, found), expected[rigid:], rtol=5e-3)


def test_a_centre_and_a_bond_are_held_together():
    atoms = cluster(FixCom(), FixBondLengths([[0, 1]]))
    centre, search = atoms.get_center_of_mass(), hs.SaddleOptimizer(atoms, 0, logfile=None)
    assert search.run(fmax=1e-4) and len(search.result.eigenvalues) == 5
    assert atoms.get_distance(0, 1) == pytest.approx(2.5)
    np.testing.assert_allclose(atoms.get_center_of_mass(), centre, atol=1e-9)


def inverted():
    a = relaxed(cluster())
    b = a.copy()
    b.positions = a.positions * [1, 1, -1] + 3
    return a, b


def hopped():
    a, b = slab(), slab()
    b.positions[-1, 0] += 2.8638
    return relaxed(a), relaxed(b)


@pytest.mark.parametrize("ends", [inverted, hopped])
def test_a_route_and_its_rate_are_those_of_the_free_atoms(ends):
    a, b = ends()
    free, a.constraints = hs.Atomistic(a), [FixCom()]
    system = hs.Atomistic(a)
    route = hs.connect(system, a, b)
    assert route.success
    centres = [system.to_atoms(x).get_center_of_mass() for x in route.x]
    np.testing.assert_allclose(centres, [a.get_center_of_mass()] * len(centres), atol=1e-8)
    held = hs.vineyard(system, *route.points[:2], 0.05)
    loose = hs.vineyard(free, *(point.x for point in route.points[:2]), 0.05)
    assert held.rate == pytest.approx(loose.rate, rel=0.01)
