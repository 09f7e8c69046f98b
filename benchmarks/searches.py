"""Large and stiff searches: products, steps and memory."""

from argparse import Namespace

import jax
import jax.numpy as jnp
import numpy as np

import jaxhisd as hs
from benchmarks.harness import fresh, once, peak_bytes, say


def rosenbrock() -> None:
    model, rng = hs.models.stiff_rosenbrock(), np.random.default_rng(0)
    starts = [1 + 0.1 * u / np.linalg.norm(u) for u in rng.normal(size=(5, 1000))]
    values, vectors = np.linalg.eigh(jax.hessian(model.fn)(starts[0]))
    inverse = jnp.asarray(vectors / np.abs(values) @ vectors.T)
    diagonal = jnp.abs(jnp.diag(jax.hessian(model.fn)(starts[0])))
    for name, preconditioner in [
        ("no preconditioner", None),
        ("Jacobi", lambda r: r / diagonal),
        ("|H|⁻¹ at the first start", lambda r: inverse @ r),
    ]:
        system = hs.Energy(model.fn, preconditioner=preconditioner)
        found = [hs.find_saddle(system, x, 5, tol=1e-6) for x in starts]
        counts = [int(s.products + s.gradients) for s in found if s.success]
        say(
            f"stiff Rosenbrock, {name}: {len(counts)} of 5, "
            f"{min(counts)}-{max(counts)} products and gradients"
        )


def allen_cahn(n: int) -> None:
    system = hs.models.allen_cahn(preconditioner=hs.Fourier())
    wave, rng = np.cos(2 * np.pi * np.arange(n) / n), np.random.default_rng(0)
    guesses = {"stripe": 0.7 * wave[:, None] + 0 * wave, "diamond": 0.4 * (wave[:, None] + wave)}
    for index, (name, guess) in enumerate(guesses.items(), 1):
        start = guess + 0.05 * rng.normal(size=guess.shape)
        seconds, s = once(lambda start=start, index=index: hs.find_saddle(system, start, index))
        say(
            f"Allen-Cahn {n}², {name}: {s.status.name}, E = {s.energy:.6f}, {s.steps} steps, "
            f"{s.products} products, {seconds:.0f} s with compiling, "
            f"peak {peak_bytes() / 1e9:.2f} GB"
        )


def main(options: Namespace) -> None:
    fresh(rosenbrock)
    for n in 64, 256, 1024:
        fresh(allen_cahn, n)
