"""What a search and a verdict may ask of the curvature A = -J, however it is known."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxhisd.linalg.eigen import Modes
from jaxhisd.linalg.vectors import orthonormalise
from jaxhisd.systems.problem import Local, Problem


class Newton(NamedTuple):
    """A step, split into its coordinates in the valid modes and a vector outside them."""

    coordinates: Array
    others: Array
    products: Array


class Jacobian(eqx.Module):
    """One way of knowing A. It holds no arrays: what it has learnt travels in `Modes.memory`."""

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
    def _in_metric(self, here: Local, modes: Modes, user: Callable) -> tuple[Array, Array]:
        """An energy's eigenpairs in the user's units; `user` projects in those."""

    def frame(self, here: Local, count: int) -> Array:
        """Just the lowest `count` modes, as exactly as they can be had."""
        blank = self.blank(here.problem, here.x, here.x[None][:0])
        return self.lowest_modes(here, blank, jnp.int32(count), True)[0].basis[:count]

    def unstable(self, modes: Modes, doubt: Array | float = 0.0) -> Array:
        """The number of modes that grow by more than `doubt`."""
        return jnp.sum(modes.valid & (modes.values.real < -doubt), dtype=jnp.int32)

    def in_user_units(self, here: Local, modes: Modes) -> tuple[Array, Array]:
        """The eigenvalues and orthonormal directions that the user's own coordinates would give."""
        problem, units = here.problem, here.problem.scales.units
        if units is None:
            return modes.values, modes.basis
        if not problem.system.is_gradient:  # a change of units is a similarity
            rows = modes.basis * units
            return modes.values, orthonormalise(rows / jnp.max(jnp.abs(rows), 1, keepdims=True), 0)
        user, x = problem.in_user_units(), problem.to_user(here.x)
        return self._in_metric(here, modes, user.projector(x, here.zero_modes_in(user)))
