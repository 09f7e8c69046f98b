"""More cores, slow members, larger problems, and start-up."""

import subprocess
import sys
from argparse import Namespace

import jax.numpy as jnp
import numpy as np

import jaxhisd as hs
from benchmarks.harness import fresh, once, peak_bytes, race, say


def starts(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0, 3, (count, 2))


def paths(count: int) -> tuple[float, int]:
    xs, options = starts(count), {"dt": 1e-3, "t_end": 1, "v0": [[0, 1]], "save_every": None}
    run = {"": lambda: hs.simulate_batch(hs.models.butterfly(), xs / 6, 1, **options).x[0]}
    return race(run, 3)[""][0], peak_bytes()


def searches(count: int) -> tuple[float, int]:
    xs = starts(count)
    run = {"": lambda: hs.find_saddles(hs.models.minyaev_quapp(), xs, 1).steps}
    return race(run, 3)[""][0], peak_bytes()


def unknowns(size: int, dense: bool | None = False) -> tuple[float, int]:
    """By products at every size. The default takes a sparse factor for the smaller one."""

    def energy(x: jnp.ndarray) -> jnp.ndarray:
        depth = jnp.ones(len(x)).at[:3].set(jnp.array([-1, 0.3, 0.5]))
        return jnp.sum(depth * x**2 + x**4) + 0.1 * jnp.sum(jnp.diff(x) ** 2)

    x0 = 0.05 * np.random.default_rng(0).normal(size=size)
    method = hs.TrustRegion(dense=dense)
    seconds, _, saddle = race({"": lambda: hs.find_saddle(energy, x0, 1, method=method)}, 2)[""]
    assert saddle.success
    return seconds, peak_bytes()


def points(count: int) -> tuple[float, int]:
    def run() -> int:
        return len(hs.explore(hs.models.hypercube(), np.ones(10), max_points=count).points)

    return race({"": run}, 1)[""][0], peak_bytes()


def stragglers(count: int) -> None:
    """With a fixed step, the number of steps is inversely proportional to the stiffness."""

    def run(stiffness: np.ndarray) -> np.ndarray:
        found = hs.find_saddles(
            bowl, starts(count), 1, method=hs.FixedStep(0.5), args=stiffness, args_per_start=True
        )
        assert found.success.all()
        return found.steps

    def bowl(x: jnp.ndarray, stiffness: jnp.ndarray) -> jnp.ndarray:
        return stiffness * (x[0] ** 2 - x[1] ** 2) / 2

    kinds = {"fast": 0.3, "slow": 0.0028, "mixed": np.where(np.arange(count) % 100, 0.3, 0.0028)}
    stiffness = {name: np.broadcast_to(value, count) for name, value in kinds.items()}
    slow = once(lambda: run(stiffness["fast"])) and once(lambda: run(stiffness.pop("slow")))
    results = race({name: lambda s=s: run(s) for name, s in stiffness.items()}, 3)
    work = 0.99 * results["fast"][0] + 0.01 * slow[0]
    factor = slow[1].mean() / results["fast"][2].mean()
    say(
        f"{count} searches, 1% of them {factor:.0f}x slower: "
        f"{results['mixed'][0] / work:.2f}x the sum of the work"
    )


def import_seconds() -> float:
    code = (
        "import jax, equinox, optax, time; t = time.perf_counter(); from jaxhisd import *; "
        "print(time.perf_counter() - t)"
    )
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))


def main(options: Namespace) -> None:
    say(f"import jaxhisd, after jax, equinox and optax: {import_seconds():.2f} s")
    for job, count in (paths, 100_000), (searches, 50_000):
        one, two = (fresh(job, count, cores=cores)[0] for cores in (1, 2))
        say(f"{count} {job.__name__}: {two:.2f} s on two cores, {one / two:.2f}x one core")
    for count in 1000, 8192:
        fresh(stragglers, count)
    for job, count in (paths, 100_000), (searches, 20_000), (unknowns, 100_000), (points, 2000):
        (t, memory), (t10, memory10) = (fresh(job, n) for n in (count, 10 * count))
        say(
            f"{count} to {10 * count} {job.__name__}: {t10 / t:.1f}x the time ({t10:.1f} s), "
            f"{memory10 / memory:.1f}x the memory ({memory10 / 1e9:.2f} GB)"
        )
    say(f"100000 unknowns with a sparse factor: {fresh(unknowns, 100_000, None)[0]:.1f} s")
