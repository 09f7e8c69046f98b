"""Molecules under GFN2-xTB: few calls, and never a wrong index."""

import warnings

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.constraints import FixCom
from ase.data import s22
from threadpoolctl import threadpool_limits

import jaxhisd as hs

TBLite = pytest.importorskip("tblite.ase").TBLite


def with_xtb(atoms):
    atoms.pbc, atoms.calc = False, TBLite(verbosity=0, accuracy=0.1)
    return atoms


def true_eigenvalues(atoms):
    """By central differences, without the six rigid motions."""
    moved = with_xtb(atoms.copy())

    def force(step):
        moved.positions = atoms.positions + step.reshape(-1, 3)
        return moved.get_forces().ravel()

    rigid = [np.tile(axis, len(atoms)) for axis in np.eye(3)]
    rigid += [np.cross(axis, atoms.positions).ravel() for axis in np.eye(3)]
    inner = np.linalg.svd(rigid)[2][6:]
    hessian = np.array([force(-0.004 * v) - force(0.004 * v) for v in inner]) @ inner.T / 0.008
    return np.linalg.eigvalsh((hessian + hessian.T) / 2)


def methyls(atoms):
    """For each, the carbon that holds it, its own carbon, and its four atoms."""
    bonded = (atoms.get_all_distances() < 1.7) & ~np.eye(len(atoms), dtype=bool)
    for carbon in np.flatnonzero(atoms.numbers == 6):
        hydrogens = np.flatnonzero(bonded[carbon] & (atoms.numbers == 1))
        if len(hydrogens) == 3:
            yield np.flatnonzero(bonded[carbon] & (atoms.numbers > 1))[0], carbon, hydrogens


def butane(*angles):
    """With its methyls turned by these angles, in degrees. At 60 one is eclipsed."""
    atoms = molecule("trans-butane")
    for (holder, carbon, hydrogens), angle in zip(list(methyls(atoms)), angles, strict=True):
        group, pivot = atoms[hydrogens], atoms.positions[carbon]
        group.rotate(angle, pivot - atoms.positions[holder], center=pivot)
        atoms.positions[hydrogens] = group.positions
    return with_xtb(atoms)


def test_a_saddle_is_found_and_checked_in_fewer_calls_than_it_has_modes():
    system = hs.Atomistic(butane(45, 0))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = hs.find_saddle(system, system.x0, 1, tol=2e-3)
    truth = true_eigenvalues(system.to_atoms(found.x))
    assert found.success and system.calls < len(truth) == 36
    assert np.sum(truth < 0) == 1
    np.testing.assert_allclose(found.eigenvalues, truth[:2], rtol=0.15)


@pytest.fixture(scope="module")
def eclipsed():
    """Both methyls are, so a search of index 1 feels no force along the second rotation."""
    system = hs.Atomistic(butane(60, 60))
    found = hs.find_saddle(system, system.x0, 2)
    atoms = with_xtb(system.to_atoms(found.x))
    assert found.success and np.sum(true_eigenvalues(atoms) < 0) == 2
    return atoms


@pytest.mark.parametrize("index", [0, 1])
def test_an_eclipsed_methyl_is_not_overlooked(eclipsed, index):
    system = hs.Atomistic(eclipsed)
    unmoved = hs.find_saddle(system, system.x0, index, tol=1e-2, max_steps=1)
    assert not unmoved.success and unmoved.index == 2
    atoms = with_xtb(eclipsed.copy())
    assert hs.SaddleOptimizer(atoms, order=index, logfile=None).run(fmax=0.01)
    assert np.sum(true_eigenvalues(atoms) < 0) == index


def test_a_weakly_bound_complex_is_relaxed():
    atoms = with_xtb(s22.create_s22_system("Benzene-water_complex"))
    assert hs.SaddleOptimizer(atoms, order=0, logfile=None).run(fmax=0.01)
    assert np.linalg.norm(atoms.get_forces(), axis=1).max() <= 0.01


@pytest.mark.parametrize("constraints", [[], [FixCom()]], ids=["internal", "Cartesian"])
def test_the_soft_modes_of_a_complex_are_not_stiffened_by_its_bonds(constraints):
    system = hs.Atomistic(with_xtb(s22.create_s22_system("Water_dimer")))
    atoms = with_xtb(system.to_atoms(hs.find_saddle(system, system.x0, 0).x))
    truth, atoms.constraints = true_eigenvalues(atoms), constraints
    atoms.set_masses(np.ones(6))  # so that the fixed centre leaves the same modes
    spectrum = hs.classify(hs.Atomistic(atoms), atoms.positions)
    np.testing.assert_allclose(spectrum.eigenvalues, truth, rtol=0.15)


def test_a_hydrogen_goes_round_a_straight_molecule():
    first = with_xtb(Atoms("HCN", [[0, 0, -1.06], [0, 0, 0], [0, 0, 1.14]]))
    last = Atoms("HCN", [[0, 0, 2.16], [0, 0, 0], [0, 0, 1.16]])
    system = hs.Atomistic(first)
    route = hs.connect(system, first, last)
    assert [point.index for point in route.points] == [0, 1, 0] and system.calls < 150
    assert route.barrier == pytest.approx(3.1754, abs=2e-3)  # by Sella 2.6


@pytest.mark.thorough
def test_two_hydrogens_of_the_water_dimer_change_places():
    first = with_xtb(s22.create_s22_system("Water_dimer"))
    system = hs.Atomistic(first)
    with threadpool_limits(1):  # threads change the rounding, and with it the way that is found
        route = hs.connect(system, first, first[[0, 2, 1, 3, 4, 5]])
    assert route.success and 0 < route.barrier < 0.1 and system.calls < 1000
    start, end = (system.to_atoms(route.points[i].x) for i in (0, -1))
    assert start.get_distance(2, 3) < 2.1 < start.get_distance(1, 3)
    assert end.get_distance(1, 3) < 2.1 < end.get_distance(2, 3)


@pytest.mark.thorough
def test_a_store_serves_whether_its_spectra_are_whole_or_not(tmp_path):
    first = with_xtb(molecule("C2H6"))
    last = first[[0, 1, 3, 4, 2, 5, 6, 7]]
    for name, order in ("route", [0, 1]), ("landscape", [1, 0]):
        system, store = hs.Atomistic(first), tmp_path / f"{name}.db"
        for job in order:
            if job:
                found = hs.explore(system, system.x0, max_index=1, max_points=2, store=store)
            else:
                found = hs.connect(system, first, last, store=store)
            assert {point.index for point in found.points} == {0, 1}
