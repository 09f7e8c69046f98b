"""Paths between two states: times with compiling included, and force calls beside ASE's NEB."""

import itertools
import warnings
from argparse import Namespace

import numpy as np
from ase.calculators.emt import EMT
from ase.mep import NEB
from ase.optimize import BFGS, FIRE

import jaxhisd as hs
from benchmarks.harness import fresh, on_every_core, once, say
from benchmarks.reactions import FMAX, Counter
from tests.atoms.structures import rearrangements

IMAGES, BUDGET = 5, 600


def timed(name: str, *arguments: object, **options: object) -> None:
    seconds, route = once(lambda: hs.connect(*arguments, progress=False, **options))
    ends = " to ".join(f"{route.points[i].energy:.6f}" for i in (0, -1))
    found = f"{len(route.points) // 2} saddles of {route.landscape.counts().get(1, 0)} found"
    say(f"{name}, {ends}: barrier {route.barrier:.6f} over {found}, {seconds:.1f} s")


def skyrmion() -> None:
    x, y = np.mgrid[:21, :21] - 10.0
    tilt, around = np.pi * np.exp(-np.hypot(x, y) / 3), np.arctan2(y, x)
    spins = np.dstack([np.sin(tilt) * np.cos(around), np.sin(tilt) * np.sin(around), np.cos(tilt)])
    timed("skyrmion", hs.models.chiral_magnet(), spins, np.broadcast_to([0, 0, 1.0], spins.shape))


def allen_cahn() -> None:
    timed("Allen-Cahn 64²", hs.models.allen_cahn(0.02), np.ones((64, 64)), -np.ones((64, 64)))


def lj38(max_seconds: float | None) -> None:
    """The second end is cut from Mackay's icosahedron of 55 atoms, around one of its vertices."""
    cells = np.array(list(itertools.product(range(-2, 3), repeat=3)))
    octahedron = 0.78 * cells[(cells.sum(axis=1) % 2 == 1) & (np.sum(cells**2, axis=1) <= 5)]
    golden, signs = (1 + 5**0.5) / 2, list(itertools.product((1, -1), repeat=2))
    inner = np.array([np.roll([0, s, t * golden], k) for k in range(3) for s, t in signs])
    inner /= np.linalg.norm(inner[0])
    edges = [u + v for u, v in itertools.combinations(inner, 2) if u @ v > 0.4]
    mackay = 1.07 * np.vstack([np.zeros(3), inner, edges, 2 * inner])
    nearest = np.argsort(np.linalg.norm(mackay - 1.15 * inner[0], axis=1))[:38]
    name = f"LJ38 with max_seconds={max_seconds}"
    timed(name, hs.models.lennard_jones(), octahedron, mackay[nearest], max_seconds=max_seconds)


def band(first: object, last: object, optimiser: type) -> tuple[int, float]:
    images = [first.copy() for _ in range(IMAGES + 1)] + [last.copy()]
    for image in images:
        image.calc = Counter().begin(EMT())
    neb = NEB(images, climb=True, method="improvedtangent")
    neb.interpolate()
    optimiser(neb, logfile=None).run(fmax=FMAX, steps=1000)
    heights = [image.get_potential_energy() for image in images]
    return sum(image.calc.calls for image in images[1:-1]), max(heights) - heights[0]


def metal(case: tuple) -> str:
    warnings.simplefilter("ignore")
    name, first, last = case
    bands = {kind.__name__: band(first, last, kind) for kind in (BFGS, FIRE)}
    first.calc = counter = Counter().begin(EMT())
    route = hs.connect(hs.Atomistic(first), first, last, progress=False)
    others = "; ".join(f"NEB with {kind} {b:.4f} in {n}" for kind, (n, b) in bands.items())
    return f"{name}: barrier {route.barrier:.4f} eV in {counter.calls} calls; {others}"


def main(options: Namespace) -> None:
    fresh(skyrmion)
    fresh(allen_cahn)
    # A copy has no calculator, and EMT cannot be sent to another process.
    cases = [(name, first.copy(), last.copy()) for name, first, last, _ in rearrangements()]
    for line in on_every_core(metal, cases):
        say(line)
    for max_seconds in None, BUDGET:
        fresh(lj38, max_seconds)
