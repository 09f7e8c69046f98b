"""Searching in x and p together, for branches that no explored value meets.

Gauss-Newton steps of least length lead from a random place to a nearby branch. So even a small
closed branch draws in the starts from a wide region around it.
"""

from collections.abc import Iterator

import numpy as np

from jaxhisd.continuation.arclength import LONGEST, is_beside
from jaxhisd.continuation.atlas import Track
from jaxhisd.continuation.sampler import Sampler
from jaxhisd.continuation.tracer import Tracer
from jaxhisd.landscape.running.departures import log_uniform
from jaxhisd.landscape.running.limits import Limits

_STARTS, _WORK = (256, 2048), 2**15  # this over N², within those
_JUMPS = 0.03, 30  # sizes of the diagram: how far from a known sample a start lies
_P_SCALES = 0.1, 10  # how much more freely p moves than x, which differs from start to start
_STEPS = 40
_MOST_IN_VAIN = 24  # ends that get a verdict, and then lie on no new branch


def search(tracer: Tracer, limits: Limits, rng: np.random.Generator) -> Iterator[None]:
    """Follow the new branches, and search around those in turn."""
    atlas, sampler, in_vain = tracer.atlas, tracer.atlas.sampler, 0
    known = -1
    while known < (known := len(atlas.tracks)):
        ends = _converged(sampler, _starts(tracer, limits, rng), tracer.course.bounds[:, 0], rng)
        ends = ends[limits.holds(sampler.problem, ends[:, :-1] * sampler.units)]
        ends = _unknown(sampler, _not_escaped(sampler, ends, atlas.tracks), atlas.tracks)
        while len(ends) and in_vain < _MOST_IN_VAIN:
            end, ends, before = ends[0], ends[1:], len(atlas.tracks)
            tangent = sampler.tangent_at(end, sampler.axis)
            start = None if tangent is None else sampler.take(end, tangent, sampler.size)
            if start and tracer.offer(start):
                yield from tracer.rounds()
                new = atlas.tracks[before:]
                ends = _unknown(sampler, _not_escaped(sampler, ends, new), new)
            else:
                in_vain += 1
            yield


def _starts(tracer: Tracer, limits: Limits, rng: np.random.Generator) -> np.ndarray:
    """Half keep the p of their sample, since the domain may move with p."""
    sampler, (low, high) = tracer.atlas.sampler, tracer.course.bounds[:, 0]
    size = len(sampler.units)
    count = int(np.clip(_WORK // size**2, *_STARTS))
    known = [node.y for track in tracer.atlas.tracks for node in track.nodes]
    ys = rng.choice(np.array(known or [np.r_[sampler.centre, (low + high) / 2]]), count)
    reach = np.maximum(np.linalg.norm(ys[:, :-1] - sampler.centre, axis=1), sampler.size)
    jumps = reach * log_uniform(rng, *_JUMPS, count) / size**0.5
    ys[:, :-1] += jumps[:, None] * rng.normal(size=(count, size))
    ys[::2, -1] = rng.uniform(low, high, len(ys[::2]))
    if np.isfinite(np.subtract(limits.upper, limits.lower)).all():
        anywhere = ys[::4, :-1]
        anywhere[:] = rng.uniform(limits.lower, limits.upper, anywhere.shape) / sampler.units
    return ys


def _converged(
    sampler: Sampler, ys: np.ndarray, bounds: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Levenberg and Marquardt's steps, whose damping vanishes with the force."""
    scales, ends = np.ones_like(ys), [ys[:0]]
    scales[:, -1] = log_uniform(rng, *_P_SCALES, len(ys))
    for _ in range(_STEPS):
        if not len(ys):
            break
        with np.errstate(all="ignore"):
            forces, matrices = sampler.jacobian(ys)
            longest = np.maximum(np.linalg.norm(ys[:, :-1] - sampler.centre, axis=1), sampler.size)
            steps, lengths = _steps(forces, matrices * scales[:, None], longest / 2)
        ys = ys + scales * steps
        scales[(ys[:, -1] < bounds[0]) | (ys[:, -1] > bounds[1]), -1] = 0  # p stays at that end
        ys[:, -1] = np.clip(ys[:, -1], *bounds)
        ends.append(ys[lengths <= sampler.margins.near])
        ys, scales = ys[lengths > sampler.margins.near], scales[lengths > sampler.margins.near]
    return rng.permutation(np.vstack(ends))


def _steps(
    forces: np.ndarray, matrices: np.ndarray, longest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each step, and the distance to a zero. That is NaN where the force is undefined."""
    rows = np.linalg.norm(matrices, axis=2)
    forces, matrices = forces / rows, matrices / rows[..., None]
    residuals = np.linalg.norm(forces, axis=1)
    defined = np.isfinite(residuals) & np.isfinite(matrices).all(axis=(1, 2))
    forces[~defined], matrices[~defined] = 0, 0
    damping = np.where(defined, (residuals / (2 * longest)) ** 2, 1) + 16 * np.finfo(float).eps
    normal = matrices @ matrices.mT + damping[:, None, None] * np.eye(forces.shape[1])
    steps = -(matrices.mT @ np.linalg.solve(normal, forces[..., None]))[..., 0]
    return steps, np.where(defined, np.maximum(np.linalg.norm(steps, axis=1), residuals), np.nan)


def _not_escaped(sampler: Sampler, ends: np.ndarray, tracks: list[Track]) -> np.ndarray:
    """Without those that lie further out along a branch which has run off to infinity."""
    for y in (t.nodes[i].y for t in tracks for i in (0, -1) if t.ends[i] == "infinity"):
        distances = np.linalg.norm(np.vstack([y, ends])[:, :-1] - sampler.centre, axis=1)
        beside = np.abs(ends[:, -1] - y[-1]) <= LONGEST * sampler.size
        ends = ends[~(beside & (distances[1:] >= distances[0] / 2))]
    return ends


def _unknown(sampler: Sampler, ends: np.ndarray, tracks: list[Track]) -> np.ndarray:
    """Those that lie beside no chord of these tracks or their copies, in invariant coordinates."""
    if not len(ends):
        return ends
    catalogue = sampler.catalogue()

    def invariants(ys: np.ndarray, maps: tuple = ()) -> np.ndarray:
        xs = [catalogue.mapped(x, maps) for x in ys[:, :-1] * sampler.units]
        features = np.array(list(map(catalogue.features, xs)))
        return np.column_stack([features / catalogue.feature_units(features.shape[1]), ys[:, -1]])

    places = invariants(ends)
    for maps in catalogue.all_maps():
        for track in tracks:
            line = invariants(np.array([node.y for node in track.nodes]), maps)
            away = ~is_beside(places, line, sampler.margins.near)
            ends, places = ends[away], places[away]
            if not len(ends):
                return ends
    return ends
