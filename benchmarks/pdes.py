"""Landscapes of PDEs with no preconditioner, compile time included."""

import contextlib
import io
import runpy
import sys
import tempfile
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import fresh, peak_bytes, say


def ending(land: Any) -> str:
    return f"{len(land.edges)} edges, {land.evidence.stopped}"


def nematic(hs: Any, lambda2: int, n: int) -> str:
    from tests.truth import reference

    land = hs.explore(hs.models.landau_de_gennes(lambda2), np.zeros((n, n, 2)))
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
    return f"{len(land.points)} classes, {matched} of the {len(rows)} listed, {ending(land)}"


def carrier(hs: Any) -> str:
    """With the mirror left undeclared, so that both copies of a solution must be found."""
    model = hs.models.carrier(0.0025)
    land = hs.explore(hs.Energy(model.fn, metric=model.metric), np.zeros(400), max_seconds=27)
    return f"{len(land.points)} of 36, {ending(land)}"


def bratu(hs: Any) -> str:
    from tests import meshes

    nodes = meshes.graded(1000)
    system = hs.Energy(meshes.bratu(nodes), metric=meshes.lumped(nodes))
    found = [hs.find_saddle(system, np.zeros(1000), index) for index in (0, 1)]
    return ", ".join(f"max u {s.x.max():.6f}, λ {s.eigenvalues[0]:.4f}" for s in found)


def condensate(hs: Any, n: int) -> str:
    x, y = 12 / n * (np.mgrid[:n, :n] - (n - 1) / 2)
    land = hs.explore(hs.models.gross_pitaevskii(50), np.exp(-(x**2 + y**2) / 6) + 0j, max_index=4)
    return ", ".join([*(f"{p.energy:.5f} ({p.index})" for p in land.points), ending(land)])


def shear(hs: Any, preconditioned: bool) -> str:
    given = hs.Fourier() if preconditioned else None
    with warnings.catch_warnings(action="ignore"):  # the stripes along the flow form a family
        system = hs.models.allen_cahn(0.02, shear=0.08, preconditioner=given)
        land = hs.explore(system, np.zeros((64, 64)))
    return f"indices {sorted(p.index for p in land.points)}, {ending(land)}"


def nucleus(hs: Any) -> str:
    script = Path(__file__).parents[1] / "examples" / "nucleus.py"
    quiet = contextlib.redirect_stdout(io.StringIO())
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), quiet:
        route = runpy.run_path(str(script))["route"]
    return f"indices {[p.index for p in route.points]}, barrier {route.barrier:.5g}"


def cube(hs: Any) -> str:
    noise = 0.01 * np.random.default_rng(0).normal(size=(64, 64, 64))
    start = 0.5 * np.cos(2 * np.pi * np.arange(64) / 64) + noise
    saddle = hs.find_saddle(hs.models.allen_cahn(0.02), start, 1)
    return f"{saddle.status.name}, index {saddle.index}, E {saddle.energy:.6f}"


# Those that another checkout is timed on too, if one is given; and the rest.
COMPARED: dict[str, tuple] = {
    "nematic, λ² = 30, 128²": (nematic, 30, 128),
    "nematic, λ² = 50, 48²": (nematic, 50, 48),
    "condensate, 40²": (condensate, 40),
    "Allen-Cahn with shear, 64², with hs.Fourier()": (shear, True),
}
OTHERS: dict[str, tuple] = {
    "Allen-Cahn with shear, 64²": (shear, False),
    "condensate, 128²": (condensate, 128),
    "Landau-Brazovskii nucleus, 128²": (nucleus,),
    "Allen-Cahn, 64³": (cube,),
    "nematic, λ² = 30, 32²": (nematic, 30, 32),
    "Carrier, ε = 0.0025": (carrier,),
    "Bratu, graded": (bratu,),
}


def timed(checkout: str | None, problem: Callable, *sizes: Any) -> tuple[float, str]:
    if checkout:
        sys.path.insert(0, checkout)
    import jaxhisd as hs

    start = time.perf_counter()
    found = problem(hs, *sizes)
    seconds = time.perf_counter() - start
    return seconds, f"{found}; {seconds:.1f} s, {peak_bytes() / 1e9:.1f} GB"


def main(options: Namespace) -> None:
    for name, case in (COMPARED | OTHERS).items():
        seconds, found = fresh(timed, None, *case)
        say(f"{name}: {found}")
        if options.baseline and name in COMPARED:
            old_seconds, found = fresh(timed, options.baseline, *case)
            say(f"    the baseline takes {old_seconds / seconds:.1f}x: {found}")
