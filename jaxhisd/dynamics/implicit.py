"""A scheme for stiff systems."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxhisd.dynamics.equations import Dynamics, State
from jaxhisd.dynamics.schemes import Scheme
from jaxhisd.linalg.solve import solve_directly, solve_iteratively
from jaxhisd.systems.problem import Local

_DIRECT_SIZE = 200  # a matrix for each direction and step soon outweighs the iterations


class SemiImplicit(Scheme):
    """Linearly implicit Euler: each increment is multiplied by (I - dt J)⁻¹. First order.

    Stiff stable modes set no limit on dt. Keep dt times the fastest growth rate below 1.

    >>> scheme = hs.SemiImplicit()
    >>> hs.simulate(hs.models.eckhardt(), [1.5, 1.2], 1, dt=0.1, t_end=1, scheme=scheme).x.shape
    (11, 2)
    """

    order: ClassVar[int] = 1

    def step(self, dynamics: Dynamics, t: Array, state: State, dt: Array) -> State:
        here, system = Local(dynamics.problem, state.x), dynamics.problem.system

        def damp(row: tuple[Array, Array]) -> Array:
            rate, h = row

            def apply(u: Array) -> Array:
                return u + h * here.curvature(here.project(u))

            if len(rate) <= _DIRECT_SIZE:
                return solve_directly(apply, rate)
            return solve_iteratively(apply, rate, system.is_gradient, None)

        rate = dynamics.rate(t, state)
        speeds = jnp.append(dynamics.beta, jnp.full(len(state.v), dynamics.gamma))
        rows = jax.lax.map(damp, (jnp.vstack([rate.x, rate.v]), dt * speeds))
        return dynamics.restore(state.plus(dt, State(rows[0], rows[1:])))
