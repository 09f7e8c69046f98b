"""The Euler kernel on one core, against NumPy, textbook JAX and hand-derived C."""

import ctypes
import shutil
import subprocess
import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxhisd as hs
from benchmarks.harness import fresh, race, say

DT = 1e-4


def numpy_loop(xs: np.ndarray, v0: np.ndarray, steps: int) -> np.ndarray:
    """The butterfly, one start at a time, with hand-written derivatives."""
    ends = []
    for p in xs:
        v = v0[0]
        for _ in range(steps):
            x, y = p
            g = np.array(
                [
                    x * (4 * x * x - 3 * y * y + 2 * y - 4),
                    x * x * (1 - 3 * y) + y * (2 + y * (4 * y - 6)),
                ]
            )
            xx, yy = 12 * x * x - 3 * y * y + 2 * y - 4, 2 - 3 * x * x + 12 * y * (y - 1)
            hv = np.array([[xx, x * (2 - 6 * y)], [x * (2 - 6 * y), yy]]) @ v
            p, v = p - DT * (g - 2 * (v @ g) * v), v - DT * (hv - (v @ hv) * v)
            v = v / np.linalg.norm(v)
        ends.append(p)
    return np.array(ends)


def textbook_step(force: Callable, dt: float, x: jax.Array, v: jax.Array) -> tuple:
    """The frame is in columns. For an energy, `jacfwd` of the force is what `hessian` computes."""
    value, jv = force(x), jax.jacfwd(force)(x) @ v
    c = v.T @ jv
    q, r = jnp.linalg.qr(v + dt * (jv - v @ (jnp.triu(c) + jnp.triu(c, 1))))
    return x + dt * (value - 2 * v @ (v.T @ value)), q * jnp.sign(jnp.diag(r))


def textbook(energy: Callable, steps: int) -> Callable:
    def step(state: tuple, _: None) -> tuple:
        return textbook_step(lambda x: -jax.grad(energy)(x), DT, *state), None

    def path(x: jax.Array, v: jax.Array) -> jax.Array:
        return jax.lax.scan(step, (x, v.T), length=steps)[0][0]

    return jax.jit(jax.vmap(path, (0, None)))


def c_kernel(name: str, xs: np.ndarray, v0: np.ndarray, steps: int) -> Callable | None:
    if not (compiler := shutil.which("cc")):
        return None
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/limit.so"
        common = [compiler, "-O3", "-march=native", "-ffast-math", "-fopenmp-simd", "-fPIC"]
        source = str(Path(__file__).with_name("limit.c"))
        for width in ["-mprefer-vector-width=512"], []:
            built = subprocess.run([*common, *width, "-c", source, "-o", f"{folder}/limit.o"])
            if built.returncode == 0:
                break
        else:
            return None
        # Linking without -ffast-math leaves this process's rounding modes alone.
        subprocess.run([compiler, "-shared", f"{folder}/limit.o", "-o", library, "-lm"], check=True)
        kernel = getattr(ctypes.CDLL(library), name)

    def run() -> np.ndarray:
        parts = np.vstack([xs.T, np.tile(v0.T, len(xs))]).copy()
        pointers = [ctypes.c_void_p(part.ctypes.data) for part in parts]
        kernel(ctypes.c_long(len(xs)), ctypes.c_long(steps), ctypes.c_double(DT), *pointers)
        return parts[:2].T

    return run


def chain(x: jax.Array) -> jax.Array:
    return jnp.sum((x**2 - 1) ** 2) + jnp.sum((x[1:] - x[:-1]) ** 2)


def compare(name: str, size: int, index: int, starts: int, steps: int) -> None:
    rng = np.random.default_rng(0)
    xs = rng.uniform(-0.5, 0.5, (starts, size))
    v0 = np.linalg.qr(rng.normal(size=(size, index)))[0].T
    energy = chain if name == "chain" else getattr(hs.models, name)().fn
    plain, few = textbook(energy, steps), starts // 8
    options = {"dt": DT, "t_end": steps * DT, "v0": v0, "save_every": None}
    runners = {
        "jaxhisd": lambda: hs.simulate_batch(energy, xs, index, **options).x[:, -1],
        "textbook JAX": lambda: plain(xs[:few], v0),
    }
    if name == "butterfly":
        runners["NumPy loop"] = lambda: numpy_loop(xs[:4], v0, steps)
    if name != "chain" and (kernel := c_kernel(name, xs, v0, steps)):
        runners["C"] = kernel
    results = race(runners)
    ours, compiling, ends = results.pop("jaxhisd")
    say(
        f"{name}, N = {size}, k = {index}: {ours / starts / steps * 1e9:.1f} ns a step, "
        f"compile {compiling:.1f} s"
    )
    for other, (seconds, compiling, theirs) in results.items():
        np.testing.assert_allclose(theirs, ends[: len(theirs)], atol=1e-9)
        ratio = seconds / len(theirs) / (ours / starts)
        verdict = (
            f"we are {ratio:.1f}x faster" if ratio > 1 else f"we take {1 / ratio:.2f}x as long"
        )
        each = seconds / len(theirs) / steps * 1e9
        say(f"    {other}: {each:.1f} ns, compile {compiling:.1f} s; {verdict}")


def grid_step() -> None:
    system, rng, steps = hs.models.allen_cahn(), np.random.default_rng(0), 400
    x, v0 = 0.1 * rng.normal(size=(256, 256)), rng.normal(size=(5, 256, 256))
    gradient = jax.grad(system.fn)
    descent = jax.jit(lambda x: jax.lax.fori_loop(0, steps, lambda _, x: x - gradient(x), x))
    options = {"dt": 1.0, "t_end": steps, "v0": v0, "save_every": None}
    results = race(
        {"step": lambda: hs.simulate(system.fn, x, 5, **options).x, "gradient": lambda: descent(x)}
    )
    (step, compiling, _), (one, _, _) = results["step"], results["gradient"]
    say(
        f"Allen-Cahn 256², k = 5: {step / steps * 1e6:.0f} µs a step = {step / one:.1f} gradients, "
        f"compile {compiling:.1f} s"
    )


def main(options: Namespace) -> None:
    fresh(compare, "butterfly", 2, 1, 4096, 4000, cores=1)
    fresh(compare, "minyaev_quapp", 2, 1, 4096, 2000, cores=1)
    fresh(compare, "chain", 10, 3, 1024, 400, cores=1)
    fresh(compare, "chain", 100, 10, 128, 200, cores=1)
    fresh(grid_step, cores=1)
