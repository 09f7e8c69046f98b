"""The volume of the distinct states that a continuous symmetry makes of one, in the metric."""

import numpy as np

from jaxhisd.parallel.lapack import one_blas_thread
from jaxhisd.paths.orbits import spheres, tori
from jaxhisd.paths.orbits.motions import UNEVEN, Motions, NoVolume
from jaxhisd.problem.black_box.precision import float64_if
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.symmetries.group import Group

_REMEDY = "Pin the motion, as by walls or a fixed particle, and leave out the symmetry."
_EVEN = "Give ones that do, such as one number, or pin the motion and leave out the symmetry."


def orbit_volume(
    problem: Problem, x: np.ndarray, dimension: int, uncertainty: float, name: str
) -> float:
    """x is in the user's units, and may be off by `uncertainty`. `dimension` is the orbit's.

    The translations of free particles are left out, since they give every state the same factor.
    """
    if dimension == 0:
        return 1.0
    with float64_if(problem.dtype == np.float64), one_blas_thread():
        motions = Motions(problem, x, uncertainty)
        groups = list({id(group): group for group in motions.owners}.values())
        try:
            return _closed_form(problem, groups, x, dimension) or _measured(motions, dimension)
        except NoVolume as reason:
            raise ValueError(
                f"The rate needs the volume of the orbit of {name} under "
                f"{' and '.join(map(str, groups))}, but {reason}. "
                f"{_EVEN if str(reason) == UNEVEN else _REMEDY}"
            ) from None


def _closed_form(
    problem: Problem, groups: list[Group], x: np.ndarray, dimension: int
) -> float | None:
    layout, metric = problem.layout, problem.system.metric
    if len(groups) > 1 or not (metric is None or metric.is_diagonal):
        return None
    masses = np.ones_like(x) if metric is None else np.asarray(metric.diagonal)
    return groups[0].orbit_volume(layout.unflatten(x), layout.unflatten(masses), dimension)


def _measured(motions: Motions, dimension: int) -> float:
    moving, shifts = motions.moving(), tori.grid_axes(motions)
    # Other motions of a grid hold for smooth fields only, and `tori` tests them on the orbit.
    motions.require_isometry(
        [i for i in moving if i in shifts or not motions.owners[i].approximate]
    )
    if motions.commute(moving):
        return tori.torus_volume(motions, moving, dimension)
    turns = [i for i in range(len(motions.owners)) if i not in shifts]
    span = spheres.span_of(motions, turns)
    shifts = {i: axis for i, axis in shifts.items() if i in moving}
    if not shifts:
        return spheres.curved_volume(motions, span, dimension)
    if not all(motions.commute([i, j]) for i in shifts for j in turns):
        raise NoVolume(spheres.UNKNOWN)
    lattice = _lattice_beside(motions, span, list(shifts.values()))
    tangents = motions.beside(motions.tangents[turns], motions.tangents[list(shifts)])
    torus = tori.volume_of(motions, lattice, tangents)
    return torus * spheres.curved_volume(motions, span, dimension - len(lattice))


def _lattice_beside(motions: Motions, span: spheres.Span, axes: list[int]) -> np.ndarray:
    """That of the shifts, provided that no turn undoes one of them.

    Such a shift would keep the span of the turns, and so the diagonal of its projector.
    """
    own = tori.wave_vectors(motions, motions.x, axes, motions.tolerance)
    diagonal = np.sum(span.basis**2, axis=0)
    radius = float(np.linalg.norm(span.arm @ span.basis))
    blur = 2 * motions.tolerance(radius) / radius * float(np.linalg.norm(diagonal))
    kept = tori.wave_vectors(motions, diagonal, axes, lambda _: blur)
    lattice, coarser = tori.lattice_of(own), tori.lattice_of(kept)
    cells = [np.linalg.det(basis @ basis.T) for basis in (lattice, coarser)]
    if len(lattice) != len(coarser) or not np.isclose(*cells):
        raise NoVolume("a turn may undo a shift, so its states cannot be counted")
    return lattice
