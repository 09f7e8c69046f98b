"""The protocol of a search method, and what the loop shows it at each step."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxhisd.dynamics.modes import Modes
from jaxhisd.linalg.vectors import dot, without
from jaxhisd.systems.problem import Local, Problem


class Goal(NamedTuple):
    """One search. All of it is traced, so one compiled kernel serves every index."""

    x0: Array
    index: Array  # type: ignore[assignment]
    frame: Array  # (K, N) orthonormal or zero rows: a guess at the lowest modes
    ascend: Array  # (K,): the rows of `frame` to climb at first; none means the lowest modes
    length: Array  # the scale against which errors in x are measured, beside |x|
    radius: Array  # the first step's length at most
    leave: Array  # whether to break a symmetry in order to leave a point of another index
    tol: Array  # on |F|; 0 asks for the rule that does not depend on units
    max_steps: Array
    patience: Array  # steps through the wrong curvature before an attempt is given up


class Here:
    """The current point of a search, as `Method.step` sees it."""

    def __init__(self, local: Local, modes: Any, goal: Goal):
        self._local, self._modes, self._goal = local, modes, goal
        self.x, self.force, self.index = local.x, local.force, goal.index

    def jacobian(self, v: Array) -> Array:
        return -self._local.curvature(self._local.project(v))

    @property
    def reflected_force(self) -> Array:
        modes: Modes = self._modes
        unstable = modes.basis * (jnp.arange(len(modes.basis)) < self.index)[:, None]
        down = without(unstable, self.force)
        up = self.force - down
        if self._local.problem.system.preconditioner is None:
            return down - up
        smooth = self._local.precondition
        return without(unstable, smooth(down)) - dot(dot(unstable, smooth(up)), unstable)


class Method(eqx.Module):
    """A step rule. Subclass it with `init` and `step`; the loop does the rest.

    The loop tracks the unstable modes, keeps x on its space, steps back from where the system is
    undefined, decides when to stop, and measures the index. `step` is given `here`, with the flat
    vectors `here.x`, `here.force` and `here.reflected_force` (preconditioned, if the system has a
    preconditioner), the product `here.jacobian(v)` and the wanted `here.index`.

    >>> class Plain(hs.Method):
    ...     def init(self, x):
    ...         return ()
    ...     def step(self, here, state):
    ...         return 0.05 * here.reflected_force, state
    >>> bool(hs.find_saddle(hs.models.butterfly(), [0.9, 0.4], 1, method=Plain()).success)
    True
    """

    max_steps: ClassVar[int] = 100_000
    _needs_modes: ClassVar[bool] = True
    _restarts: ClassVar[int] = 0

    @abc.abstractmethod
    def init(self, x: Array) -> Any:
        """The method's own state, a pytree of arrays, for the flat start x."""

    @abc.abstractmethod
    def step(self, here: Here, state: Any) -> tuple[Array, Any]:
        """The change in x, and the new state."""

    def _start(self, problem: Problem, goal: Goal, modes: Any) -> Any:
        return self.init(goal.x0)

    def _review(self, force: Array, fraction: Array, modes: Any, state: Any) -> tuple[Array, Any]:
        """Given the force after `fraction` of the last step: 1 to accept, or a factor to cut by."""
        return jnp.ones_like(fraction), state

    def _products(self, state: Any) -> Array | int:
        """The Jacobian products that the last step spent."""
        return 0

    def _radius(self, goal: Goal, state: Any) -> Array:
        return goal.radius
