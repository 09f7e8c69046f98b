"""A scheme for stiff systems."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.dynamics.equations import Dynamics, State
from jaxhisd.dynamics.schemes import Scheme
from jaxhisd.linalg.backend import mapped
from jaxhisd.linalg.operator import Map
from jaxhisd.linalg.solve import solve_linear
from jaxhisd.linalg.vectors import norm, scatter, unit
from jaxhisd.problem.local import Local
from jaxhisd.problem.metric import Metric

_DIRECT_SIZE = 200  # a matrix for each direction and step soon outweighs the iterations
_SMOOTHINGS = 3  # by the preconditioner, after which noise resembles the softest modes


class SemiImplicit(Scheme):
    """Linearly implicit Euler: each increment is multiplied by (I - dt J)⁻¹. First order.

    Stiff stable modes set no limit on dt. Keep dt times the fastest growth rate below 1.

    >>> scheme = hs.SemiImplicit()
    >>> hs.simulate(hs.models.eckhardt(), [1.5, 1.2], 1, dt=0.1, t_end=1, scheme=scheme).x.shape
    (11, 2)
    """

    order: ClassVar[int] = 1

    def step(self, dynamics: Dynamics, t: Array, state: State, dt: Array) -> State:
        here = Local(dynamics.problem, state.x)
        rate = dynamics.rate(t, state)
        speeds = jnp.append(dynamics.beta, jnp.full(len(state.v), dynamics.gamma))
        rows = mapped(lambda row: _damped(here, *row), (jnp.vstack([rate.x, rate.v]), dt * speeds))
        return dynamics.restore(state.plus(dt, State(rows[0], rows[1:])))


def _damped(here: Local, rate: Array, h: Array) -> Array:
    """(I - h J)⁻¹ rate."""
    system = here.problem.system
    if (mass := here.problem.mass) is not None:
        return _damped_in_metric(here, mass, rate, h)
    return solve_linear(
        lambda u: u + h * here.curvature(here.project(u)),
        rate,
        symmetric=system.is_gradient,
        precondition=None if system.preconditioner is None else _preconditioner(here, h),
        most_direct=_DIRECT_SIZE,
    )


def _damped_in_metric(here: Local, mass: Metric, rate: Array, h: Array) -> Array:
    """(M - h J)⁻¹ M rate, balanced so that M has a unit diagonal."""
    root, tangent = jnp.sqrt(mass.diagonal), functools.partial(here.problem.tangent, here.x)
    weigh = functools.partial(mass.times_along, tangent)

    def apply(y: Array) -> Array:
        return (weigh(y / root) + h * here.curvature(here.project(y / root))) / root

    # On a graded mesh M is no guide to the stiffness, so the matrix is formed where it can be.
    return solve_linear(apply, weigh(rate) / root, symmetric=True) / root


def _preconditioner(here: Local, h: Array) -> Map:
    """The system's own where it helps. It resembles J, which a short step's matrix does not.

    Without it the condition number is about h λmax, and with it 1 / (h λmin).
    """
    rough = smooth = unit(here.project(scatter(here.x.shape, here.x.dtype)))
    for _ in range(_SMOOTHINGS):
        image = here.precondition(smooth)
        smooth = unit(image)
    helps = (h * norm(here.curvature(rough))) * (h * norm(here.curvature(smooth))) > 1
    gain = jax.lax.stop_gradient(norm(image))

    def precondition(r: Array) -> Array:
        inside = here.project(r)
        return xp.only_if(helps, lambda: here.precondition(inside) / gain + r - inside, r)

    return precondition
