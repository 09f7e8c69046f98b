"""What four workers gain with a calculator that sleeps, for a verdict and for `connect`."""

import time
from argparse import Namespace
from collections.abc import Callable

import numpy as np
from ase import Atoms
from ase.calculators.emt import EMT

import jaxhisd as hs
from benchmarks.harness import say
from tests.atoms.structures import rearrangements

WORKERS, SECONDS = 4, 0.3  # a call sleeps for many times as long as EMT and the solver compute


def sleepy() -> EMT:
    class Sleepy(EMT):  # a local class reaches a worker without this module's imports
        def calculate(self, *args: object) -> None:
            time.sleep(SECONDS)
            super().calculate(*args)

    return Sleepy()


def verdict(system: hs.Atomistic, first: Atoms, last: Atoms) -> np.ndarray:
    return np.asarray(hs.classify(system, first).eigenvalues)


def lowest_modes(system: hs.Atomistic, first: Atoms, last: Atoms) -> np.ndarray:
    return np.asarray(hs.find_saddle(system, first, 0, tol=0.01).eigenvalues)


def route(system: hs.Atomistic, first: Atoms, last: Atoms) -> np.ndarray:
    found = hs.connect(system, first, last, progress=False)
    return np.array([point.x for point in found.points if found.success])


def compare(name: str, job: Callable, first: Atoms, last: Atoms) -> None:
    first.calc = EMT()
    job(hs.Atomistic(first), first, last)  # so that neither run compiles
    first.calc, runs = sleepy(), []
    hs.find_saddle(hs.Atomistic(first, workers=WORKERS), first, 0, max_calls=4)  # starts them
    for workers in None, WORKERS:
        system, start = hs.Atomistic(first, workers=workers), time.perf_counter()
        result = job(system, first, last)
        runs.append((time.perf_counter() - start, system.calls, result))
    (serial, calls, expected), (parallel, own_calls, result) = runs
    # EMT keeps its neighbour list from call to call, so its last digits depend on their order.
    gap = np.abs(result - expected).max() if result.shape == expected.shape else np.inf
    say(
        f"{name}, {job.__name__}: {calls} calls of {SECONDS} s take {serial:.1f} s, and "
        f"{own_calls} take {parallel:.1f} s on {WORKERS} workers: {serial / parallel:.2f} times as "
        f"fast, with results that differ by {gap:.0e}"
    )


def main(options: Namespace) -> None:
    for name, first, last, _ in list(rearrangements())[::2]:
        for job in verdict, lowest_modes, route:
            compare(name, job, first, last)
