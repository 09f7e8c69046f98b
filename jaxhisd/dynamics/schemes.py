"""Explicit time schemes, and the protocol that every scheme follows."""

import abc
from typing import ClassVar

import equinox as eqx
from jax import Array

from jaxhisd.dynamics.equations import Dynamics, State


class Scheme(eqx.Module):
    """A one-step scheme. Subclass it, and set `order` and `step`.

    `stability` is the largest dt·|λ| at which a decaying mode still decays; with None no warning
    is given. In `step`, `state` has a flat `x` and frame `v`, `dynamics.rate(t, state)` is their
    derivative, and `dynamics.restore(state)` retracts x and orthonormalises v.

    >>> class Midpoint(hs.Scheme):
    ...     order = 2
    ...     def step(self, dynamics, t, state, dt):
    ...         half = state.plus(dt / 2, dynamics.rate(t, state))
    ...         return dynamics.restore(state.plus(dt, dynamics.rate(t + dt / 2, half)))
    >>> hs.simulate(hs.models.eckhardt(), [1.5, 1.2], 1, dt=0.1, t_end=1, scheme=Midpoint()).x.shape
    (11, 2)
    """

    order: ClassVar[int] = 1
    stability: ClassVar[float | None] = None

    @abc.abstractmethod
    def step(self, dynamics: Dynamics, t: Array, state: State, dt: Array) -> State:
        """The state at t + dt."""

    def refined(self) -> "Scheme":
        """The scheme to run at half the step when the error is estimated."""
        return self


class Euler(Scheme):
    """The paper's scheme: one explicit step from the old (x, v), then Gram-Schmidt. First order.

    >>> hs.simulate(hs.models.eckhardt(), [1.5, 1.2], 1, dt=0.1, t_end=1, scheme=hs.Euler()).x.shape
    (11, 2)
    """

    order: ClassVar[int] = 1
    stability: ClassVar[float | None] = 2.0

    def step(self, dynamics: Dynamics, t: Array, state: State, dt: Array) -> State:
        return dynamics.restore(state.plus(dt, dynamics.rate(t, state)))


class Heun(Scheme):
    """The explicit trapezoidal rule. Second order.

    >>> hs.simulate(hs.models.eckhardt(), [1.5, 1.2], 1, dt=0.1, t_end=1, scheme=hs.Heun()).x.shape
    (11, 2)
    """

    order: ClassVar[int] = 2
    stability: ClassVar[float | None] = 2.0

    def step(self, dynamics: Dynamics, t: Array, state: State, dt: Array) -> State:
        first = dynamics.rate(t, state)
        second = dynamics.rate(t + dt, state.plus(dt, first))
        return dynamics.restore(state.plus(dt / 2, first.plus(1, second)))


class RK4(Scheme):
    """The classical Runge-Kutta scheme. Fourth order.

    >>> hs.simulate(hs.models.eckhardt(), [1.5, 1.2], 1, dt=0.1, t_end=1, scheme=hs.RK4()).x.shape
    (11, 2)
    """

    order: ClassVar[int] = 4
    stability: ClassVar[float | None] = 2.785

    def step(self, dynamics: Dynamics, t: Array, state: State, dt: Array) -> State:
        k1 = dynamics.rate(t, state)
        k2 = dynamics.rate(t + dt / 2, state.plus(dt / 2, k1))
        k3 = dynamics.rate(t + dt / 2, state.plus(dt / 2, k2))
        k4 = dynamics.rate(t + dt, state.plus(dt, k3))
        return dynamics.restore(state.plus(dt / 6, k1.plus(2, k2).plus(2, k3).plus(1, k4)))
