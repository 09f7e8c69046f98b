"""What is read from a structure, without a search."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixBondLengths, FixInternals, Hookean

import jaxhisd as hs
from jaxhisd.problem.atoms.springs import LOOSEST, spring_hessian
from jaxhisd.problem.binding import bind


def system_of(atoms, *constraints):
    atoms.calc, atoms.constraints = EMT(), list(constraints)
    return hs.Atomistic(atoms)


@pytest.mark.parametrize(("name", "rigid"), [("C2H6", 6), ("CO2", 5), ("H2O2", 6)])
def test_springs_resist_all_but_the_rigid_motions(name, rigid):
    values = np.linalg.eigvalsh(spring_hessian(molecule(name)))
    assert np.sum(values < 1.1 * LOOSEST) == rigid and values[0] > 0.99 * LOOSEST


def test_atoms_stand_for_their_free_positions():
    atoms = molecule("H2O")
    system = system_of(atoms, FixAtoms([0]))
    np.testing.assert_array_equal(bind(system, atoms, None)[1], atoms.positions[1:].ravel())
    with pytest.raises(TypeError, match="hs.Atomistic"):
        hs.find_saddle(atoms, atoms.positions, 0)


def test_held_values_are_those_that_ase_measures():
    atoms = molecule("C2H6", vacuum=1.0, pbc=True)
    atoms.rattle(0.05)
    atoms.translate(1.5)
    atoms.wrap()
    held = FixInternals(
        angles_deg=[[100, [2, 0, 1]]],
        dihedrals_deg=[[350, [2, 0, 1, 5]]],
        bondcombos=[[0.1, [[0, 2, 1.0], [0, 3, -1.0]]]],
        mic=True,
    )
    system = system_of(atoms, FixBondLengths([[0, 1], [1, 0]], bondlengths=[1.4, 1.4]), held)
    expected = [
        atoms.get_distance(0, 1, mic=True) - 1.4,
        np.radians(atoms.get_angle(2, 0, 1, mic=True) - 100),
        np.radians((atoms.get_dihedral(2, 0, 1, 5, mic=True) - 350 + 180) % 360 - 180),
        FixInternals.get_bondcombo(atoms, held.bondcombos[0][1], mic=True) - 0.1,
    ]
    np.testing.assert_allclose(system.space.c(system.x0), expected, atol=1e-12)
    with pytest.raises(ValueError, match="Hookean, but only FixAtoms"):
        system_of(atoms, Hookean(0, 1, 1.0, 2.0))


def test_the_sites_of_a_surface_are_told_apart_and_their_copies_are_not():
    slab = fcc111("Pt", (3, 3, 2), vacuum=6.0)
    a, b, top = slab.cell[0] / 3, slab.cell[1] / 3, slab.positions[9] + [0, 0, 2]
    [group] = system_of(slab + Atoms("O", [top]), FixAtoms(range(18))).symmetry

    def same(first, second):
        first, second = (top + first)[None], (top + second)[None]
        alike = np.allclose(group.invariants(first), group.invariants(second), atol=1e-3)
        assert alike == group.same(first, second, 1e-3)
        return alike

    hollow = (a + b) / 3
    assert same(hollow, hollow + 4 * a - b) and not same(hollow, 2 * hollow)
    assert same(a / 2, b / 2) and same(a / 2, (a - b) / 2) and not same(a / 2, a / 2.1)


def test_a_vacancy_is_the_same_on_any_site():
    def without(site):
        crystal = bulk("Cu", cubic=True) * 2
        del crystal[site]
        return crystal

    [group] = system_of(without(0)).symmetry
    moved = np.random.default_rng(0).permutation(without(13).positions) + [0.3, 9.1, -4]
    assert group.same(without(0).positions, moved, 1e-3)
    moved[5] += 0.01
    assert not group.same(without(0).positions, moved, 1e-3)


def test_the_energy_is_the_one_whose_slope_the_forces_are():
    class Smeared(EMT):
        def calculate(self, *args):
            super().calculate(*args)
            self.results["free_energy"] = self.results["energy"] - 1

    pair = Atoms("Cu2", [[0, 0, 0], [2.4, 0, 0]], calculator=Smeared())
    assert hs.Atomistic(pair).structure.energy(pair.positions) == pair.get_potential_energy() - 1
