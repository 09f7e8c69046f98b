"""Describing a system for its store, and recognising it again."""

import dataclasses

import numpy as np

from jaxhisd.landscape.storage.records import Contents, Header
from jaxhisd.linalg.vectors import eps
from jaxhisd.measure.sampling import sample
from jaxhisd.problem.black_box.budget import over_budget
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.symmetries.group import Symmetry
from jaxhisd.problem.system import flat_like

PROBES = 4
_GRID = 16  # cells along each axis, from which x is drawn as a grid
_SLACK = 100  # times its noise, a force may differ from the stored one
_METRIC_CHANGE, _MAP_CHANGE = 1e-6, 1e-4
_BOX_CHANGE = 1e-4  # of a black box's force, as from one machine to another


def _traits(problem: Problem) -> dict:
    system = problem.system
    return {
        "kind": "energy" if system.is_gradient else "field",
        "space": str(system.space),
        "symmetry": ", ".join(map(str, system.symmetry)),
    }


def _traits_of_x(layout: Layout) -> dict:
    types = ["complex" if paired else "real" for paired in layout.complex_leaves]
    return {"shape of x": layout.shapes, "type of x": ", ".join(types)}


def sample_for_user(problem: Problem, xs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Energies and finite forces at `PROBES` states, all in the user's units."""
    plain = dataclasses.replace(problem.probing(), scales=problem.scales.unmeasured())
    _, energies, forces = sample(plain, xs)
    if over_budget(problem.system):
        raise ValueError("max_calls ran out before the first search; allow many more calls.")
    return energies, np.nan_to_num(forces)


def header_for(problem: Problem, x0: np.ndarray, name: str | None) -> Header:
    """x0 is in the measured units of `problem`."""
    system, layout = problem.system, problem.layout
    steps = np.random.default_rng(0).uniform(-1, 1, size=(PROBES, len(x0))) / len(x0) ** 0.5
    probes = problem.to_user(x0 + problem.scales.length * steps).astype(x0.dtype)
    states = [group.state for group in system.symmetry if group.state != "vector"]
    species = [getattr(group, "species", ()) for group in system.symmetry]
    gridded = layout.is_array and 0 < len(layout.shapes[0]) <= 2 and min(layout.shapes[0]) >= _GRID
    return Header(
        name=system.name if name is None else str(name),
        layout=layout,
        dtype=x0.dtype.name,
        state=states[0] if states else "grid" if gridded else "vector",  # type: ignore
        species=max(species, key=len, default=()),
        euler=None if system.symmetry else system.space.euler_characteristic(layout),
        probes=probes,
        forces=sample_for_user(problem, probes)[1],
        **_traits(problem),
    )


def metric_mark(problem: Problem) -> float | None:
    """One squared length. The metric leaves the forces alone, but not the stored eigenvalues."""
    metric = problem.system.metric
    v = np.random.default_rng(0).uniform(1, 2, problem.layout.size)
    return None if metric is None else float(v @ np.asarray(metric.times(v), float))


def map_marks(problem: Problem, header: Header) -> list[float]:
    """A number for each of the user's own maps, which their `Symmetry` does not name."""
    own = [g for g in problem.system.symmetry if isinstance(g, Symmetry) and len(header.probes)]
    layout, embed, marks = problem.layout, problem.system.space.embed, []
    for fn in (fn for group in own for fn in group.maps):
        image = np.asarray(flat_like(layout, fn(layout.state(header.probes[0])), "Each map"))
        places = np.array([embed(layout, x) for x in (image, *header.probes)], float)
        spread = np.ptp(places[1:], axis=0)  # of the probes, so that no unit enters
        changes = np.arcsinh((places[0] - places[1]) / np.where(spread > 0, spread, 1))
        weights = np.random.default_rng(0).normal(size=len(changes))
        marks.append(float(np.nan_to_num(weights @ changes / np.linalg.norm(weights))))
    return sorted(marks)


def _has_other_maps(problem: Problem, contents: Contents) -> bool:
    """A store that has no marks is taken at its word."""
    now = map_marks(problem, contents.header)
    then = contents.progress.settings.get("maps", now)
    if not isinstance(then, list) or list(map(type, then)) != list(map(type, now)):
        return True
    return not np.allclose(then, now, rtol=0, atol=_MAP_CHANGE)


def require_same_system(problem: Problem, contents: Contents, owner: str) -> None:
    """Code cannot be compared, so the forces at the stored probes are."""
    header = contents.header
    traits = _traits(problem)
    found = traits | _traits_of_x(problem.layout)
    stored = {name: getattr(header, name) for name in traits} | _traits_of_x(header.layout)
    if stored["symmetry"] in problem.system.stored_symmetries:
        stored["symmetry"] = found["symmetry"]
    reasons = [
        f"its {name} is {stored[name] or 'none'}, not {found[name] or 'none'}"
        for name in found
        if found[name] != stored[name]
    ]
    marks = metric_mark(problem) or 0, contents.progress.settings.get("metric", 0)
    if not np.isclose(*marks, rtol=_METRIC_CHANGE, atol=0):
        reasons.append("its metric differs")
    if not reasons and _has_other_maps(problem, contents):
        reasons.append("the maps of its symmetry differ")
    if not reasons and len(header.probes):
        tol = max(
            eps(header.forces) ** 0.6,
            _SLACK * problem.scales.relative_noise,
            _BOX_CHANGE * problem.system.on_host,
        )
        now, then = map(
            problem.force_from_user, (sample_for_user(problem, header.probes)[1], header.forces)
        )
        if np.any(np.abs(now - then) > tol * np.abs(then).max(1, keepdims=True)):
            reasons.append("its forces differ, so the function or its args have changed")
        elif contents.records:
            first, scales = contents.records[0], problem.scales
            energy = sample_for_user(problem, np.resize(first.x, header.probes.shape))[0][0]
            depth = scales.stiffness * scales.length**2
            if abs(energy - first.energy) > tol * (abs(first.energy) + depth):
                reasons.append("its energies differ")
    if reasons:
        raise another_system(owner, header, reasons[0])


def another_system(owner: str, header: Header, reason: str) -> ValueError:
    return ValueError(
        f"{owner} was made for another system ({header.name}): {reason}. Pass the same "
        "system and args, or use another file."
    )


def require_same_states(problem: Problem, contents: Contents, x0: np.ndarray, owner: str) -> None:
    """The precision and the conserved totals of x0, which is in the measured units."""
    header, records = contents.header, contents.records
    if header.dtype != x0.dtype.name:
        raise ValueError(
            f"{owner} holds {header.dtype} points but x0 is {x0.dtype.name}. Use the same "
            "precision, or another file."
        )
    held = contents.progress.noted("conserved") and header.layout.size == len(x0)
    if held and records and differ_in_invariants(problem, x0, problem.from_user(records[0].x)):
        raise ValueError(
            f"{owner} holds the points for other conserved totals than those of x0. Start with "
            "the same totals, or use another file."
        )


def differ_in_invariants(problem: Problem, x: np.ndarray, other: np.ndarray) -> bool:
    change = np.linalg.norm(other - x - problem.held(other - x))
    allowed = eps(x) ** 0.5 * (np.linalg.norm(x) + problem.scales.length)
    return bool(change > allowed and not str(problem.system.space))
