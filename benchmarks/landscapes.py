"""Whole landscapes with defaults, compile time included."""

import contextlib
import io
import itertools
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

import jaxhisd as hs
from benchmarks.harness import fresh, once, say


def cluster(n: int) -> np.ndarray:
    corners = np.array(list(itertools.product([0, 1.1], repeat=3)))[:n]
    return corners + 0.1 * np.random.default_rng(0).normal(size=(n, 3))


def run(label: str, model: str, parameters: tuple, x0: np.ndarray, options: dict) -> float:
    system = getattr(hs.models, model)(*parameters)
    seconds, land = once(lambda: hs.explore(system, x0, **options))
    text = f"{label}: {len(land.points)} points in {seconds:.1f} s"
    if label.startswith("LJ7"):
        listed = np.loadtxt(
            Path(__file__).parents[1] / "tests/reference/lj7.csv", delimiter=",", skiprows=1
        )
        found = np.array([(point.index, point.energy) for point in land.points])
        matched = (np.abs(listed[:, None] - found).max(axis=2) < 1e-8).any(axis=1)
        text += f", {matched.sum()} of the {len(listed)} listed"
    evidence = land.evidence
    say(
        f"{text}; {evidence.searches} searches, {evidence.stopped}, "
        f"about {evidence.unseen:.0f} unseen"
    )
    return seconds


def saddlescape(checkout: str) -> tuple[float, int]:
    """Its hypercube example, with its gallery's settings, at N = 4."""
    sys.path.append(str(Path(checkout) / "saddlescape-1.0"))
    from saddlescape import Landscape

    def solve() -> int:
        land = Landscape(
            EnergyFunction="+".join(f"{i}*(x{i}**2-1)**2" for i in range(1, 5)),
            InitialPoint=np.zeros(4), MaxIndex=4, AutoDiff=True, TimeStep=1e-3, MaxIter=1000,
            Acceleration="nesterov", NesterovChoice=2, NesterovRestart=100, Momentum=0.8,
            EigenCombination="all", EigenMethod="euler", EigenMaxIter=10, PerturbationRadius=1e-2,
        )  # fmt: skip
        land.Run()
        return len(land.SaddleList)

    with contextlib.redirect_stdout(io.StringIO()):
        return once(solve)


def main(options: Namespace) -> None:
    ours = fresh(run, "hypercube N = 4", "hypercube", (), np.linspace(0.7, 1.3, 4), {})
    if options.saddlescape:
        seconds, count = fresh(saddlescape, options.saddlescape)
        say(
            f"    SaddleScape: {count} points in {seconds:.0f} s; "
            f"we are {seconds / ours:.1f}x faster"
        )
    fresh(run, "hypercube N = 8", "hypercube", (), np.linspace(0.7, 1.3, 8), {})
    for kappa in 0.02, 0.01:
        label = f"Allen-Cahn 64², κ = {kappa}, downward"
        fresh(run, label, "allen_cahn", (kappa,), np.zeros((64, 64)), {"upward": False})
    for budget in {"max_seconds": 59}, {"max_seconds": 119}, {}:
        fresh(run, f"LJ7 {budget or 'with no budget'}", "lennard_jones", (), cluster(7), budget)
    if options.lj8:
        fresh(run, "LJ8", "lennard_jones", (), cluster(8), {"max_seconds": 599})
