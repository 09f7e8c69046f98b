"""Binding a stored diagram to its code again, and checking that the two belong together."""

import hashlib
from typing import Any

import numpy as np

from jaxhisd.continuation.atlas import Atlas, Node, Track
from jaxhisd.continuation.cycles.collocation import Collocation
from jaxhisd.continuation.cycles.orbit import Orbit
from jaxhisd.continuation.events import Found
from jaxhisd.continuation.parameter import Parameter
from jaxhisd.continuation.records import STEADY_KINDS, Mark, Rows, Sheet
from jaxhisd.continuation.sampler import Sample, Sampler
from jaxhisd.landscape.identity import fingerprint
from jaxhisd.landscape.running.limits import Limits
from jaxhisd.landscape.storage.records import Contents, Header, Progress
from jaxhisd.problem.black_box.budget import calls_made
from jaxhisd.problem.problem import Problem

_CHECK_CALLS = 500  # of a black box, for the stored samples
_VANISHING = 0.01  # of its size at the neighbouring samples: an eigenvalue at its event
_ENERGY = 1000  # times the force's error: how far an energy may differ from the stored one


def sampler_for(sheet: Sheet, problem: Problem, parameter: Parameter) -> Sampler:
    """For a measured problem. Its size is twice a typical distance among the stored samples."""
    xs = problem.from_user(np.vstack([rows.x for rows in sheet.branches]).astype(float))
    centre, length = np.median(xs, axis=0), float(problem.scales.length)
    distances = np.linalg.norm(xs - centre, axis=1)
    apart = distances[distances > np.finfo(problem.dtype).eps ** (1 / 4) * length]
    size = 2 * float(np.median(apart)) if len(apart) else length
    low, high = sheet.about.over
    return Sampler(problem, sheet.header, parameter, high - low, centre, size)


def tracks_of(sampler: Sampler, sheet: Sheet) -> list[Track]:
    def nodes(rows: Rows) -> list[Node]:
        return [Node(sampler.place(x, p), *rest) for p, x, *rest in zip(*rows[:-1], strict=True)]

    return [Track(nodes(rows), list(rows.ends)) for rows in sheet.branches]


def is_stationary(sampler: Sampler, y: np.ndarray) -> bool:
    """At an event only the verdict can tell."""
    end = sampler.corrected(y, sampler.axis, sampler.size)
    stayed = end is not None and np.linalg.norm(end[0] - y) <= sampler.margins.near
    return bool(stayed) or sampler.judged(y, sampler.axis).passed


def settings_of(problem: Problem, header: Header, p: float, limits: Limits) -> dict[str, Any]:
    """`problem` is bound to this p, as it was for the header's forces."""
    corners = np.array(
        [np.broadcast_to(c, problem.layout.size) for c in (limits.lower, limits.upper)]
    )
    numbers = np.r_[limits.max_index, corners.ravel()]
    return {
        "probed": p,
        "limits": hashlib.sha256(numbers.astype("<f8")).hexdigest(),
        "metric": fingerprint.metric_mark(problem) or 0,
        "maps": fingerprint.map_marks(problem, header),
        "conserved": problem.conserved,
    }


def require_same_system(sampler: Sampler, stored: Sheet, over: tuple, owner: str) -> None:
    """As far as the header tells. The sampler's centre is the start."""
    about, key, problem = stored.about, sampler.varying.parameters[0].key, sampler.problem
    if about.key != key:
        raise fingerprint.another_system(owner, stored.header, f"it varies {about.parameter}")
    if not over[0] <= about.over[0] < about.over[1] <= over[1]:
        raise ValueError(
            f"{owner} covers {about.over}, and over={over} would drop a part of that. Give that "
            "range or a wider one, or use another file."
        )
    settings = about.settings or {"metric": fingerprint.metric_mark(problem) or 0}
    contents = Contents(stored.header, progress=Progress(settings=settings))
    x0 = sampler.centre.astype(sampler.dtype)
    fingerprint.require_same_states(problem, contents, x0, owner)
    fingerprint.require_same_system(sampler.at(settings.get("probed", over[0])), contents, owner)
    known = [problem.from_user(rows.x[0]) for rows in stored.branches[:1] if problem.conserved]
    if any(fingerprint.differ_in_invariants(problem, x0, x) for x in known):
        raise fingerprint.another_system(owner, stored.header, "its conserved totals differ")


class Changed(Exception):
    """The system no longer has what is stored."""


def revived(sampler: Sampler, sheet: Sheet) -> tuple[Atlas, int]:
    """With every sample, event and orbit checked; and how many samples a black box was spared."""
    atlas = Atlas(sampler, tracks_of(sampler, sheet))
    unchecked = _check_nodes(sampler, [node for track in atlas.tracks for node in track.nodes])
    for mark in sheet.events:
        if mark.kind in STEADY_KINDS:
            track = atlas.tracks[mark.branch]
            atlas.events.append((_event(sampler, mark, track), track))
    for orbit in (orbit for branch in sheet.cycles for orbit in branch.orbits):
        _check_orbit(sampler, orbit)
    return atlas, unchecked


def _check_nodes(sampler: Sampler, nodes: list[Node]) -> int:
    system, like = sampler.problem.system, None
    if system.on_host:  # a few from all over the diagram
        nodes = [nodes[i] for i in np.random.default_rng(0).permutation(len(nodes))]
    began = calls_made(system)
    for done, node in enumerate(nodes):
        if calls_made(system) - began > _CHECK_CALLS:
            return len(nodes) - done
        _check_node(sampler, node, like := sampler.judged(node.y, sampler.axis, like))
    return 0


def _check_node(sampler: Sampler, node: Node, now: Sample) -> None:
    record, scales = now.record, sampler.problem.scales
    where = f"its sample at {sampler.parameter(node.y):.6g}"
    depth = float(scales.stiffness) * min(float(scales.length), sampler.size) ** 2
    allowed = _ENERGY * sampler.exactness ** (2 / 3) * (abs(node.energy) + depth)
    if not (now.passed or is_stationary(sampler, node.y)):
        raise Changed(f"{where} is not stationary")
    if abs(record.energy - node.energy) > allowed:
        raise Changed(f"{where} has another energy")
    if record.index > node.index + node.nullity or node.index > record.index + record.nullity:
        raise Changed(f"{where} has index {record.index}, not {node.index}")


def _event(sampler: Sampler, mark: Mark, track: Track) -> Found:
    y, nodes = sampler.place(mark.x, mark.parameter), track.nodes
    i = int(np.argmin([np.linalg.norm(node.y - y) for node in nodes]))
    before, after = nodes[max(i - 1, 0)], nodes[min(i + 1, len(nodes) - 1)]
    chord = after.y - before.y
    sample = sampler.judged(y, chord / (np.linalg.norm(chord) or 1))
    if sample.passed:  # as it is not at a corner
        there, *beside = (
            np.abs(np.abs(one.values.imag) * 1j + one.values.real - 1j * mark.frequency).min()
            for one in [sample, *(sampler.judged(n.y, sampler.axis) for n in (before, after))]
        )
        if there > _VANISHING * max(beside) and not sample.record.nullity:
            raise Changed(f"it has no {mark.kind} point at {mark.parameter:.6g}")
    index = min(nodes[i].index, before.index, after.index)
    modes = range(index, index + mark.multiplicity)
    return Found(mark.kind, sample, modes, before.index != after.index, mark.frequency)  # type: ignore


def _check_orbit(sampler: Sampler, orbit: Orbit) -> None:
    curve = Collocation.of(sampler, orbit)
    if not curve.solves(y := curve.place(orbit)):
        raise Changed(f"its orbit at {orbit.parameter:.6g} is no longer one")
    now = curve.judged(y, y / np.linalg.norm(y))
    if now.index > orbit.index + orbit.nullity or orbit.index > now.index + now.nullity:
        raise Changed(f"its orbit at {orbit.parameter:.6g} has another index")
