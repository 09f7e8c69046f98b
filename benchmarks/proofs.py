"""The time that a proof adds to a landscape, and a count of false proofs on singular systems."""

import collections
from argparse import Namespace

import jax.numpy as jnp
import numpy as np

import jaxhisd as hs
from benchmarks.harness import fresh, on_every_core, once, say
from tests import singular

SINGULAR_SYSTEMS = 60


def phi4_ring(x):
    return jnp.sum((x**2 - 1) ** 2 / 4 + 0.03 * (x - jnp.roll(x, 1)) ** 2)


def xy_ring(x):
    """Each angle also feels a field of its own, so that no point has a zero mode."""
    return -jnp.sum(jnp.cos(x - jnp.roll(x, 1)) + 0.3 * jnp.cos(x - np.arange(len(x))))


def narrow_well(x):
    return x @ x - 1e-3 * jnp.exp(-jnp.sum((x - 0.7) ** 2) / 1e-8)


def cases() -> dict[str, tuple]:
    models = hs.models
    return {
        "Minyaev-Quapp": (models.minyaev_quapp(), [0.3, 0.2], None),
        "Eckhardt": (models.eckhardt(), [0.2, 1.4], (-3, 3)),
        "Müller-Brown": (models.muller_brown(), [-0.5, 1.5], ([-1.5, -0.5], [1.2, 2])),
        "butterfly": (models.butterfly(), [0.1, 0.1], (-3, 3)),
        "three genes": (models.three_gene(), [0.3, 0.4, 3.5], (-2, 12)),
        "hypercube, N = 8": (models.hypercube(), np.linspace(0.7, 1.3, 8), (-2, 2)),
        "ring of seven φ⁴ wells": (phi4_ring, np.linspace(0.7, 1.3, 7), (-2, 2)),
        "ring of six XY angles": (hs.Energy(xy_ring, space=hs.Torus(2 * np.pi)), np.ones(6), None),
        "a well of width 1e-4": (narrow_well, [1.0, -1], (-2, 2)),
    }


def names() -> list[str]:
    return list(cases())


def timed(name: str, prove: bool) -> tuple[float, int, bool]:
    system, x0, bounds = cases()[name]
    seconds, land = once(lambda: hs.explore(system, x0, bounds=bounds, prove=prove))
    return seconds, len(land.points), land.evidence.proved


def check(seed: int) -> tuple[dict, list[str]]:
    return singular.check_proof(seed, field=seed % 5 == 0)


def main(options: Namespace) -> None:
    for name in fresh(names):
        (plain, found, _), (whole, points, proved) = (fresh(timed, name, p) for p in (False, True))
        outcome = "proved" if proved else "NOT proved"
        say(f"{name}: {found} points in {plain:.1f} s; {points} {outcome} in {whole:.1f} s")
    totals, false = collections.Counter(), 0
    for seed, (counts, faults) in enumerate(on_every_core(check, range(SINGULAR_SYSTEMS))):
        totals.update(counts)
        false += len(faults)
        for fault in faults:
            say(f"seed {seed}: {fault}")
    say(f"{SINGULAR_SYSTEMS} singular systems: {false} faults; {dict(totals)}")
