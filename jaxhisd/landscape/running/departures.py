"""The searches that leave a point.

Two sweeps are systematic: up along the softest stable direction, and down along each
unstable one, to the next index, to the direction's own and to a minimum. Later sweeps are random,
so the cost grows with the index and not with its subsets.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxhisd.landscape.storage.records import Record
from jaxhisd.search.method import Goal

NUDGE = 0.02  # the first displacement, as a fraction of the point's radius
_HEAD_START = 0.7  # the same, along a direction that is steeper than others
_PER_SWEEP = 8
_BRIEF = {"max_steps": 120, "patience": 35}  # one of many random tries is not worth a struggle
_EDGE_STEPS = 200  # a dear descent that takes more is creeping along a nearly flat valley
_NEAR_JUMP = 8  # radii
_FEW_DIMENSIONS = 4  # the more there are beyond these, the less a long blind jump can hit
# The chances that a random search descends by one index only, may break its symmetry, leaves
# between two modes, and jumps along a mode.
_ONE_DOWN, _LEAVE, _BETWEEN, _ALONG_A_MODE = 0.5, 0.3, 0.4, 0.5


class Site(NamedTuple):
    """A known point as searches see it: in the measured units, with its leading modes."""

    record: Record
    x: np.ndarray
    radius: float
    values: np.ndarray
    basis: np.ndarray


class Departure(NamedTuple):
    """A search, and where it comes from."""

    goal: Goal
    parent: int = -1
    branch: int | None = None  # as in Edge; None for a search that yields no edge


class Scope(NamedTuple):
    """Where searches may go."""

    upward: bool
    top: int  # the highest index to seek
    extent: float  # the size of the known landscape
    cheap: bool = True  # whether a search costs so little that the order hardly matters


def mixed(values: np.ndarray, basis: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Eigenvectors with random signs, and randomly rotated within each repeated eigenvalue.

    The result depends on the eigenspaces and `rng` alone, not on the eigensolver's choices.
    """
    real, noise = values.real, rng.standard_normal(basis.shape)
    result = basis * np.where(np.sum(basis * noise, axis=1) < 0, -1, 1)[:, None]
    apart = np.abs(np.diff(real)) > np.finfo(basis.dtype).eps ** 0.3 * np.abs(real[1:])
    if not apart.all():
        for group in np.split(np.arange(len(real)), np.flatnonzero(apart) + 1):
            if len(group) > 1:
                q, r = np.linalg.qr(basis[group] @ noise[group].T)
                result[group] = (q * np.sign(np.diag(r))).T @ basis[group]
    return result


def directions(site: Site) -> np.ndarray:
    """The directions that `Edge.branch` counts; the same in every run."""
    return mixed(site.values, site.basis, np.random.default_rng(0))


def _leaving(
    site: Site, step: np.ndarray, index: int, frame: np.ndarray, branch: int | None, **more: Any
) -> Departure:
    goal = Goal(site.x + site.radius * step, index, frame, site.radius, **more)
    return Departure(goal, site.record.id, branch)


def first_sweep(site: Site, scope: Scope) -> list[Departure]:
    k, modes, searches = site.record.index, directions(site), []
    stable = k + site.record.nullity
    for sign in (1, -1):
        searches += [_one_down(site, modes, i, sign) for i in _at_once(k, scope)]
        if scope.upward and k < scope.top and stable < len(modes):
            frame = modes[[*range(k), stable]]
            searches.append(_leaving(site, sign * NUDGE * modes[stable], k + 1, frame, None))
    return searches


def edge_sweep(site: Site, scope: Scope) -> list[Departure]:
    """The rest of the pathway map: down each direction to a minimum, and to its own index."""
    k, modes, searches = site.record.index, directions(site), []
    for i, sign in itertools.product(range(k), (1, -1)):
        step, branch = sign * NUDGE * modes[i], sign * (i + 1)
        searches += [_leaving(site, step, j, modes[:j], branch) for j in {0, i} - {k - 1}]
        if i not in _at_once(k, scope):
            searches.append(_one_down(site, modes, i, sign))
        if i < k - 1:
            # The flow covers a steep direction before the others respond, unlike Newton's steps.
            searches.append(_one_down(site, modes, i, sign, _HEAD_START))
    if scope.cheap:
        return searches
    return [one._replace(goal=one.goal._replace(max_steps=_EDGE_STEPS)) for one in searches]


def _at_once(index: int, scope: Scope) -> range:
    """The directions of the first sweep. The softest is the likeliest to lead to a new point."""
    if index <= 1:  # the flow itself descends from index 1
        return range(0)
    return range(0 if scope.cheap else index - 1, index)


def _one_down(site: Site, modes: np.ndarray, i: int, sign: int, size: float = NUDGE) -> Departure:
    others = _less_row(modes[: site.record.index], i)
    return _leaving(site, sign * size * modes[i], len(others), others, sign * (i + 1))


def later_sweep(site: Site, scope: Scope, rng: np.random.Generator) -> list[Departure]:
    k, stable = site.record.index, site.record.index + site.record.nullity
    modes = mixed(site.values, site.basis, rng)
    kinds = ["down"] * 2 * (k > 0) + ["jump"] * scope.upward
    kinds += ["up"] * 2 * (scope.upward and k < scope.top and stable < len(modes))
    searches = []
    for _ in range(_PER_SWEEP if kinds else 0):
        kind = kinds[_below(rng, len(kinds))]
        if kind == "jump":
            searches.append(_jump(site, modes, scope, rng))
            continue
        heading, others = _turned(modes[:k] if kind == "down" else modes[stable:], rng)
        if kind == "up":
            frame = np.concatenate([modes[:k], heading[None]])
        else:
            frame = others[: k - 1 if rng.random() < _ONE_DOWN else _below(rng, k)]
        # A symmetric start keeps its symmetry, which is how symmetric points are reached.
        leave = rng.random() < _LEAVE
        branch = 0 if kind == "down" and len(frame) == k - 1 > 0 and not leave else None
        step = log_uniform(rng, NUDGE, 1.0) * heading
        searches.append(_leaving(site, step, len(frame), frame, branch, leave=leave, **_BRIEF))
    return searches


def _below(rng: np.random.Generator, count: int) -> int:
    """Several times quicker than `rng.integers`; while the host plans, the cores wait."""
    return int(count * rng.random())


def _less_row(rows: np.ndarray, i: int) -> np.ndarray:
    return np.concatenate([rows[:i], rows[i + 1 :]])


def log_uniform(rng: np.random.Generator, least: float, most: float, count: Any = None) -> Any:
    return least * (most / least) ** rng.random(count)


def _turned(modes: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A direction along one of the modes or between two, and the rest of their span."""
    i, j = _below(rng, len(modes)), _below(rng, len(modes))
    if i == j or rng.random() >= _BETWEEN:
        return (modes[i] if _below(rng, 2) else -modes[i]), _less_row(modes, i)
    angle = 2 * math.pi * rng.random()
    cos, sin, modes = math.cos(angle), math.sin(angle), modes.copy()
    heading = cos * modes[i] + sin * modes[j]
    modes[j] = cos * modes[j] - sin * modes[i]
    return heading, _less_row(modes, i)


def _jump_heading(site: Site, modes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Along one or two of the modes, or a blend of all."""
    if len(modes) == 0:
        return np.zeros_like(site.x)
    if rng.random() < _ALONG_A_MODE:
        return _turned(modes, rng)[0]
    return rng.standard_normal(len(modes)) @ modes / np.sqrt(len(modes))


def _jump(site: Site, modes: np.ndarray, scope: Scope, rng: np.random.Generator) -> Departure:
    """Land well away and seek a nearby index: some points lie on no climb from the known ones."""
    heading = _jump_heading(site, modes, rng)
    far = rng.random() < _FEW_DIMENSIONS / len(site.x)
    size = log_uniform(rng, 1, max(_NEAR_JUMP, far * 2 * scope.extent / site.radius))
    index = min(max(site.record.index - 1 + _below(rng, 4), 0), scope.top)
    return _leaving(site, size * heading, index, modes[:0], None, **_BRIEF)


def count(record: Record, repeats: int, cheap: bool) -> int:
    """Roughly how many searches the point's next sweep holds."""
    if record.sweeps == 0:
        return 2 * record.index + 2 if cheap else 4
    if owes_edges(record, cheap):
        return 8 * (record.index - 1)
    return _PER_SWEEP * repeats


def owes_edges(record: Record, cheap: bool) -> bool:
    """Whether the point's next sweep is its edge sweep."""
    return record.sweeps == 1 and record.index > 1 and not cheap
