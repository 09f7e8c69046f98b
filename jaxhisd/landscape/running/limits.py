"""The bounds of a run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhisd.landscape.storage.records import Record
from jaxhisd.problem.problem import Problem


@dataclass(frozen=True)
class Limits:
    """Which points are kept, and until when."""

    max_index: float = np.inf
    max_energy: float = np.inf
    max_points: float = np.inf
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    deadline: float = np.inf  # at which searches are cut short

    def is_box(self, problem: Problem) -> bool:
        """Whether each coordinate is bounded or periodic."""
        periods = problem.system.space.periods(problem.layout)
        return bool(np.all(np.isfinite(np.subtract(self.upper, self.lower)) | (periods > 0)))

    def holds(self, problem: Problem, x: np.ndarray, spread: np.ndarray | float = 0.0) -> Any:
        """Whether a flat x lies within the bounds; or for each row, whether that does."""
        lower = np.asarray(self.lower - spread)
        x = problem.system.space.lifted(problem.layout, x, lower)
        return np.all((lower <= x) & (x <= self.upper + spread), axis=-1)

    def admit(self, problem: Problem, record: Record) -> bool:
        inside = bool(self.holds(problem, record.x, record.spread))
        return inside and record.index <= self.max_index and not record.energy > self.max_energy
