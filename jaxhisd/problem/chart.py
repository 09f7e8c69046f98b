"""A molecule's problem in internal coordinates, which look flat to a solver.

Near a point x the state is y, the components of a step along axes that are orthonormal in the
metric BᵀB. A step follows the geodesic, so a twist stretches no bond (Hermes, Sargsyan, Najm and
Zádor, 2021). It carries the axes along, so a model Hessian holds from point to point
(Huang, Absil and Gallivan, 2017). This runs on the host only.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jaxhisd.linalg.vectors import central_difference, orthonormalise, unit
from jaxhisd.problem.problem import Problem

_SUBSTEP = 0.08  # Å of any coordinate, in one step of the midpoint rule
_SOFTEST = 0.1  # eV/Å²: the guessed stiffness of what no spring holds


def has_chart(problem: Problem) -> bool:
    """A molecule has one, unless its coordinates are weighted."""
    plain = problem.system.metric is None and problem.scales.units is None
    return plain and problem.system.is_molecule


class Chart(NamedTuple):
    x: Any  # its centre
    y: Any  # the same point, as the sum of the steps that led to it
    axes: Any  # a column of dx for each component of y
    fragments: Any  # a label for each atom

    def components(self, rows: Any) -> Any:
        """Of each Cartesian step."""
        return np.linalg.solve(self.axes, rows.T).T

    def cartesian(self, matrix: np.ndarray) -> np.ndarray:
        """A Hessian."""
        inverse = np.linalg.inv(self.axes)
        return inverse.T @ matrix @ inverse


class Charted(Problem):
    """Every vector is in the chart's components. `to_user` does not lead back to x."""

    chart: Chart
    molecule: Any

    @classmethod
    def of(cls, problem: Problem, chart: Chart) -> "Charted":
        fields = {one.name: getattr(problem, one.name) for one in dataclasses.fields(Problem)}
        molecule = problem.system.molecule(chart.x, chart.fragments)
        return cls(**fields, chart=chart, molecule=molecule)

    @classmethod
    def at(cls, problem: Problem, x: np.ndarray) -> "Charted":
        chart = Chart(x, x, np.eye(len(x)), problem.system.fragments(x))
        return cls.of(problem, chart)._orthonormal()

    @property
    def flat(self) -> Problem:
        return Problem(*(getattr(self, one.name) for one in dataclasses.fields(Problem)))

    def centred(self, y: np.ndarray) -> "Charted":
        """The chart around another point."""
        if np.array_equal(y, self.chart.y):
            return self
        chart = self._reached(y)
        if not np.isfinite(chart.x).all():
            return self
        fragments = self.system.fragments(chart.x, chart.fragments)
        return Charted.of(self, chart._replace(fragments=fragments))._orthonormal()

    def _orthonormal(self) -> "Charted":
        """With the nearest axes that are, by the polar decomposition."""
        rows, axes = self.molecule.wilson(0 * self.chart.x), self.chart.axes
        squares, turn = np.linalg.eigh(axes.T @ ((rows.T @ rows) @ axes))
        axes = axes @ (turn / np.sqrt(squares)) @ turn.T
        return dataclasses.replace(self, chart=self.chart._replace(axes=axes))

    def _reached(self, y: np.ndarray) -> Chart:
        """By the midpoint rule. The axes are projected on each new tangent space in turn."""
        chart, way = self.chart, y - self.chart.y
        if not way.any():
            return chart
        if not np.isfinite(way).all():
            return chart._replace(x=chart.x * np.nan)
        count = int(np.ceil(np.abs(chart.axes @ way).max() / _SUBSTEP))
        step, axes = 0 * way, chart.axes
        rows = self.molecule.wilson(step)
        for _ in range(count):
            velocity = axes @ way / count
            middle = self.molecule.wilson(step + velocity / 2)
            step = step + _projected(middle, rows, velocity)
            last, rows = rows, self.molecule.wilson(step)
            axes = _projected(rows, last, axes)
        return Chart(chart.x + step, y, axes, chart.fragments)

    def unconstrained(self, y: Any) -> tuple[Any, Any]:
        there = self._reached(y)
        force, energy = super().unconstrained(there.x)
        return force @ there.axes, energy

    def unconstrained_product(self, y: Any, v: Any) -> Any:
        if v.ndim > 1:
            return np.array([self.unconstrained_product(y, row) for row in v])
        if not v.any():
            return v
        return central_difference(self.force, y, v, self.scales.spacing / np.linalg.norm(v))

    def energy(self, y: Any) -> Any:
        return super().energy(self._reached(y).x)

    def force_size(self, force: Any) -> Any:
        """At the centre, like all that follows."""
        return super().force_size(scipy.linalg.solve(self.chart.axes.T, force, check_finite=False))

    def within_reach(self, step: Any) -> Any:
        return super().within_reach(step @ self.chart.axes.T)

    def magnification(self, v: Any) -> Any:
        return max(np.linalg.norm(self.chart.axes @ v), 1.0)

    def user_mass(self, v: Any) -> Any:
        return v @ self.chart.axes.T @ self.chart.axes

    def guess_hessian(self, y: Any) -> Any:
        axes = self.chart.axes
        return axes.T @ self.molecule.hessian() @ axes + _SOFTEST * np.eye(len(y))

    def zero_modes(self, y: Any) -> Any:
        rows = self.flat.zero_modes(self.chart.x)
        return None if rows is None else orthonormalise(unit(self.chart.components(rows)), 0)

    def vanishing_motions(self, y: Any, zero_modes: Any, distance: Any) -> Any:
        flat, x = self.flat, self.chart.x
        rows: Any = flat.zero_modes(x)
        return flat.vanishing_motions(x, rows, distance)


def _projected(new: Any, old: Any, steps: np.ndarray) -> np.ndarray:
    """The steps whose change in q under the new B is nearest to that under the old."""
    metric = (new.T @ new).toarray()
    return scipy.linalg.solve(metric, (new.T @ old) @ steps, assume_a="pos", check_finite=False)
