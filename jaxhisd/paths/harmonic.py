"""A point's whole spectrum against the masses, and the frequencies that follow from it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhisd.arrays import xp
from jaxhisd.curvature.dense import Dense
from jaxhisd.curvature.split import Split
from jaxhisd.linalg.vectors import norm
from jaxhisd.measure.audit import audit
from jaxhisd.measure.survey import measure_on_host
from jaxhisd.parallel.launch import execute
from jaxhisd.paths.ends import bind_states
from jaxhisd.problem.binding import as_system
from jaxhisd.problem.black_box.budget import budgeted, raise_failure
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.local import Local
from jaxhisd.problem.metric import Metric
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.system import System

LARGEST = 5000  # unknowns, for which all eigenvalues take about a minute
_CENTRAL = 2.5  # times a one-sided step: a central difference bends less, so it can be longer


class Harmonic(NamedTuple):
    """The eigenvalues are against the masses, without constraints and zero modes."""

    eigenvalues: np.ndarray  # all of them, or from a sparse factor the lowest few
    log_determinant: float  # of the magnitudes of all
    unstable: int
    energy: float
    offset: float  # Newton's step, as a part of the length
    uncertainty: float  # the same at most, in the user's units
    motions: int  # of the symmetry, that move this point


def _harmonic(problem: Problem, x: Array) -> tuple[Array, ...]:
    here, dense = Local(problem, x), Dense()
    energy = problem.energy(x)
    modes, _ = dense.lowest_modes(here, dense.blank(problem, x, x[None][:0]), xp.int32(0), True)
    split = Split(here, dense, modes)
    distance = norm(split.parts / split.sizes)
    return dense.in_user_units(here, modes)[0], modes.count, energy, distance


def offsets(problem: Problem, distance: Any) -> tuple[float, float]:
    """A Newton step's length in the measured units, as the `offset` and the `uncertainty`."""
    return float(distance / problem.scales.length), float(np.max(problem.to_user(distance)))


def weighed(system: Any, masses: Any, x: Any, name: str = "masses") -> System:
    """The system with the masses as its metric. Particles may have one number each."""
    system = as_system(system)
    if not system.is_gradient:
        raise TypeError(
            "This needs an energy, and a field has none. For its eigenvalues, use hs.classify."
        )
    if masses is None:
        return system
    shape = getattr(x, "shape", ())
    if len(shape) == 2 and not hasattr(masses, "nnz") and np.shape(masses) == shape[:1]:
        masses = np.reshape(masses, (-1, 1))
    try:
        return system.weighed_by(Metric.of(masses))
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("metric", name)) from None


def bind_weighed(
    system: Any, args: PyTree, masses: Any, name: str, **states: Any
) -> tuple[Problem, np.ndarray]:
    plain, xs = bind_states(system, args, **states)
    system = weighed(plain.system, masses, plain.layout.unflatten(xs[0]), name)
    if masses is not None and system.metric is not None:
        try:
            system = system.weighed_by(system.metric.fitted(plain.layout, xs.dtype))
        except ValueError as error:
            raise ValueError(str(error).replace("metric", name)) from None
    return dataclasses.replace(plain, system=system), xs


def harmonic(problem: Problem, x: np.ndarray, name: str) -> Harmonic:
    """x is in the user's units. A black box takes two calls for each unknown."""
    if len(x) > LARGEST:
        raise ValueError(
            f"This needs every eigenvalue, which is offered for up to {LARGEST} unknowns, not "
            f"{len(x)}. Use a coarser grid, or fix the atoms that are far from the reaction."
        )
    measured = measure_on_host(problem, x)
    audit(problem, x, name, measured)
    problem = problem.using(measured.scales)
    if problem.system.has_model:  # its noise may not show in a second call
        least = _CENTRAL * problem.system.shortest_step
        problem = problem.with_scales(spacing=np.maximum(problem.scales.spacing, least))
    values, count, energy, distance = jax.device_get(execute(_harmonic, problem, measured.x))
    if not np.isfinite(values[:count]).all():
        raise_failure(problem.system)
        raise ValueError(f"The force is not defined on all sides of {name}; give a smooth point.")
    values, motions = values[:count], problem.dimension - int(count)
    with np.errstate(divide="ignore"):
        logarithm = float(np.log(np.abs(values), dtype=float).sum())
    unstable = int(np.sum(values <= 0))
    offset, uncertainty = offsets(problem, distance)
    return Harmonic(values, logarithm, unstable, float(energy), offset, uncertainty, motions)


def masses_of(system: Any, masses: Any, *states: Any) -> Any:
    """Those given, or those set on a state's own atoms, as for an isotope, or the system's."""
    system = as_system(system)
    if masses is not None or not system.surroundings:
        return masses
    free = system.surroundings["free"]
    own = [s for s in states if "masses" in getattr(s, "arrays", ()) and len(s) == len(free)]
    return own[0].get_masses()[free] if own and not system.has_strain else system.masses


def require_fixed_cell(system: Any) -> None:
    if as_system(system).has_strain:
        raise ValueError(
            "Frequencies and harmonic rates need masses, and the strain of a cell filter has none. "
            "For the vibrations in a fixed cell, use hs.Atomistic(system.to_atoms(x))."
        )


def per_second(system: System) -> float:
    """The unit of sqrt(eigenvalue): for atoms that of eV, Å and atomic masses, and otherwise 1."""
    if system.masses is None:
        return 1.0
    from ase import units

    return float(units.s)


@own_settings()
@budgeted
def frequencies(system: Any, x: PyTree, *, masses: Any = None, args: PyTree = None) -> np.ndarray:
    """The harmonic frequencies at x, ascending. An imaginary one is given as negative.

    They are in cm⁻¹ for ASE atoms, and otherwise in cycles per unit of time. Constraints and the
    zero modes of a declared symmetry are left out.

    Args:
        masses: As for a `metric`, or one for each particle. By default those of the atoms, or else
            the system's metric, or else 1.

    >>> (2 * np.pi * hs.frequencies(hs.models.hypercube(), [0.0])).round(4).tolist()
    [-2.0]
    """
    from scipy.constants import c, centi

    require_fixed_cell(system)
    problem, [flat] = bind_weighed(system, args, masses_of(system, masses, x), "masses", x=x)
    values = harmonic(problem, flat, "x").eigenvalues
    cycles = np.sign(values) * np.sqrt(np.abs(values)) / (2 * np.pi)
    return (
        cycles
        if problem.system.masses is None
        else cycles * (per_second(problem.system) * centi / c)
    )
