"""Small EMT structures, and ASE's own answers for them."""

import numpy as np
from ase.build import add_adsorbate, bulk, fcc100
from ase.calculators.calculator import CalculationFailed
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.optimize import BFGS


class Watched(EMT):
    """Keeps every geometry that it is asked for. It can be noisy, or fail where `fails` says."""

    def __init__(self):
        super().__init__()
        self.begin()

    def begin(self, noise=0.0, fails=lambda count: None, seed=0):
        self.visited, self.noise, self.fails = [], noise, fails
        self.rng = np.random.default_rng(seed)
        self.reset()

    def calculate(self, atoms, *rest):
        self.visited.append(atoms.positions.copy())
        if error := self.fails(len(self.visited)):
            raise error
        super().calculate(atoms, *rest)
        self.results["forces"] += self.noise * self.rng.normal(size=atoms.positions.shape)


class Biased(EMT):
    """With a further `term` of its own, which gives an energy and forces for the atoms."""

    def __init__(self, term):
        super().__init__()
        self.term = term

    def calculate(self, *args):
        super().calculate(*args)
        energy, forces = self.term(self.atoms)
        self.results["forces"] = self.results["forces"] + forces
        self.results["energy"] = self.results["free_energy"] = self.results["energy"] + energy


def scf_failure():
    return CalculationFailed("SCF not converged")


def adatom(shift=(1.0, 0.05, 0.2)):
    """Gold on aluminium, moved from its hollow site toward a bridge."""
    slab = fcc100("Al", (2, 2, 2), vacuum=5.0)
    add_adsorbate(slab, "Au", 1.7, "hollow")
    slab.set_constraint(FixAtoms(mask=[atom.tag > 1 for atom in slab]))
    slab.positions[-1] += shift
    slab.calc = Watched()
    return slab


def true_forces(atoms):
    """Without noise, and with ASE's own constraints applied."""
    atoms = atoms.copy()
    atoms.calc = EMT()
    return atoms.get_forces()


def true_eigenvalues(atoms, free):
    """Of the free atoms' Hessian, by central differences."""
    rows = []
    for i, axis in np.ndindex(len(atoms), 3):
        ahead, behind = atoms.copy(), atoms.copy()
        ahead.positions[i, axis] += 1e-4
        behind.positions[i, axis] -= 1e-4
        rows += [(true_forces(behind) - true_forces(ahead))[free].ravel() / 2e-4] * bool(free[i])
    return np.linalg.eigvalsh(rows)


def relaxed(atoms):
    atoms = atoms.copy()
    atoms.calc = EMT()
    BFGS(atoms, logfile=None).run(fmax=1e-3)
    return atoms


def rearrangements():
    """Each with its two relaxed ends, and the barrier that a climbing band gives."""
    slab = fcc100("Pt", (3, 3, 3), vacuum=8.0)
    add_adsorbate(slab, "Pt", 1.6, "hollow")
    slab.set_constraint(FixAtoms(mask=slab.get_tags() > 1))
    hopped, exchanged, spacing = slab.copy(), slab.copy(), slab.cell[0, 0] / 3
    hopped.positions[-1, 0] += spacing
    yield "Pt hop", relaxed(slab), relaxed(hopped), 0.6777
    ahead = slab.positions[-1] + [spacing / 2, spacing / 2, -1.6]
    pushed = np.linalg.norm(slab.positions - ahead, axis=1).argmin()
    exchanged.positions[[pushed, -1]] = slab.positions[-1] + [spacing, spacing, 0], ahead
    yield "Pt exchange", relaxed(slab), relaxed(exchanged), 1.0642
    crystal = bulk("Cu", a=3.59, cubic=True) * 2
    hole = crystal.pop(0).position
    filled = crystal.copy()
    filled.positions[0] = hole
    yield "Cu vacancy", relaxed(crystal), relaxed(filled), 0.7913
