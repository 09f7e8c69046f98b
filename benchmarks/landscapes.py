"""Whole landscapes with defaults, compile time included."""

import contextlib
import io
import itertools
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

import jaxhisd as hs
from benchmarks.harness import fresh, once, say, watch_compiling


def cluster(n: int) -> np.ndarray:
    corners = np.array(list(itertools.product([0, 1.1], repeat=3)))[:n]
    return corners + 0.1 * np.random.default_rng(0).normal(size=(n, 3))


def lj38_starts(count: int) -> np.ndarray:
    """The truncated octahedron, with noise of 0.08 in each coordinate."""
    sites = np.array([p for p in itertools.product(range(-2, 3), repeat=3) if sum(p) % 2])
    sites = sites[np.sum(sites**2, axis=1) <= 5] * 1.105 / np.sqrt(2)
    return sites + 0.08 * np.random.default_rng(0).normal(size=(count, 38, 3))


def report(label: str, land: hs.Landscape, seconds: float) -> None:
    evidence = land.evidence
    unseen = "no estimate of the" if evidence.doubt else f"about {evidence.unseen:.0f}"
    say(
        f"{label}: {len(land.points)} points in {seconds:.1f} s; {evidence.searches} searches, "
        f"{evidence.stopped}, {unseen} unseen"
    )


def run(label: str, model: str, parameters: tuple, x0: np.ndarray, options: dict) -> float:
    system = getattr(hs.models, model)(*parameters)
    compiling = watch_compiling()
    seconds, land = once(lambda: hs.explore(system, x0, **options))
    report(label, land, seconds)
    say(f"    compiling: {compiling():.1f} s")
    return seconds


def lj7(seed: int) -> None:
    """The last three points are a matter of luck, so the run stops before them."""
    file = Path(__file__).parents[1] / "tests/reference/lj7.csv"
    listed, system = np.loadtxt(file, delimiter=",", skiprows=1), hs.models.lennard_jones()
    seconds, land = once(lambda: hs.explore(system, cluster(7), max_points=840, seed=seed))
    found = np.array([(point.index, point.energy) for point in land.points])
    matched = (np.abs(listed[:, None] - found).max(axis=2) < 1e-8).any(axis=1).sum()
    report(f"LJ7, {matched} of the {len(listed)} listed", land, seconds)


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
    large = {"upward": False, "max_points": 3}
    fresh(run, "Allen-Cahn 256², three points", "allen_cahn", (0.02,), np.zeros((256, 256)), large)
    for seed in range(3):
        fresh(lj7, seed)
    if options.lj8:
        fresh(run, "LJ8", "lennard_jones", (), cluster(8), {"max_seconds": 599})
