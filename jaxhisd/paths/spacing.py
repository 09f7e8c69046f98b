"""Keeping particles apart along a string, with no call of the force.

A straight line takes atoms through one another. This force pulls each pair distance towards the
value that lies evenly between those at the ends (Smidstrup, Pedersen, Stokbro and Jónsson, 2014).
"""

import numpy as np

from jaxhisd.paths.band import Forces
from jaxhisd.problem.problem import Problem


def pair_forces(
    problem: Problem, first: np.ndarray, last: np.ndarray, images: int
) -> Forces | None:
    """None unless the states are particles. A strained cell counts as the unstrained one."""
    atoms, layout = problem.system.surroundings, problem.layout
    if not (atoms or any(group.state == "particles" for group in problem.system.symmetry)):
        return None
    shape = (sum(atoms["free"]), 3) if atoms else layout.shapes[0]
    size = shape[0] * shape[1]
    if not size:
        return None
    fixed = np.reshape(atoms["fixed"] if atoms else [], (-1, shape[1]))
    cell = np.array(atoms["cell"])[atoms["pbc"]] if atoms else np.zeros((0, shape[1]))
    dual = np.linalg.pinv(cell)
    own = np.eye(shape[0], shape[0] + len(fixed), dtype=bool)

    def pairs(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = problem.to_user(x)[:size].reshape(shape)
        gaps = places[:, None] - np.vstack([places, fixed])
        gaps = gaps - np.round(gaps @ dual) @ cell
        return gaps, np.linalg.norm(gaps, axis=2) + own

    start, end = pairs(first)[1], pairs(last)[1]

    def force(x: np.ndarray, way: float) -> np.ndarray:
        gaps, distances = pairs(x)
        excess = distances - (start + way * (end - start))
        slopes = 2 * excess * (1 - 2 * excess / distances) / distances**4
        gradient = np.einsum("ij,ijk->ik", slopes / distances, gaps).ravel()
        return -problem.to_user(np.pad(gradient, (0, len(x) - size)))

    ways = np.linspace(0, 1, images + 2)[1:-1]
    return lambda rows: (rows, np.array(list(map(force, rows, ways))))
