"""Describing a system for its store, and recognising it again."""

import numpy as np

from jaxhisd.landscape.storage.records import Contents, Header
from jaxhisd.linalg.vectors import eps
from jaxhisd.systems.problem import Problem, sample

_PROBES = 4


def _traits(problem: Problem) -> dict:
    system = problem.system
    return {
        "kind": "energy" if system.is_gradient else "field",
        "space": str(system.space),
        "symmetry": ", ".join(map(str, system.symmetry)),
    }


def header_for(problem: Problem, x0: np.ndarray, name: str | None) -> Header:
    system, layout = problem.system, problem.layout
    spread = 0.1 * (np.abs(x0).max() or 1.0)
    probes = (x0 + spread * np.random.default_rng(0).normal(size=(_PROBES, len(x0)))).astype(
        x0.dtype
    )
    states = [group.state for group in system.symmetry if group.state != "vector"]
    species = [getattr(group, "species", ()) for group in system.symmetry]
    gridded = layout.is_array and 0 < len(layout.shapes[0]) <= 2 and min(layout.shapes[0]) >= 16
    return Header(
        name=system.name if name is None else str(name),
        layout=layout,
        dtype=x0.dtype.name,
        state=states[0] if states else "grid" if gridded else "vector",  # type: ignore
        species=max(species, key=len, default=()),
        euler=None if system.symmetry else system.space.euler_characteristic(layout),
        probes=probes,
        forces=np.nan_to_num(sample(problem, probes)[2]),
        **_traits(problem),
    )


def require_same_system(problem: Problem, contents: Contents, owner: str) -> None:
    """Code cannot be compared, so the forces at the stored probes are."""
    header = contents.header
    found = {**_traits(problem), "shape of x": problem.layout.shapes}
    stored = {name: getattr(header, name, header.layout.shapes) for name in found}
    reasons = [
        f"its {name} is {stored[name] or 'none'}, not {found[name] or 'none'}"
        for name in found
        if found[name] != stored[name]
    ]
    if not reasons and len(header.probes):
        tol = 1e-4 if problem.is_black_box else eps(header.forces) ** 0.6
        forces = np.nan_to_num(sample(problem, header.probes)[2])
        if np.any(
            np.abs(forces - header.forces) > tol * np.abs(header.forces).max(1, keepdims=True)
        ):
            reasons.append("its forces differ, so the function or its args have changed")
        elif contents.records:
            first = contents.records[0]
            energy = sample(problem, np.resize(first.x, header.probes.shape))[1][0]
            depth = np.abs(first.eigenvalues).max(initial=0) * first.radius**2
            if abs(energy - first.energy) > tol * (abs(first.energy) + depth):
                reasons.append("its energies differ")
    if reasons:
        raise ValueError(
            f"{owner} was made for another system ({header.name}): {reasons[0]}. Pass the same "
            "system and args, or use another file."
        )
