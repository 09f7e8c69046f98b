"""Harmonic rates over one saddle. With λ the eigenvalues against the masses or the friction,

    overdamped (Eyring-Kramers):   k = sqrt|λ₁| ν exp(-ΔE / kT)
    with inertia (Vineyard):       k = ν exp(-ΔE / kT)
    ν = sqrt(Π λ at the minimum / Π λ > 0 at the saddle) / 2π

A symmetry's zero modes have no λ. Each point has the volume of its orbit in their place, over
sqrt(2π kT) for each of them (Langer's theory).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxhisd.landscape.graph import Point
from jaxhisd.paths.harmonic import (
    LARGEST,
    Harmonic,
    bind_weighed,
    harmonic,
    masses_of,
    per_second,
    require_fixed_cell,
)
from jaxhisd.paths.sides import require_joined
from jaxhisd.paths.sparse_harmonic import sparse_harmonic, with_wide_pattern
from jaxhisd.problem.black_box.budget import budgeted
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.problem import Problem
from jaxhisd.search.classify import classify
from jaxhisd.search.results import Saddle

_STATIONARY = 0.05  # of the length: a longer Newton step would change the eigenvalues
_SAME_BARRIER = 1e-3
_STEPS_APART = 4  # Newton steps, by which two images of an inexact point may differ


@dataclass(frozen=True)
class Rate:
    """`rate` = `prefactor` × exp(-`barrier` / kT). The first two are shaped like kT.

    >>> round(hs.vineyard(hs.models.hypercube(), [1.0], [0.0], 0.1).barrier, 4)
    1.0
    """

    rate: Any
    prefactor: Any
    barrier: float


@own_settings()
@budgeted
def vineyard(
    system: Any, minimum: Any, saddle: Any, kT: Any, *, masses: Any = None, args: PyTree = None
) -> Rate:
    """The rate of harmonic transition state theory, from a minimum over one saddle.

    It is per second for ASE atoms. Multiply it by the number of equivalent ways out.

    Args:
        minimum, saddle: Each a point of a route or a landscape, a `Saddle`, an x, or ASE atoms.
            The saddle must lead down to the minimum, or to a copy of it. Unless they are
            neighbours on a route or in a landscape, it is descended to check that.
        kT: One thermal energy or several, in the units of the energy.
        masses: As for `frequencies`.

    >>> escape = hs.vineyard(hs.models.hypercube(), [1.0], [0.0], 0.1)
    >>> round(float(2 * np.pi * escape.prefactor) ** 2, 2)
    8.0
    """
    require_fixed_cell(system)
    states = {"minimum": minimum, "saddle": saddle}
    problem, xs = bind_weighed(
        system, args, masses_of(system, masses, minimum, saddle), "masses", **states
    )
    return _rate(system, args, problem, xs, states, kT, overdamped=False)


@own_settings()
@budgeted
def eyring_kramers(
    system: Any, minimum: Any, saddle: Any, kT: Any, *, friction: Any = None, args: PyTree = None
) -> Rate:
    """The same for overdamped motion, Γ dx = -∇E dt + sqrt(2 kT Γ) dW.

    Args:
        minimum, saddle, kT: As for `vineyard`.
        friction: Γ, given like masses. By default the system's metric, or else 1.

    >>> escape = hs.eyring_kramers(hs.models.hypercube(), [1.0], [0.0], 0.1)
    >>> round(float(2 * np.pi * escape.prefactor) ** 2, 2)
    32.0
    """
    require_fixed_cell(system)
    states = {"minimum": minimum, "saddle": saddle}
    problem, xs = bind_weighed(system, args, friction, "friction", **states)
    return _rate(system, args, problem, xs, states, kT, overdamped=True)


def _rate(
    system: Any, args: Any, problem: Problem, xs: Any, states: dict, kT: Any, overdamped: bool
) -> Rate:
    kT = _thermal(kT)
    if not problem.system.has_energy:
        raise ValueError("A rate needs the barrier, and this BlackBox has no energy; give energy=.")
    problem, points = with_wide_pattern(problem, xs[1]), []
    for index, (name, state) in enumerate(states.items()):
        judged = isinstance(state, Point) or isinstance(state, Saddle) and state.success
        verdict = state if judged else classify(system, problem.layout.state(xs[index]), args=args)
        _require_regular(verdict, index, name)
        points.append(_expanded(problem, xs[index], name))
        _require_stationary(points[-1], index, name)
    low, top = points
    barrier = top.energy - low.energy
    orbits = _orbit_ratio(problem, xs, points) if low.motions or top.motions else 1.0
    if not _are_neighbours(states["minimum"], states["saddle"], xs[0], barrier):
        require_joined(system, states["minimum"], states["saddle"], args)
    growth = -float(top.eigenvalues[0])
    stable = low.log_determinant - top.log_determinant + np.log(growth)
    speed = np.sqrt(growth) if overdamped else per_second(problem.system)
    logarithm = stable / 2 + np.log(speed * orbits / (2 * np.pi))
    logarithm = logarithm + (low.motions - top.motions) / 2 * np.log(2 * np.pi * kT)
    return Rate(np.exp(logarithm - barrier / kT), np.exp(logarithm), barrier)


def _expanded(problem: Problem, x: np.ndarray, name: str) -> Harmonic:
    point = sparse_harmonic(problem, x, name)
    if point is None and len(x) > LARGEST:
        raise ValueError(
            f"Beyond {LARGEST} unknowns a rate needs a sparse Hessian that can be factored on the "
            f"CPU, and the one at {name} is not of that kind. Use a coarser grid, or fix what is "
            "far from the reaction."
        )
    return point or harmonic(problem, x, name)


def _are_neighbours(minimum: Any, saddle: Any, x: np.ndarray, barrier: float) -> bool:
    """Whether a descent from the saddle has already led to the minimum at x, under these args."""
    if not (isinstance(minimum, Point) and isinstance(saddle, Point)):
        return False
    unchanged = np.isclose(saddle.energy - minimum.energy, barrier, _SAME_BARRIER, 0)
    return bool(unchanged) and any(np.array_equal(x, end) for end in saddle._below)


def _thermal(kT: Any) -> np.ndarray:
    values = np.asarray(kT)
    if values.dtype.kind not in "fiu":
        raise TypeError(f"kT must be a number or an array of numbers, not {kT!r}.")
    if not np.all((values > 0) & np.isfinite(values)):
        raise ValueError(f"kT must be finite and > 0, in the units of the energy, not {kT}.")
    return values.astype(float)


def _require_regular(verdict: Any, index: int, name: str) -> None:
    if verdict.nullity:
        raise ValueError(
            f"{name} has {verdict.nullity} zero mode(s) that no declared symmetry explains, so the "
            "harmonic rate does not exist. Declare the symmetry, or fix what is free to move."
        )
    if verdict.index != index:
        raise ValueError(
            f"{name} has index {verdict.index}, not {index}. Give the minimum first and then the "
            "saddle, as in route.points[:2]."
        )


def _require_stationary(point: Harmonic, index: int, name: str) -> None:
    if not point.offset <= _STATIONARY or point.unstable != index:
        raise ValueError(
            f"{name} is not a stationary point of index {index} of this system and these args. "
            f"Refine it with hs.find_saddle(system, {name}, {index})."
        )


def _orbit_ratio(problem: Problem, xs: np.ndarray, points: list[Harmonic]) -> float:
    """The volume of the saddle's images under the continuous symmetry, over the minimum's."""
    from jaxhisd.paths.orbits.volume import orbit_volume  # SciPy's parts are slow to import

    low, top = (
        orbit_volume(problem, x, point.motions, _STEPS_APART * point.uncertainty, name)
        for x, point, name in zip(xs, points, ("minimum", "saddle"), strict=True)
    )
    return top / low
