"""Bifurcation diagrams of two PDEs, with compiling included."""

from argparse import Namespace

import numpy as np

import jaxhisd as hs
from benchmarks.harness import fresh, once, say
from tests.continuation.systems import carrier, nematic


def timed(name: str, system: hs.Energy, x0: np.ndarray, over: tuple, *values: float) -> None:
    seconds, diagram = once(lambda: hs.follow(system, x0, over=over, progress=False))
    say(f"{name}: {len(diagram.branches)} branches, {len(diagram.events)} events, {seconds:.0f} s")
    for p in values:
        copies = [point.copies for point in diagram.at(p)]
        say(f"  at {p:g}: {len(copies)} classes, {sum(copies)} solutions")


def on_a_line() -> None:
    timed("Carrier", carrier(400), np.zeros(400), (0.25, 0.0025), 0.01, 0.0025)


def on_a_square() -> None:
    timed("nematic 32²", nematic(), np.zeros((32, 32, 2)), (2, 30), 30)


def main(options: Namespace) -> None:
    fresh(on_a_line)
    fresh(on_a_square)
