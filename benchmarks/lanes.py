"""The share of a GPU's lanes that would do useful work. It is counted on the CPU; nothing is timed.

The CPU runs searches one after another, so every force that it computes is needed. The same call
then takes the GPU's branches, where a finished or empty lane computes along with the others.
"""

from argparse import Namespace
from collections.abc import Callable

import jax
import numpy as np

import jaxhisd as hs
from benchmarks.harness import fresh, say
from benchmarks.landscapes import cluster


def counter(counts: list[int], lanes: int = 1) -> Callable:
    """The identity, which notes for how many lanes it ran."""

    @jax.custom_batching.custom_vmap
    def count(x: jax.Array) -> jax.Array:
        jax.debug.callback(lambda: counts.append(lanes))
        return x

    count.def_vmap(lambda size, _, x: (counter(counts, lanes * size)(x), True))
    return count


def forces(task: str, model: str, starts: int, as_on_gpu: bool) -> int:
    if as_on_gpu:
        jax.default_backend = lambda: "gpu"
    counts, system, rng = [], getattr(hs.models, model)(), np.random.default_rng(0)

    def energy(x: jax.Array) -> jax.Array:
        counter(counts)(jax.lax.stop_gradient(x))
        return system.fn(x)

    counted = hs.Energy(energy, symmetry=system.symmetry)
    centre, spread = (cluster(7), 0.1) if model == "lennard_jones" else (np.full(4, 0.5), 0.5)
    xs = centre + spread * rng.normal(size=(starts, *centre.shape))
    if task == "searches":
        hs.find_saddles(counted, xs, 1)
    elif task == "paths":
        hs.simulate_batch(counted, xs, 1, dt=1e-3, t_end=1, save_every=None)
    else:
        hs.explore(counted, xs[0])
    jax.effects_barrier()
    return sum(counts)


def main(options: Namespace) -> None:
    searches = [("hypercube", n) for n in (1, 100, 4000)]
    searches += [("lennard_jones", n) for n in (256, 4000)]
    for task in [*(("searches", *case) for case in searches), ("landscape", "hypercube", 1)]:
        needed, computed = (fresh(forces, *task, as_on_gpu) for as_on_gpu in (False, True))
        say(f"{task[0]}, {task[1]}, from {task[2]}: {needed / computed:.0%} of {computed} forces")
    for starts in 1, 3000:
        computed = fresh(forces, "paths", "hypercube", starts, True)
        say(f"paths, from {starts}: {starts * 1000 / computed:.0%} of {computed} forces")
