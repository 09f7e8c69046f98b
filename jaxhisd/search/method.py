"""The protocol of a search method, and what the loop shows it."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhisd.arrays import Module
from jaxhisd.curvature.split import Split
from jaxhisd.dynamics.equations import Dynamics
from jaxhisd.linalg.vectors import dot, without
from jaxhisd.problem.local import Local


class Goal(NamedTuple):
    """One search. All of it is traced, so one compiled kernel serves every index."""

    x0: Any
    index: Any  # type: ignore[assignment]
    frame: Any  # (K, N) orthonormal or zero rows: the directions to climb first, if any
    radius: Any  # the first step's length at most
    leave: Any = False  # whether to break a symmetry in order to leave a point of another index
    tol: Any = 0.0  # on |F|; 0 asks for the rule that does not depend on units
    max_steps: Any = 1000
    patience: Any = 50  # steps through the wrong curvature before an attempt is given up
    known: Any = None  # a matrix from which a model may start; zero if there is none


class Start(NamedTuple):
    """What `Method.init_from` sees."""

    x: Array
    frame: Array
    radius: Array
    modes: int  # how many `here.modes` will hold
    dynamics: Dynamics


class Trial(NamedTuple):
    """What `Method.review_step` sees: the force after `fraction` of the last step."""

    force: Array
    fraction: Array
    newton: Split  # as at the point that the step left


class Here:
    """The current point of a search, as `Method.step` sees it."""

    def __init__(self, local: Local, newton: Any, goal: Goal, dynamics: Dynamics):
        self._local, self.newton, self.dynamics = local, newton, dynamics
        self.x, self.force, self.modes = local.x, local.force, newton and newton.modes
        self.index, self.radius, self.leave = goal.index, goal.radius, goal.leave

    def jacobian(self, v: Array) -> Array:
        return -self._local.curvature(self._local.project(v))

    @functools.cached_property
    def reflected_force(self) -> Array:
        basis, smooth = self.modes.basis, self._local.operator.precondition
        unstable = basis * (jnp.arange(len(basis)) < self.index)[:, None]
        down = without(unstable, self.force)
        up = self.force - down
        if smooth is None:
            return down - up
        return without(unstable, smooth(down)) - dot(dot(unstable, smooth(up)), unstable)


class Method(Module):
    """A step rule. Subclass it with `init` and `step`; the loop does the rest.

    The loop tracks the unstable modes, keeps x on its space, steps back from where the system is
    undefined, decides when to stop, and measures the index. `step` is given `here`, with the flat
    vectors `here.x`, `here.force` and `here.reflected_force` (preconditioned, if the system has a
    preconditioner), the product `here.jacobian(v)` and the wanted `here.index`. The manual's page
    on searching lists the rest, from which the built-in methods are written.

    >>> class Plain(hs.Method):
    ...     def init(self, x):
    ...         return ()
    ...     def step(self, here, state):
    ...         return 0.05 * here.reflected_force, state
    >>> bool(hs.find_saddle(hs.models.butterfly(), [0.9, 0.4], 1, method=Plain()).success)
    True
    """

    max_steps: ClassVar[int] = 100_000
    max_restarts: ClassVar[int] = 0  # fresh attempts after a failed one
    uses_modes: ClassVar[bool] = True  # whether the loop must track them
    uses_measured_units: ClassVar[bool] = False  # whether vectors are in those, or in the user's

    def init(self, x: Array) -> Any:
        """The method's own state, a pytree of arrays, for the flat start x."""
        return ()

    def init_from(self, start: Start) -> Any:
        """`init`, for a method that needs more than x."""
        return self.init(start.x)

    @abc.abstractmethod
    def step(self, here: Here, state: Any) -> tuple[Array, Any]:
        """The change in x, and the new state."""

    def review_step(self, trial: Trial, state: Any) -> tuple[Array, Any]:
        """1 to accept the last step, or a factor to cut it by; and the state if it is accepted."""
        return jnp.ones_like(trial.fraction), state

    def count_products(self, state: Any) -> Array | int:
        """The Jacobian products that the last step spent."""
        return 0
