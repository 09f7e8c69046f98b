"""Landscapes of PDEs with no preconditioner, compile time included."""

import time
from argparse import Namespace

import numpy as np

import jaxhisd as hs
from benchmarks.harness import fresh, once, say
from tests import meshes
from tests.truth import reference

BUDGET = 5


def cut_short(system: hs.Energy, x0: np.ndarray, **options: int) -> None:
    """How closely a run keeps to its budget, once its kernels are compiled."""
    seconds, _ = once(lambda: hs.explore(system, x0, max_seconds=BUDGET, **options))
    say(f"    max_seconds={BUDGET} takes {seconds:.1f} s")


def ending(land: hs.Landscape, seconds: float) -> str:
    return f"{len(land.edges)} edges, {seconds:.0f} s, {land.evidence.stopped}"


def nematic(lambda2: int, n: int) -> float:
    system = hs.models.landau_de_gennes(lambda2)
    seconds, land = once(lambda: hs.explore(system, np.zeros((n, n, 2))))
    rows = reference("landau-de-gennes")
    rows = rows[rows["lambda2"] == lambda2]
    exact = n in rows["n"]  # on another grid the energies differ
    rows = rows[rows["n"] == (n if exact else rows["n"].max())]
    matched = sum(
        any(
            (p.index, p.copies) == (row["index"], row["copies"])
            and (not exact or abs(p.energy - row["energy"]) < 1e-5)
            for p in land.points
        )
        for row in rows
    )
    found = f"{len(land.points)} classes, {matched} of the {len(rows)} listed"
    say(f"nematic, λ² = {lambda2}, {n}²: {found}, {ending(land, seconds)}")
    cut_short(system, np.zeros((n, n, 2)))
    return seconds


def carrier() -> None:
    """With the mirror left undeclared, so that both copies of a solution must be found."""
    model = hs.models.carrier(0.0025)
    system = hs.Energy(model.fn, metric=model.metric)
    seconds, land = once(lambda: hs.explore(system, np.zeros(400), max_seconds=27))
    say(f"Carrier, ε = 0.0025: {len(land.points)} of 36, {ending(land, seconds)}")


def bratu() -> None:
    nodes, start = meshes.graded(1000), time.perf_counter()
    system = hs.Energy(meshes.bratu(nodes), metric=meshes.lumped(nodes))
    found = [hs.find_saddle(system, np.zeros(1000), index) for index in (0, 1)]
    points = ", ".join(f"max u {s.x.max():.6f}, λ {s.eigenvalues[0]:.4f}" for s in found)
    say(f"Bratu, graded: {points}; {time.perf_counter() - start:.1f} s")


def condensate() -> None:
    x, y = 0.3 * (np.mgrid[:40, :40] - 19.5)
    system, cloud = hs.models.gross_pitaevskii(50), np.exp(-(x**2 + y**2) / 6) + 0j
    seconds, land = once(lambda: hs.explore(system, cloud, max_index=4))
    states = ", ".join(f"{p.energy:.5f} ({p.index})" for p in land.points)
    say(f"condensate, β = 50: {states}; {ending(land, seconds)}")
    cut_short(system, cloud, max_index=4)


def main(options: Namespace) -> None:
    fresh(nematic, 50, 48)
    fresh(nematic, 30, 16)
    coarse, fine = (fresh(nematic, 30, n) for n in (32, 128))
    say(f"    128² takes {fine / coarse:.1f}x as long as 32²")
    for problem in carrier, bratu, condensate:
        fresh(problem)
