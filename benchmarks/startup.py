"""The first call in a fresh process, timed after the imports, and the same call again."""

import sys
import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness import fresh, once, say

ROUNDS = 3


def adatom(hs: Any, calculating: list[float]) -> Any:
    from ase.build import add_adsorbate, fcc100
    from ase.calculators.emt import EMT
    from ase.constraints import FixAtoms

    class Timed(EMT):
        def calculate(self, *inputs: Any, **keywords: Any) -> None:
            began = time.perf_counter()
            super().calculate(*inputs, **keywords)
            calculating.append(time.perf_counter() - began)

    slab = fcc100("Al", size=(2, 2, 3))
    add_adsorbate(slab, "Au", 1.9, "bridge", offset=(0.1, 0))
    slab.center(axis=2, vacuum=4.0)
    slab.set_constraint(FixAtoms(mask=slab.get_tags() > 1))
    slab.calc = Timed()
    system = hs.Atomistic(slab)
    return hs.find_saddle(system, system.x0, 1)


def calls(hs: Any, calculating: list[float]) -> dict[str, Callable]:
    surface, cube = hs.models.muller_brown(), hs.models.hypercube()

    def box() -> Any:
        return hs.BlackBox(lambda x: np.array([x[0] ** 3 - x[0], x[1]]))

    return {
        "find_saddle, Müller-Brown": lambda: hs.find_saddle(surface, [0.15, 0.25], 1),
        "a new BlackBox": lambda: hs.find_saddle(box(), [0.3, 0.2], 1),
        "new Atoms, less the time of EMT": lambda: adatom(hs, calculating),
        "explore, hypercube N = 4": lambda: hs.explore(cube, np.linspace(0.7, 1.3, 4)),
        "connect, Müller-Brown": lambda: hs.connect(surface, [-0.5, 1.5], [0.6, 0.0]),
        "follow, a cubic": lambda: hs.follow(
            hs.Field(lambda x, p: p + x - x**3), [0.0], over=(-1, 1)
        ),
    }


def timed(name: str, checkout: str | None) -> list[float]:
    if checkout:
        sys.path.insert(0, checkout)
    import ase.build  # noqa: F401
    import ase.calculators.emt  # noqa: F401

    import jaxhisd as hs

    calculating: list[float] = []
    call, seconds = calls(hs, calculating)[name], []
    for _ in range(2):
        calculating.clear()
        elapsed, result = once(call)
        assert getattr(result, "success", True), result
        seconds.append(elapsed - sum(calculating))
    return seconds


def names() -> list[str]:
    import jaxhisd as hs

    return list(calls(hs, []))


def main(options: Namespace) -> None:
    checkouts = [None, options.baseline] if options.baseline else [None]
    for name in fresh(names):
        runs = [[fresh(timed, name, checkout) for checkout in checkouts] for _ in range(ROUNDS)]
        (first, again), *others = np.median(runs, axis=0)
        line = f"{name}: {first:.2f} s, and again {again:.3f} s"
        for old_first, old_again in others:
            line += f"; the baseline takes {old_first / first:.1f}x and {old_again / again:.2f}x"
        say(line)
