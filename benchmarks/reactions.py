"""Force calls for transition states of molecules and surfaces, beside Sella (if installed).

The folder given by --baker holds NAME.xyz for each row of its cases.csv, whose columns are name,
charge, multiplicity and the saddle's energy in eV. Those reactions need tblite.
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
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT

import jaxhisd as hs
from benchmarks.harness import on_every_core, say
from tests.atoms.structures import rearrangements

FMAX, NOISE, NOISY_RUNS, MOST_CALLS = 1e-3, 3e-3, 3, 1000
SAME_ENERGY = 0.01  # eV


class Case(NamedTuple):
    name: str
    atoms: Atoms
    calculator: Callable[[], Calculator]
    energy: float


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

    def ours(tol: float | None, noise: float = 0.0, seed: int = 0) -> Run:
        counter.begin(case.calculator(), noise, seed)
        found = hs.find_saddle(system, system.x0, 1, tol=tol, max_calls=MOST_CALLS)
        return judged(case, system.to_atoms(found.x), counter, bool(found.success))

    results = {"defaults": [ours(None)], "tol": [ours(FMAX)]}
    results["noisy"] = [ours(None, NOISE, seed) for seed in range(NOISY_RUNS)]
    if importlib.util.find_spec("sella"):
        from sella import Sella

        counter.begin(case.calculator())
        with contextlib.redirect_stdout(io.StringIO()):
            claimed = Sella(atoms, order=1, logfile=None).run(fmax=FMAX, steps=MOST_CALLS)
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
        pairs = zip(cases, table, strict=True)
        checked = [results["Sella"][0].calls + 3 * len(case.atoms) for case, results in pairs]
        say(f"Sella and 3 calls for each atom: a median of {np.median(checked):.0f}")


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
    if options.baker:
        cases = list(molecules(Path(options.baker)))
        compare(cases)
        say(*on_every_core(landscape, cases[:1]))
