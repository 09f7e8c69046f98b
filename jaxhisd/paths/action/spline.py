"""A path in time, as a cubic spline with a Gauss rule on each element of its mesh."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse
from scipy.interpolate import BSpline, make_interp_spline

DEGREE = 3
ORDER = DEGREE + 1  # B-splines that touch an element
_gauss_rule = functools.cache(np.polynomial.legendre.leggauss)


class Mesh:
    """The first and last coefficients of a spline are its ends. The others are the unknowns.

    Attributes:
        times, weights: The Gauss rule, element after element, with `points` in each.
        value, slope: The matrices from coefficients to y and y' at those times.
        local_value, local_slope: Their nonzero entries, by element, Gauss point and B-spline.
    """

    def __init__(self, breaks: np.ndarray, points: int = ORDER):
        self.points, (nodes, weights) = points, _gauss_rule(points)
        self.breaks, self.steps, self.count = breaks, np.diff(breaks), len(breaks) - 1
        self.knots = np.pad(breaks, DEGREE, "edge")
        self.times = (breaks[:-1, None] + self.steps[:, None] * (nodes + 1) / 2).ravel()
        self.weights = (self.steps[:, None] * weights / 2).ravel()

        # Every fourth B-spline shares a column, since no two of those overlap.
        size = self.count + DEGREE
        combs = BSpline(self.knots, np.eye(ORDER)[np.arange(size) % ORDER], DEGREE)
        columns = np.arange(self.count).repeat(points)[:, None] + np.arange(ORDER)
        starts = ORDER * np.arange(len(columns) + 1)
        local = [np.take_along_axis(combs(self.times, nu), columns % ORDER, 1) for nu in (0, 1)]
        self.value, self.slope = (
            sparse.csr_array((part.ravel(), columns.ravel(), starts)) for part in local
        )
        self.local_value, self.local_slope = (part.reshape(-1, points, ORDER) for part in local)

    @property
    def duration(self) -> float:
        return float(self.breaks[-1])

    def by_element(self, values: np.ndarray) -> np.ndarray:
        """Sums over the Gauss points of this mesh, or of one that subdivides it."""
        return values.reshape(self.count, -1).sum(axis=1)

    def load(self, on_value: np.ndarray, on_slope: np.ndarray) -> np.ndarray:
        """The gradient of ∫ on_value · y + on_slope · y' dt in the unknowns."""
        weights = self.weights[:, None]
        return (self.value.T @ (weights * on_value) + self.slope.T @ (weights * on_slope))[1:-1]

    def gram(self, basis: sparse.csr_array) -> sparse.csr_array:
        return (basis.T @ sparse.diags_array(self.weights) @ basis).tocsr()[1:-1, 1:-1]

    @functools.cached_property
    def stiffness(self) -> sparse.csr_array:
        """The matrix of ∫ |y'|² dt."""
        return self.gram(self.slope)

    def subdivided(self, parts: int) -> "Mesh":
        """With each element cut into equal parts."""
        places = np.arange(parts * self.count + 1) / parts
        return Mesh(np.interp(places, np.arange(self.count + 1), self.breaks), self.points)


class Spline:
    def __init__(self, mesh: Mesh, coefficients: np.ndarray):
        self.mesh, self.coefficients = mesh, coefficients

    @classmethod
    def through(cls, curve: Callable[[np.ndarray], np.ndarray], mesh: Mesh) -> "Spline":
        """The interpolant at the Greville abscissae, among which are both ends."""
        times = np.lib.stride_tricks.sliding_window_view(mesh.knots[1:-1], DEGREE).mean(axis=1)
        times[-1] = mesh.duration
        return cls(mesh, make_interp_spline(times, curve(times), DEGREE, mesh.knots).c)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return BSpline(self.mesh.knots, self.coefficients, DEGREE)(times)

    def moved(self, step: np.ndarray) -> "Spline":
        return Spline(self.mesh, self.coefficients + with_ends(step))

    def slowed(self, factor: float) -> "Spline":
        return Spline(Mesh(factor * self.mesh.breaks, self.mesh.points), self.coefficients)

    def subdivided(self, parts: int) -> "Spline":
        """The same function on a finer mesh."""
        return Spline.through(self, self.mesh.subdivided(parts))


def with_ends(step: np.ndarray) -> np.ndarray:
    """A change of the unknowns, as one of all coefficients."""
    whole = np.zeros((len(step) + 2, step.shape[1]))
    whole[1:-1] = step
    return whole
