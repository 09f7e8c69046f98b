"""The cost of a path error of 1e-6 with each scheme, on the paper's first example."""

from argparse import Namespace

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jaxhisd as hs
from benchmarks.harness import fresh, race, say

OUTPUTS, TARGET = 4, 1e-6


def exact(system: hs.Energy) -> np.ndarray:
    gradient, hessian = jax.jit(jax.grad(system.fn)), jax.jit(jax.hessian(system.fn))

    def rate(_: float, y: np.ndarray) -> np.ndarray:
        g, hv, v = np.asarray(gradient(y[:2])), np.asarray(hessian(y[:2])) @ y[2:], y[2:]
        return np.r_[2 * (v @ g) * v - g, (v @ hv) * v - hv]

    times = np.linspace(0, 1, OUTPUTS + 1)
    return solve_ivp(rate, (0, 1), [1, 1, 0, 1], "DOP853", times, rtol=1e-12, atol=1e-12).y[:2].T


def compare() -> None:
    system = hs.models.minyaev_quapp()
    truth, runners, labels = exact(system), {}, {}
    for name in "Euler", "Heun", "RK4", "Adaptive":
        for level in range(40):
            steps = 1 if name == "Adaptive" else int(2 ** (level / 2 + 2))
            tol = 10 ** (-3 - level / 2)
            scheme = hs.Adaptive(tol, tol) if name == "Adaptive" else getattr(hs, name)()
            options = {"dt": 1 / OUTPUTS / steps, "t_end": 1, "save_every": steps, "scheme": scheme}
            path = hs.simulate(system, [1, 1], 1, v0=[[0, 1]], **options)
            if np.linalg.norm(path.x - truth, axis=1).max() <= TARGET:
                break
        labels[name] = f"tolerance {tol:.0e}" if name == "Adaptive" else f"{OUTPUTS * steps} steps"
        # Under jit, so that the time is the scheme's and not that of checking the arguments.
        run = jax.jit(lambda x, o=options: hs.simulate(system, x, 1, v0=[[0, 1]], **o).x)
        runners[name] = lambda run=run: run(np.ones(2))
    results = race(runners)
    for name, (seconds, _, _) in results.items():
        ratio = results["Euler"][0] / seconds
        say(f"{name}: {labels[name]}, {seconds * 1e3:.3f} ms, {ratio:.0f}x cheaper than Euler")


def main(options: Namespace) -> None:
    fresh(compare, cores=1)
