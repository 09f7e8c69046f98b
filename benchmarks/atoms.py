"""Transition states of LJ38 from noisy starts, beside Sella (if installed) and ASE's dimer."""

import importlib.util
from argparse import Namespace
from collections.abc import Callable

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from threadpoolctl import threadpool_limits

import jaxhisd as hs
from benchmarks.harness import fresh, once, say
from benchmarks.landscapes import lj38_starts

FMAX, SAMPLE = 1e-5, 6


def energy_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
    gaps = x[:, None] - x
    squares = np.sum(gaps**2, axis=2) + np.diag(np.full(len(x), np.inf))
    u = squares**-3
    return 2 * np.sum(u * u - u), np.sum((24 * (u - 2 * u * u) / squares)[..., None] * gaps, axis=1)


def is_transition_state(x: np.ndarray) -> bool:
    """The same check for all, by NumPy differences: a small force and one negative eigenvalue."""
    shifts = 1e-5 * np.eye(x.size).reshape(-1, *x.shape)
    columns = [energy_and_gradient(x + s)[1] - energy_and_gradient(x - s)[1] for s in shifts]
    values = np.linalg.eigvalsh(np.reshape(columns, (x.size, x.size)) / 2e-5)
    force = np.linalg.norm(energy_and_gradient(x)[1], axis=1).max()
    return force <= 2 * FMAX and np.sum(values < -1e-3) == 1 and np.sum(np.abs(values) <= 1e-3) == 6


class Pairs(Calculator):
    """Vectorised NumPy, so that the peers are not held back by a slow calculator."""

    implemented_properties = ("energy", "forces")
    calls = 0

    def calculate(self, atoms: Atoms, *rest: object) -> None:
        super().calculate(atoms, *rest)
        energy, gradient = energy_and_gradient(atoms.positions)
        self.results = {"energy": energy, "forces": -gradient}
        self.calls += 1


def sella(atoms: Atoms) -> None:
    from sella import Sella

    Sella(atoms, order=1, logfile=None).run(fmax=FMAX, steps=1000)


def dimer(atoms: Atoms) -> None:
    from ase.mep import DimerControl, MinModeAtoms, MinModeTranslate

    with DimerControl(logfile=None) as control:
        mode = np.random.default_rng(0).normal(size=(38, 3))
        image = MinModeAtoms(atoms, control, eigenmodes=[mode / np.linalg.norm(mode)])
        with MinModeTranslate(image, logfile=None) as search:
            search.run(fmax=FMAX, steps=3000)


def through_ase(search: Callable) -> tuple[np.ndarray, list[int]]:
    structures = [Atoms("Ar38", x, calculator=Pairs()) for x in lj38_starts(SAMPLE)]
    with threadpool_limits(1):  # at this size, BLAS threads only slow the peers down
        for atoms in structures:
            search(atoms)
    return np.array([a.positions for a in structures]), [a.calc.calls for a in structures]


def native() -> tuple[np.ndarray, np.ndarray]:
    found = hs.find_saddles(hs.models.lennard_jones(), lj38_starts(200), 1, tol=FMAX)
    return found.x, found.gradients + found.products


def black_box() -> tuple[np.ndarray, list[int]]:
    box = hs.BlackBox(lambda x: energy_and_gradient(x)[1], symmetry=hs.Particles())
    ends, totals = [], [0]
    for x in lj38_starts(SAMPLE):
        ends.append(hs.find_saddle(box, x, 1, tol=FMAX).x)
        totals.append(box.calls)
    return np.array(ends), np.diff(totals).tolist()


def measure(name: str, search: Callable, *args: Callable) -> float:
    seconds, (ends, calls) = once(lambda: search(*args))
    good = sum(map(is_transition_state, ends))
    unit = "gradients and products" if search is native else "force calls"
    each = f"{np.mean(calls):.0f} {unit} each (median {np.median(calls):.0f})"
    say(f"{name}: {good} of {len(ends)} in {seconds:.1f} s, {each}")
    return good / seconds


def main(options: Namespace) -> None:
    ours = fresh(measure, "jaxhisd", native)
    fresh(measure, "jaxhisd through BlackBox", black_box)
    peers = {"Sella": sella} if importlib.util.find_spec("sella") else {}
    for name, search in {**peers, "ASE dimer": dimer}.items():
        if theirs := fresh(measure, name, through_ase, search, cores=1):
            say(f"    we find {ours / theirs:.1f}x as many saddles a second")
