"""A scheme for stiff systems."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxhisd.dynamics.equations import Dynamics, State
from jaxhisd.dynamics.schemes import Scheme
from jaxhisd.linalg.vectors import eps, norm, tiny
from jaxhisd.systems.problem import Local


class SemiImplicit(Scheme):
    """Linearly implicit Euler: each increment is multiplied by (I - dt J)⁻¹. First order.

    Stiff stable modes set no limit on dt. Keep dt times the fastest growth rate below 1.

    >>> scheme = hs.SemiImplicit()
    >>> hs.simulate(hs.models.eckhardt(), [1.5, 1.2], 1, dt=0.1, t_end=1, scheme=scheme).x.shape
    (11, 2)
    """

    order: ClassVar[int] = 1

    def step(self, dynamics: Dynamics, t: Array, state: State, dt: Array) -> State:
        import lineax

        here, size = Local(dynamics.problem, state.x), state.x.size
        tol = eps(state.x) ** 0.5
        solver: lineax.AbstractLinearSolver
        tags: tuple = ()
        if size <= 200:
            solver = lineax.LU()
        elif dynamics.problem.system.is_gradient:
            solver, tags = lineax.CG(tol, tol, max_steps=5000), (lineax.positive_semidefinite_tag,)
        else:
            solver = lineax.BiCGStab(tol, tol, max_steps=5000)

        def damp(row: tuple[Array, Array]) -> Array:
            rate, h = row
            shape = jax.ShapeDtypeStruct(rate.shape, rate.dtype)
            operator = lineax.FunctionLinearOperator(
                lambda u: u + h * here.curvature(here.project(u)), shape, tags
            )
            scale = jnp.maximum(norm(jax.lax.stop_gradient(rate)), tiny(rate))
            return scale * lineax.linear_solve(operator, rate / scale, solver, throw=False).value

        rate = dynamics.rate(t, state)
        speeds = jnp.append(dynamics.beta, jnp.full(len(state.v), dynamics.gamma))
        rows = jax.lax.map(damp, (jnp.vstack([rate.x, rate.v]), dt * speeds))
        return dynamics.restore(state.plus(dt, State(rows[0], rows[1:])))
