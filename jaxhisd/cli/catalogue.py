"""The models by name, each with its parameters and a start."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from jaxhisd import models
from jaxhisd.io.reading import MAX_NUMBERS
from jaxhisd.models.magnet import ZEEMAN
from jaxhisd.problem.symmetries.grids import Fourier
from jaxhisd.problem.symmetries.rotations import FEWEST_CELLS
from jaxhisd.problem.system import System


@dataclass(frozen=True)
class Model:
    """`system` takes `parameters`; `start` a generator and `sizes` (default, least, most).

    A `meshed` system takes the sizes too, so no start can change them.
    """

    about: str
    system: Callable[..., System]
    start: Callable[..., np.ndarray]
    sizes: Mapping[str, tuple[int, int, int]] = field(default_factory=dict)
    parameters: Mapping[str, float] = field(default_factory=dict)
    meshed: bool = False
    counts: str = "coordinates"  # what n is the number of; or "particles", or "cells" along a side

    @property
    def defaults(self) -> dict[str, float]:
        return {**{name: size[0] for name, size in self.sizes.items()}, **self.parameters}

    def build(self, given: Mapping[str, float], seed: int) -> tuple[System, np.ndarray]:
        for name in sorted(given.keys() - self.defaults.keys()):
            known = ", ".join(self.defaults) or "none"
            raise ValueError(f"This model has no parameter {name}; it has {known}.")
        values = {**self.defaults, **given}
        for name, (_, least, most) in self.sizes.items():
            if values[name] % 1 or not least <= values[name] <= most:
                raise ValueError(f"--param {name} must be a whole number from {least} to {most}.")
        sizes = {name: int(values[name]) for name in self.sizes}
        numbers = {name: values[name] for name in self.parameters}
        start = self.start(np.random.default_rng(seed), **sizes)
        return self.system(**numbers, **(sizes if self.meshed else {})), start

    def require_within_limit(self, x: np.ndarray) -> None:
        """A start sets the size too, and must keep to the same limit as n."""
        if not self.sizes:
            return
        count, most, what = x.size * (1 + np.iscomplexobj(x)), self.sizes["n"][2], self.counts
        if what == "particles":
            count = max(len(x), math.prod(x.shape[:-1]))
        elif what == "cells":
            most, what = MAX_NUMBERS, "numbers"
        if count > most:
            raise ValueError(
                f"--start has {count:,} {what}, but this model takes at most {most:,}; give a "
                "smaller start, or write the system as FILE.py:NAME."
            )


def _at(*x: float) -> Callable[..., np.ndarray]:
    return lambda rng: np.array(x, float)


def _cluster(rng: np.random.Generator, n: int) -> np.ndarray:
    """The n close-packed sites nearest a random centre, shaken out of their symmetry."""
    reach = math.ceil(n ** (1 / 3)) + 1
    cells = np.array(list(itertools.product(range(-reach, reach + 1), repeat=3)))
    sites = cells[cells.sum(axis=1) % 2 == 0] / math.sqrt(2)
    x = sites[np.argsort(np.linalg.norm(sites - rng.random(3), axis=1))[:n]]
    return 1.1 * (x - x.mean(axis=0) + 0.04 * rng.normal(size=x.shape))


def _spiral(rng: np.random.Generator, n: int) -> np.ndarray:
    """Points spread over the unit sphere, shaken likewise."""
    z, turn = 1 - (2 * np.arange(n) + 1) / n, np.arange(n) * np.pi * (3 - math.sqrt(5))
    x = np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
    x += 0.2 / math.sqrt(n) * rng.normal(size=x.shape)
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def _zero_field(rng: np.random.Generator, n: int, dim: int) -> np.ndarray:
    if n**dim > MAX_NUMBERS:
        raise ValueError(f"The grid may have {MAX_NUMBERS:,} cells; lower n or dim.")
    return np.zeros((n,) * dim)


def _cloud(rng: np.random.Generator, n: int) -> np.ndarray:
    """Round and blunt, as the ground state is at the default parameters."""
    x, y = (np.mgrid[:n, :n] - (n - 1) / 2) / n
    return np.exp(-((np.hypot(x, y) / 0.22) ** 3)).astype(complex)


def _skyrmion(rng: np.random.Generator, n: int) -> np.ndarray:
    """One that is about to collapse: from there the way down leads to both stable states."""
    x, y = np.mgrid[:n, :n] - (n // 2 + 0.5)
    tilt, around = np.pi * np.exp(-np.hypot(x, y)), np.arctan2(y, x)
    return np.dstack([np.sin(tilt) * np.cos(around), np.sin(tilt) * np.sin(around), np.cos(tilt)])


MODELS = {
    "muller-brown": Model("three minima and two saddles", models.muller_brown, _at(-0.5, 1.5)),
    "butterfly": Model("a quartic surface with nine points", models.butterfly, _at(0.1, 0.1)),
    "eckhardt": Model("three hills in a channel", models.eckhardt, _at(1.5, 1.2)),
    "minyaev-quapp": Model("three cosines on a torus", models.minyaev_quapp, _at(1, 1)),
    "three-gene": Model("a field that is not a gradient", models.three_gene, _at(4.1, 3.4, 3.7)),
    "hypercube": Model(
        "n double wells, with 3^n points",
        models.hypercube,
        lambda rng, n: np.full(n, 0.1),
        {"n": (3, 1, 100_000)},
    ),
    "stiff-rosenbrock": Model(
        "a stiff chain, with index 5 at x = 1",
        models.stiff_rosenbrock,
        lambda rng, n: 1 + 0.01 * rng.normal(size=n),
        {"n": (20, 6, 100_000)},
    ),
    "lennard-jones": Model(
        "a cluster of n particles",
        models.lennard_jones,
        _cluster,
        {"n": (4, 2, 1000)},
        counts="particles",
    ),
    "morse": Model(
        "a cluster of n particles, of range 1/rho",
        models.morse,
        _cluster,
        {"n": (4, 2, 1000)},
        {"rho": 6.0},
        counts="particles",
    ),
    "thomson": Model(
        "n charges on a sphere", models.thomson, _spiral, {"n": (5, 2, 1000)}, counts="particles"
    ),
    "allen-cahn": Model(
        "a phase field on a periodic grid of n^dim cells",
        functools.partial(models.allen_cahn, preconditioner=Fourier()),
        _zero_field,
        {"n": (64, 4, MAX_NUMBERS), "dim": (2, 1, 3)},
        {"kappa": 0.02, "shear": 0.0},
        counts="cells",
    ),
    "landau-de-gennes": Model(
        "a nematic in a square well, on n^2 nodes",
        models.landau_de_gennes,
        lambda rng, n: np.zeros((n, n, 2)),
        {"n": (16, 4, 1000)},
        {"lambda2": 30.0},
        counts="cells",
    ),
    "gross-pitaevskii": Model(
        "a condensate in a round trap, on n^2 cells",
        models.gross_pitaevskii,
        _cloud,
        {"n": (40, FEWEST_CELLS, 1000)},
        {"beta": 50.0, "half_width": 6.0},
        counts="cells",
    ),
    "chiral-magnet": Model(
        "a skyrmion among n^2 spins",
        models.chiral_magnet,
        _skyrmion,
        {"n": (21, 4, 800)},
        {"exchange": 10.0, "dmi": 6.0, "zeeman": ZEEMAN},
        counts="cells",
    ),
    "carrier": Model(
        "a boundary value problem, on n nodes",
        lambda eps, n: models.carrier(eps, mesh=n),
        lambda rng, n: np.zeros(n),
        {"n": (400, 1, 100_000)},
        {"eps": 0.0025},
        meshed=True,
    ),
}
