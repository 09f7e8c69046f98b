"""Modes at the ends that relax far more slowly than the path runs.

Such a variable stays frozen on a short path, and no small change shows what its motion would gain.
"""

import numpy as np

from jaxhisd.paths.action.adaptation import graded
from jaxhisd.paths.action.functional import Trial
from jaxhisd.paths.action.spline import Mesh, Spline

_NEARLY_STEADY = 0.03  # of the greatest drift on the path
_RELAXATIONS = 2  # of the slowest mode, in a wait
_LONGEST_WAIT = 1e8  # durations of the path; beyond, rounding spoils the times within it
_NEUTRAL = 10  # epsilons


class SlowModes:
    """The slowest at each end that is about steady."""

    def __init__(self, trial: Trial):
        drift, ends = trial.drift, trial.path.coefficients[[0, -1]]
        steady = np.linalg.norm(drift(ends), axis=1) <= _NEARLY_STEADY * trial.flow_speed.max()
        self._waits, longest = np.zeros(2), _LONGEST_WAIT * trial.mesh.duration
        self._frozen: list[tuple[float, np.ndarray]] = []  # times and modes that no wait reaches
        for i in np.flatnonzero(steady):
            [jacobian] = drift.jacobians(ends[i, None])
            # Rounding is relative to each row, whose rates may differ by any factor.
            sizes = np.abs(jacobian).max(axis=1, keepdims=True)
            balanced = jacobian / np.where(sizes > 0, sizes, 1)
            if rank := np.linalg.matrix_rank(balanced, rtol=_NEUTRAL * drift.eps):
                time = 1 / np.linalg.svdvals(jacobian)[rank - 1]
                self._waits[i] = min(_RELAXATIONS * time, longest)
                if time > longest:
                    self._frozen.append((time, np.linalg.svd(jacobian).Vh[rank - 1]))

    def with_waits(self, path: Spline) -> Spline | None:
        """The path with time for them at its ends; None if it has that already."""
        mesh, (before, after) = path.mesh, self._waits
        if max(before, after) <= mesh.duration:
            return None
        edges, duration = before + mesh.breaks, before + mesh.duration + after
        # Short elements at the very ends too, in case those are not quite steady.
        lengths = np.pad(mesh.steps, 1, constant_values=np.median(mesh.steps))
        starts, stops = np.r_[0, edges[:-1], duration], np.r_[0, edges[1:], duration]
        longer = Mesh(graded(starts, stops, lengths, duration), mesh.points)
        return Spline.through(lambda t: path(np.clip(t - before, 0, mesh.duration)), longer)

    def missed_gain(self, trial: Trial) -> float:
        """From a frozen mode: a shift by d gains its slope times d, and costs about d² / time."""
        if not self._frozen:
            return 0.0
        slopes = trial.mesh.weights @ trial.drift.transposed(trial.y, trial.residual)
        return float(sum(time * (slopes @ mode) ** 2 / 4 for time, mode in self._frozen))
