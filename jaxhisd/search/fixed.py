"""The paper's Euler dynamics, run until it stops."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.dynamics.equations import Dynamics, State
from jaxhisd.dynamics.frame import first_state
from jaxhisd.dynamics.stability import spectral_range
from jaxhisd.search.method import Goal, Here, Method
from jaxhisd.systems.arguments import positive
from jaxhisd.systems.problem import Local, Problem


class _State(NamedTuple):
    frame: Array
    dt: Array


class FixedStep(Method):
    """The paper's Euler scheme for x and its frame, also called `method="euler"`.

    Args:
        dt: The time step; by default a quarter of the stability limit at the start.

    >>> method = hs.FixedStep(dt=0.05)
    >>> bool(hs.find_saddle(hs.models.eckhardt(), [1.5, 1.2], 1, method=method).success)
    True
    """

    dt: Any
    max_steps: ClassVar[int] = 1_000_000
    _needs_modes: ClassVar[bool] = False

    def __init__(self, dt: float | None = None):
        self.dt = None if dt is None else positive(dt, "dt", np.dtype(float))

    def init(self, x: Array) -> Any:
        return None

    def _start(self, problem: Problem, goal: Goal, modes: None) -> _State:
        x, given = goal.x0, goal.frame
        lowest = first_state(problem, x, None, len(given)).v
        dt = self.dt
        if dt is None:
            dt = 0.5 / jnp.maximum(*spectral_range(Local(problem, x)))
        return _State(jnp.where(goal.ascend.any(), given, lowest), jnp.asarray(dt, x.dtype))

    def step(self, here: Here, state: _State) -> tuple[Array, _State]:
        one = jnp.ones_like(state.dt)
        dynamics, now = Dynamics(here._local.problem, one, one), State(here.x, state.frame)
        rate = dynamics.rate(one, now)
        return state.dt * rate.x, state._replace(frame=dynamics.restore(now.plus(state.dt, rate)).v)

    def _products(self, state: _State) -> int:
        return len(state.frame)
