"""What a search and a verdict may ask of the curvature A = -J, however it is known."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxhisd.arrays import Module, xp
from jaxhisd.linalg.eigen import Modes
from jaxhisd.linalg.pencil import InnerProduct
from jaxhisd.linalg.vectors import orthonormalise
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem


class Newton(NamedTuple):
    """A step, split into its coordinates in the valid modes and a vector outside them."""

    coordinates: Array
    others: Array
    products: Array


class QuasiNewtonState(NamedTuple):
    """Of a Jacobian that is a model of A, and is measured only when it must be."""

    model: Any
    asked: Array  # set by a search, to have the next point's modes measured
    checked: Array  # whether these have been, close by
    partial: Array  # if so, whether those beyond the first stable one are known only to be stable
    seen: Array  # if so, how far the force follows each mode; 0 where that is in doubt
    scatter: Array  # if so, the error in one component of a force, with the bending over a step
    noise: Array  # the noise alone, as it was at the start
    doubt: Array  # the same, or the noise that the system warns of if that is more
    faint: Array  # for each mode, the force that may prove to be noise
    reach: Array  # the longest step with which its lowest modes can be trusted to climb
    calls: Array  # of the force, spent on probes and checks


def with_state(modes: Modes, **changes: Any) -> Modes:
    """The modes, with these changes to their quasi-Newton state."""
    return modes._replace(quasi_newton=modes.quasi_newton._replace(**changes))


class Jacobian(Module):
    """One way of knowing A. It holds no arrays: those travel in `Modes.memory`."""

    # The part of a step that its rough modes may send out of a symmetric subspace.
    impurity: ClassVar[float] = 0.0

    @property
    @abc.abstractmethod
    def tracked(self) -> int:
        """How many rows of the basis are worth handing from one search to the next."""

    @abc.abstractmethod
    def blank(self, problem: Problem, x: Array, guess: Array) -> Modes:
        """Knowing nothing yet, but for some rows that may resemble the lowest modes."""

    @abc.abstractmethod
    def lowest_modes(
        self, here: Local, last: Modes, index: Array, exact: bool
    ) -> tuple[Modes, Array]:
        """The modes up to the first stable one and beyond `index`, and the products spent.

        They are good enough for a step, or with `exact` for a verdict.
        """

    @abc.abstractmethod
    def times(self, here: Local, modes: Modes, v: Array) -> tuple[Array, int]:
        """A v, and the products spent."""

    @abc.abstractmethod
    def outside(self, modes: Modes, v: Array) -> Array:
        """The part of v that the valid modes do not span."""

    @abc.abstractmethod
    def solve(
        self, here: Local, modes: Modes, b: Array, within: Callable[[Array], Array], radius: Array
    ) -> Newton:
        """A d = b outside the modes, up to `radius`. `within(b)` gives d's coordinates in them."""

    @abc.abstractmethod
    def rounding(self, modes: Modes, errors: Array) -> Array:
        """How far the force along each mode may move if each coordinate errs by `errors`."""

    @abc.abstractmethod
    def wider(self, size: int) -> "Jacobian | None":
        """A way that holds more modes of `size` unknowns; None if this one holds all."""

    @abc.abstractmethod
    def _in_metric(self, here: Local, modes: Modes, metric: InnerProduct) -> tuple[Array, Array]:
        """An energy's eigenpairs in this inner product, and in the user's units."""

    def recalling(self, blank: Modes, matrix: Array) -> Modes:
        """Blank modes, with a matrix that resembles A if this way has a use for it."""
        return blank

    def fallback(self) -> "Jacobian | None":
        """A slower way to try where this one's modes did not converge."""
        return None

    def frame(self, here: Local, count: int) -> Array:
        """Just the lowest `count` modes, as exactly as they can be had."""
        return self._afresh(here, count).basis[:count]

    def frame_in_metric(self, here: Local, count: int) -> Array:
        """The same for a system with a mass matrix."""
        rows = self.in_user_units(here, self._afresh(here, count))[1]
        return here.problem.from_user(rows[:count])

    def _afresh(self, here: Local, count: int) -> Modes:
        blank = self.blank(here.problem, here.x, here.x[None][:0])
        return self.lowest_modes(here, blank, xp.int32(count), True)[0]

    def unstable(self, modes: Modes, doubt: Array | float = 0.0) -> Array:
        """The number of modes that grow by more than `doubt`."""
        return xp.sum(modes.valid & (modes.values.real < -doubt), dtype=xp.int32)

    def in_user_units(self, here: Local, modes: Modes) -> tuple[Array, Array]:
        """The eigenvalues and orthonormal directions in the user's own coordinates and metric."""
        problem, units = here.problem, here.problem.scales.units
        if units is None and problem.mass is None:
            return modes.values, modes.basis
        if not problem.system.is_gradient:  # a change of units is a similarity
            rows = modes.basis * units
            return modes.values, orthonormalise(rows / xp.max(xp.abs(rows), 1, keepdims=True), 0)
        return self._in_metric(here, modes, _user_metric(here))


def _user_metric(here: Local) -> InnerProduct:
    problem, units = here.problem, here.problem.scales.units
    user, x = problem.in_user_units(), problem.to_user(here.x)
    motions, mass = here.zero_modes_in(user), user.mass
    if mass is None:
        return InnerProduct(units, user.projector(x, motions), None, xp.any(units != 1))
    root = xp.sqrt(mass.diagonal)
    return InnerProduct(
        weights=problem.to_user(root),
        clean=lambda y: root * mass.beside(motions, user.tangent(x, y / root)),
        couple=None if mass.is_diagonal else lambda y: mass.times(y / root) / root,
        differs=xp.array(True),
    )
