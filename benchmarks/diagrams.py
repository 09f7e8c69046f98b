"""Bifurcation diagrams of three PDEs, with compiling included."""

import time
from argparse import Namespace
from typing import Any

import numpy as np

import jaxhisd as hs
from benchmarks.harness import fresh, once, say
from tests.continuation.systems import brusselator, carrier, nematic


def timed(name: str, system: Any, x0: np.ndarray, over: tuple, *values: float, **more: Any) -> None:
    began = time.process_time()
    seconds, diagram = once(lambda: hs.follow(system, x0, over=over, progress=False, **more))
    counts = (
        f"{len(diagram.branches)} + {len(diagram.cycles)} branches, {len(diagram.events)} events"
    )
    say(f"{name}: {counts}, {seconds:.0f} s, {time.process_time() - began:.0f} s of CPU")
    for p in values:
        copies = [point.copies for point in diagram.at(p)]
        say(f"  at {p:g}: {len(copies)} classes, {sum(copies)} solutions")


def on_a_line() -> None:
    timed("Carrier", carrier(400), np.zeros(400), (0.25, 0.0025), 0.01, 0.0025)


def on_a_square() -> None:
    timed("nematic 32²", nematic(), np.zeros((32, 32, 2)), (2, 30), 30)


def oscillating(cycles: bool) -> None:
    """The shorter range has one Hopf point, and the longer three."""
    x0 = np.repeat([[2.0], [2.7]], 50, axis=1)
    timed(
        "Brusselator" + " with cycles" * cycles,
        hs.Field(brusselator),
        x0,
        (0.3, 1.0 if cycles else 1.8),
        cycles=cycles,
    )


def main(options: Namespace) -> None:
    fresh(on_a_line)
    fresh(on_a_square)
    fresh(oscillating, False)
    fresh(oscillating, True)
