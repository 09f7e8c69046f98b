"""The bounds of a run."""

from dataclasses import dataclass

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

    def admit(self, problem: Problem, record: Record) -> bool:
        lower = np.asarray(self.lower - record.spread)
        x = problem.system.space.lifted(problem.layout, record.x, lower)
        inside = np.all((lower <= x) & (x <= self.upper + record.spread))
        return (
            bool(inside) and record.index <= self.max_index and not record.energy > self.max_energy
        )
