"""The paper's Euler dynamics, run until it stops."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.dynamics.equations import State
from jaxhisd.dynamics.frame import first_state
from jaxhisd.dynamics.stability import spectral_range
from jaxhisd.problem.arguments import positive
from jaxhisd.problem.local import Local
from jaxhisd.search.method import Here, Method, Start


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
    uses_modes: ClassVar[bool] = False

    def __init__(self, dt: float | None = None):
        self.dt = None if dt is None else positive(dt, "dt", np.dtype(float))

    def init_from(self, start: Start) -> _State:
        problem, x, given = start.dynamics.problem, start.x, start.frame
        lowest = first_state(problem, x, None, len(given)).v
        dt = 0.5 / jnp.maximum(*spectral_range(Local(problem, x))) if self.dt is None else self.dt
        return _State(jnp.where(given.any(), given, lowest), jnp.asarray(dt, x.dtype))

    def step(self, here: Here, state: _State) -> tuple[Array, _State]:
        now = State(here.x, state.frame)
        rate = here.dynamics.rate(0 * state.dt, now)
        frame = here.dynamics.restore(now.plus(state.dt, rate)).v
        return state.dt * rate.x, state._replace(frame=frame)

    def count_products(self, state: _State) -> int:
        return len(state.frame)
