"""Force calls for transition states of molecules and surfaces, beside Sella (if installed).

The folders given by --baker and --reactions hold NAME.xyz for each row of their cases.csv, and need
tblite. Baker's files hold a guess, and the columns are name, charge, multiplicity and the saddle's
energy in eV. A reaction's file holds the reactant, a guess and the product, and the columns are
name, charge, saddle_energy and barrier.
"""

import contextlib
import csv
import importlib.util
import io
import os
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import ase.io
import numpy as np
from ase import Atoms
from ase.build import add_adsorbate, fcc111
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.data import s22

import jaxhisd as hs
from benchmarks import workers
from benchmarks.harness import on_every_core, say
from tests.atoms.structures import rearrangements, relaxed

FMAX, NOISE, NOISY_RUNS, MOST_CALLS = 1e-3, 3e-3, 3, 1000
SAME_ENERGY, HIGHER = 0.01, 0.02  # eV, the second for a barrier
LARGE = 20  # atoms


class Case(NamedTuple):
    name: str
    atoms: Atoms
    calculator: Callable[[], Calculator]
    energy: float
    ends: tuple[Atoms, ...] = ()
    barrier: float = np.inf


class Run(NamedTuple):
    reached: float  # calls until no force exceeded FMAX
    calls: int
    claimed: bool
    index: int  # by an independent Hessian
    listed: bool  # whether the energy is the case's

    @property
    def solved(self) -> bool:
        return self.claimed and self.index == 1 and self.listed

    def __str__(self) -> str:
        fault = "no result" if not self.claimed else f"index {self.index}, another energy"
        return f"{self.reached:4.0f} {self.calls:4d}" + ("" if self.solved else f" ({fault})")


class Counter(Calculator):
    """Counts what a program would compute: the same geometry twice in a row counts once."""

    implemented_properties = ("energy", "forces")

    def begin(self, inner: Calculator, noise: float = 0.0, seed: int = 0) -> "Counter":
        self.inner, self.noise, self.rng = inner, noise, np.random.default_rng(seed)
        self.calls, self.reached = 0, np.inf
        self.reset()
        return self

    def calculate(self, atoms: Atoms, *rest: object) -> None:
        super().calculate(atoms, *rest)
        self.calls += 1
        atoms = atoms.copy()
        atoms.calc = self.inner
        if np.linalg.norm(atoms.get_forces(), axis=1).max() <= FMAX:
            self.reached = min(self.reached, self.calls)
        forces = atoms.get_forces(apply_constraint=False)
        forces = forces + self.noise * self.rng.normal(size=forces.shape)
        self.results = {"energy": atoms.get_potential_energy(), "forces": forces}


def xtb(charge: int, multiplicity: int) -> Calculator:
    from tblite.ase import TBLite

    return TBLite(method="GFN2-xTB", charge=charge, multiplicity=multiplicity, verbosity=0)


def molecules(folder: Path) -> Iterator[Case]:
    with open(folder / "cases.csv", encoding="utf-8") as stream:
        for row in csv.DictReader(stream):
            calculator = partial(xtb, int(row["charge"]), int(row["multiplicity"]))
            atoms = ase.io.read(folder / f"{row['name']}.xyz")
            yield Case(row["name"], atoms, calculator, float(row["energy"]))


def reactions(folder: Path) -> Iterator[Case]:
    with open(folder / "cases.csv", encoding="utf-8") as stream:
        for row in csv.DictReader(stream):
            first, guess, last = ase.io.read(folder / f"{row['name']}.xyz", ":")
            energy, barrier = float(row["saddle_energy"]), float(row["barrier"])
            calculator = partial(xtb, int(row["charge"]), 1)
            yield Case(row["name"], guess, calculator, energy, (first, last), barrier)


def water_dimer() -> Case:
    """The two hydrogens of the donor change places."""
    first = s22.create_s22_system("Water_dimer")
    first.pbc, last = False, first[[0, 2, 1, 3, 4, 5]]
    return Case("water dimer", first, partial(xtb, 0, 1), np.nan, (first, last))


def oxygen_hop() -> Case:
    ends = []
    for site in "fcc", "hcp":
        slab = fcc111("Pt", (2, 2, 3), vacuum=8.0)
        slab.set_constraint(FixAtoms(mask=slab.get_tags() > 1))
        add_adsorbate(slab, "O", 1.2, site)
        ends.append(relaxed(slab).copy())  # without its calculator, which cannot be pickled
    return Case("O on Pt(111)", ends[0], EMT, np.nan, tuple(ends))


def metals() -> Iterator[Case]:
    for name, first, last, barrier in rearrangements():
        start = first.copy()
        start.positions = 0.6 * first.positions + 0.4 * last.positions
        yield Case(name, start, EMT, first.get_potential_energy() + barrier)


def judged(case: Case, end: Atoms, counter: Counter, claimed: bool) -> Run:
    """By central differences of a calculator of its own, with the rigid motions projected out."""
    atoms = end.copy()
    atoms.calc = case.calculator()
    listed = abs(atoms.get_potential_energy() - case.energy) < SAME_ENERGY
    free = np.ones((len(atoms), 3), bool)
    for constraint in atoms.constraints:
        free[constraint.index] = False

    def forces(step: np.ndarray) -> np.ndarray:
        atoms.positions[free] = end.positions[free] + step
        return atoms.get_forces()[free]

    hessian = np.array([forces(-s) - forces(s) for s in 0.005 * np.eye(free.sum())]) / 0.01
    if free.all():
        rigid = [np.broadcast_to(axis, free.shape) for axis in np.eye(3)]
        rigid += [] if atoms.pbc.any() else [np.cross(axis, end.positions) for axis in np.eye(3)]
        inner = np.linalg.svd(np.reshape(rigid, (len(rigid), -1)))[2][len(rigid) :]
        hessian = inner @ hessian @ inner.T
    index = int(np.sum(np.linalg.eigvalsh(hessian + hessian.T) < 0))
    return Run(counter.reached, counter.calls, claimed, index, listed)


def runs(case: Case) -> dict[str, list[Run]]:
    warnings.simplefilter("ignore")
    atoms, counter = case.atoms.copy(), Counter()
    atoms.calc = counter
    system = hs.Atomistic(atoms)

    def by_default(noise: float = 0.0, seed: int = 0) -> Run:
        counter.begin(case.calculator(), noise, seed)
        found = hs.find_saddle(system, system.x0, 1, max_calls=MOST_CALLS)
        return judged(case, system.to_atoms(found.x), counter, bool(found.success))

    def to_limit() -> Run:
        moved = case.atoms.copy()
        moved.calc = counter.begin(case.calculator())
        claimed = hs.SaddleOptimizer(moved, logfile=None).run(fmax=FMAX, max_calls=MOST_CALLS)
        return judged(case, moved, counter, claimed)

    results = {"defaults": [by_default()], "fmax": [to_limit()]}
    results["noisy"] = [by_default(NOISE, seed) for seed in range(NOISY_RUNS)]
    if importlib.util.find_spec("sella"):
        from sella import Sella

        counter.begin(case.calculator())
        with contextlib.redirect_stdout(io.StringIO()):
            search = Sella(atoms, order=1, internal=not atoms.pbc.any(), logfile=None)
            claimed = search.run(fmax=FMAX, steps=MOST_CALLS)
        results["Sella"] = [judged(case, atoms, counter, bool(claimed))]
    return results


def compare(cases: list[Case]) -> None:
    table = []
    say("calls to the force limit, and in all:")
    for case, results in zip(cases, on_every_core(runs, cases), strict=True):
        cells = [f"{name} {found[0]}" for name, found in results.items() if name != "noisy"]
        noisy = f"noisy {sum(run.solved for run in results['noisy'])} of {NOISY_RUNS}"
        say(f"{case.name:20} {' | '.join(cells)} | {noisy}")
        table.append(results)
    for name in table[0]:
        found = [run for results in table for run in results[name]]
        wrong = sum(run.claimed and run.index != 1 for run in found)
        reached, calls = np.median([run[:2] for run in found], axis=0)
        say(
            f"{name}: {sum(run.solved for run in found)} of {len(found)} solved, {wrong} with a "
            f"wrong index; medians of {reached:.0f} calls to the limit and {calls:.0f} in all"
        )
    if "Sella" in table[0]:
        ours, theirs = ([results[name][0] for results in table] for name in ("fmax", "Sella"))
        ratios = np.array([run[:2] for run in ours]) / [[run.calls] for run in theirs]
        large = [len(case.atoms) >= LARGE for case in cases]
        to_force, in_all = np.median(ratios, axis=0)
        say(
            f"over Sella's calls: a median of {to_force:.2f} to the limit and {in_all:.2f} in all, "
            f"and at most {ratios[large, 1].max(initial=0):.2f} for {LARGE} atoms and more"
        )


def route(case: Case) -> tuple[int, float]:
    """The calls of `connect`, and its barrier; infinite if it fails."""
    warnings.simplefilter("ignore")
    first, last = (end.copy() for end in case.ends)
    first.calc = counter = Counter().begin(case.calculator())
    found = hs.connect(hs.Atomistic(first), first, last, progress=False)
    return counter.calls, found.barrier if found.success else np.inf


def routes(cases: list[Case]) -> None:
    table = list(on_every_core(route, cases))
    for case, (calls, barrier) in zip(cases, table, strict=True):
        say(f"connect {case.name:20} {calls:5d} calls, barrier {barrier:.4f} ({case.barrier:.4f})")
    calls, barriers = np.transpose(table)
    low = np.sum(barriers < np.add([case.barrier for case in cases], HIGHER))
    say(f"connect: {low} of {len(cases)} are low enough, at a median of {np.median(calls):.0f}")


def landscape(case: Case) -> str:
    warnings.simplefilter("ignore")
    atoms = case.atoms.copy()
    atoms.calc = counter = Counter().begin(case.calculator())
    system = hs.Atomistic(atoms)
    land = hs.explore(system, system.x0, progress=False)
    points = ", ".join(f"{point.energy:.4f} (index {point.index})" for point in land.points)
    return f"explore from {case.name} ends after {counter.calls} calls with {points}"


def main(options: Namespace) -> None:
    os.environ["OMP_NUM_THREADS"] = "1"  # each core has a case of its own
    compare(list(metals()))
    routes([oxygen_hop()])
    if options.baker:
        cases = list(molecules(Path(options.baker)))
        compare(cases)
        say(*on_every_core(landscape, cases[:1]))
    if options.reactions:
        cases = list(reactions(Path(options.reactions)))
        compare(cases)
        routes(cases)
        routes([water_dimer()])
    workers.main(options)
