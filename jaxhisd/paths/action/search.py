"""Refining paths until their action has converged, and choosing the least of them.

A round minimises the action on a mesh in time, estimates what is left to gain, and then retimes
the path and adapts the mesh. All starts are refined roughly, and the best ones further.
"""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from jaxhisd.paths.action import starts
from jaxhisd.paths.action.adaptation import adapted, quadrature_errors, resolved, spline_errors
from jaxhisd.paths.action.functional import Trial
from jaxhisd.paths.action.newton import minimise
from jaxhisd.paths.action.preconditioner import MOST_FACTORED, preconditioner_for
from jaxhisd.paths.action.slow_modes import SlowModes

_STAGES = {1e-2: 4, 1e-3: 2, 1e-4: 1}  # a tolerance for comparing paths, and the most that go on
_CONTENDING = 3  # errors above the least action, within which a path may still win
_RESOLVED = 1e-3  # the error of the quadrature, on a start
_SAME = 0.02  # in chords: nearer paths are one
_LINGERING = 8, 64  # times the straight line's own duration, for further starts
_DISTINCT = 0.01  # of the action: paths that differ by more are other local minima
_PROBES, _PATIENCE = 3, 30  # hops in a row that gain nothing
_MOST_STARTS = 6  # that are refined
_MOST_ROUNDS = 40
_MOST_POINTS, _MOST_NUMBERS = 2**15, 2**24  # of a mesh's Gauss rule, and of an array over them
_FINEST_RULE = 64  # points in an element
_SAFETY = 2  # the estimate of an error sees one halving of the mesh, and one retiming
_MESH_SHARE, _NEWTON_SHARE = 0.1, 0.02  # of the tolerance
_KICK, _DEAREST_KICK = 0.1, 1.03  # in chords, and the factor on the action


class Candidate(NamedTuple):
    trial: Trial
    errors: np.ndarray  # by element
    quadrature: float = 0.0  # its part of them
    change: float = 0.0  # of the action in the last round, or by a mode that it missed
    converged: bool = False

    @property
    def remaining(self) -> float:
        """The action that a finer mesh and a better timing would gain."""
        return _SAFETY * (float(self.errors.sum()) + self.trial.mistiming)

    @property
    def error(self) -> float:
        return max(self.remaining, self.change)

    @property
    def upper_bound(self) -> float:
        """Roughly, since a coarse quadrature may put the action too low."""
        return self.trial.geometric_action + float(self.errors.sum())


class Search:
    """One call's state. `best` is the lowest path so far, whenever `steps` is cut short."""

    def __init__(self, first: Trial, tol: float, seed: int):
        self._drift, self._tol, self._rng = first.drift, tol, np.random.default_rng(seed)
        self._small = self._drift.size <= MOST_FACTORED
        self.best = Candidate(first, np.full(first.mesh.count, np.inf))

    def steps(self, only_first: bool) -> Iterator[None]:
        first = self.best.trial
        if not first.subdivided(8).f.any():  # with no drift, a slow enough path costs nothing
            self.best = Candidate(first, np.zeros(first.mesh.count), converged=True)
            return
        self._preconditioner = preconditioner_for(first)
        candidates: list[Candidate] = []
        for start, free_duration in [(first, True)] if only_first else self._starts(first):
            yield from self._add(candidates, start, free_duration)
        if self._small and self._drift.size > 1 and not only_first:
            yield from self._hop(candidates)
        candidates = sorted(candidates, key=_rough_action)[:_MOST_STARTS]
        for tol, most in _STAGES.items():
            if tol == max(_STAGES) or (len(candidates) > 1 and tol >= self._tol):
                for i, candidate in enumerate(candidates):
                    candidates[i] = yield from self._refined(candidate, tol)
                candidates = _contenders(candidates)[:most]
        self.best = yield from self._finished(candidates[0])

    def _add(self, known: list[Candidate], start: Trial, free_duration: bool) -> Iterator[None]:
        trial, _ = yield from self._minimise(
            resolved(start, _RESOLVED), max(_STAGES), free_duration
        )
        if not any(_coincide(trial, other.trial) for other in known):
            known.append(self._entered(trial))

    def _hop(self, known: list[Candidate]) -> Iterator[None]:
        """Look for a lower local minimum beside the lowest; for longer if there are several."""
        fruitless = 0
        while fruitless < (_PATIENCE if _are_several(known) else _PROBES):
            lowest = min(known, key=_rough_action)
            count = self._drift.size if fruitless % 3 == 0 else 1
            start = starts.reordered(lowest.trial, count, self._rng)
            if np.isfinite(start.action):
                yield from self._add(known, start, True)
            gained = _rough_action(known[-1]) < (1 - _DISTINCT) * _rough_action(lowest)
            fruitless = 0 if gained else fruitless + 1

    def _finished(self, winner: Candidate) -> Generator[None, None, Candidate]:
        slow_modes = SlowModes(winner.trial)
        if path := slow_modes.with_waits(winner.trial.path):
            trial, _ = yield from self._minimise(Trial(self._drift, path), self._tol, False)
            winner = self._entered(trial)
        winner = yield from self._refined(winner, self._tol)
        missed = slow_modes.missed_gain(winner.trial)
        if missed <= self._tol * winner.trial.scale:
            return winner
        return winner._replace(change=max(missed, winner.change), converged=False)

    def _minimise(
        self, trial: Trial, tol: float, free_duration: bool = True
    ) -> Generator[None, None, tuple[Trial, bool]]:
        return minimise(trial, self._preconditioner, _NEWTON_SHARE * tol, free_duration)

    def _starts(self, line: Trial) -> Iterator[tuple[Trial, bool]]:
        """Each with whether its duration may change at first."""
        yield line, True
        for trial in starts.bent_starts(line, self._preconditioner, self._rng, self._small):
            yield trial, True
        # A path that winds about a focus or a cycle is far slower than the straight one.
        for factor in _LINGERING if self._small else ():
            slow = Trial(self._drift, line.path.slowed(factor).subdivided(4))
            if np.isfinite(slow.action):
                yield slow, False

    def _refined(self, candidate: Candidate, tol: float) -> Generator[None, None, Candidate]:
        """A path has converged once a new mesh and a random kick no longer change its action."""
        size = self._drift.size
        most = min(_MOST_POINTS, _MOST_NUMBERS // (size * (size if self._small else 8)))
        points = candidate.trial.mesh.points
        for _ in range(_MOST_ROUNDS):
            last, before = candidate.trial, candidate.quadrature
            path = adapted(last, candidate.errors, _MESH_SHARE * tol * last.scale, points)
            if len(path.mesh.times) > most:
                break
            trial = Trial(self._drift, path)
            if not np.isfinite(trial.action):
                break
            kicked = candidate.remaining <= tol * last.scale
            if kicked:
                kick = _KICK * starts.random_bend(trial, self._preconditioner, self._rng)
                trial = starts.bent(trial, kick, _DEAREST_KICK)
            trial, settled = yield from self._minimise(trial, tol)
            candidate = self._entered(trial, abs(trial.action - last.action))
            if kicked and settled and candidate.error <= tol * trial.scale:
                return candidate._replace(converged=True)
            # Shorter elements have not helped: the path has slipped between the Gauss points again.
            if candidate.quadrature > max(before / 2, tol * trial.scale):
                points = min(2 * points, _FINEST_RULE)
        return candidate._replace(converged=False)

    def _entered(self, trial: Trial, change: float = 0.0) -> Candidate:
        quadrature = quadrature_errors(trial)
        errors = quadrature + spline_errors(trial, self._preconditioner)
        candidate = Candidate(trial, errors, quadrature.sum(), change)
        self.best = min(self.best, candidate, key=lambda one: one.upper_bound)
        return candidate


def _rough_action(candidate: Candidate) -> float:
    """On the first mesh, where a path that promises a large gain should not rank lower for it."""
    return float(np.nan_to_num(candidate.trial.geometric_action + candidate.quadrature, nan=np.inf))


def _are_several(candidates: list[Candidate]) -> bool:
    """Whether their actions differ by more than their errors explain."""
    lowest = min(map(_rough_action, candidates))
    return any(_rough_action(one) - one.error > (1 + _DISTINCT) * lowest for one in candidates)


def _coincide(first: Trial, second: Trial) -> bool:
    if first.mesh.count != second.mesh.count:
        return False
    return bool(np.linalg.norm(first.y - second.y, axis=1).max() <= _SAME)


def _contenders(candidates: list[Candidate]) -> list[Candidate]:
    """Those that may yet prove the least, the lowest first."""
    lowest, *others = sorted(candidates, key=lambda one: one.upper_bound)
    return [lowest] + [
        one
        for one in others
        if one.trial.geometric_action - _CONTENDING * one.error <= lowest.upper_bound
    ]
