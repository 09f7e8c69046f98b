"""The saddle dynamics as an ODE for a position x and a frame v.

    x'   = β (I - 2 Σ_j v_j v_jᵀ) F
    v_i' = γ (J v_i - C_ii v_i - Σ_{j<i} (C_ji + C_ij) v_j),    C_ij = v_iᵀ J v_j

This is GHiSD, and for a symmetric J it is k-SD. With an energy's metric M, the frame is orthonormal
in M, and the F and J v_i that stand alone are multiplied by M⁻¹.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxhisd.arrays import Module, xp
from jaxhisd.linalg.vectors import central_difference, dot, overlaps
from jaxhisd.problem.evaluation.evaluator import call_jax
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.scales import Scales
from jaxhisd.problem.system import System


class State(NamedTuple):
    """A flat position of shape (N,) and a frame of shape (k, N), or their rates of change."""

    x: Array
    v: Array

    def plus(self, factor: Array | float, rate: "State") -> "State":
        return State(self.x + factor * rate.x, self.v + factor * rate.v)


class Dimer(eqx.Module):
    """Jacobian products by (F(x + lv) - F(x - lv)) / 2l, with l = length · exp(-shrink · t).

    Shrinking stops where rounding would outweigh the gain.

    >>> path = hs.simulate(hs.models.eckhardt(), [1.5, 1.2], 1, dt=0.01, t_end=1.0,
    ...                    jacobian=hs.Dimer(0.1, shrink=1.0))
    >>> path.x.shape
    (101, 2)
    """

    length: Any
    shrink: Any

    def __init__(self, length: float, *, shrink: float = 0.0):
        if not (0 < length < np.inf and 0 <= shrink < np.inf):
            raise ValueError(f"Dimer needs length > 0 and shrink >= 0, not {length} and {shrink}.")
        self.length, self.shrink = np.asarray(length, float), np.asarray(shrink, float)

    def products(self, problem: Problem, t: Array, x: Array, v: Array) -> Array:
        least = xp.finfo(x.dtype).eps ** (1 / 3) * xp.maximum(self.length, xp.max(xp.abs(x)))
        shrunk = self.length * xp.exp(-self.shrink * t)
        half = xp.maximum(shrunk, xp.minimum(least, self.length)).astype(x.dtype)
        return central_difference(xp.vmap(problem.force), x, v, half)


class Dynamics(Module):
    """What a scheme integrates: `rate` is the right-hand side, and `restore` ends each step."""

    problem: Problem
    beta: Array
    gamma: Array
    jacobian: Any = "products"

    @classmethod
    def of(cls, problem: Problem, x: Array) -> "Dynamics":
        """At unit speeds, in the precision of x."""
        one = xp.ones((), x.dtype)
        return cls(problem, one, one)

    def _force_and_products(self, t: Array, x: Array, v: Array) -> tuple[Array, Array]:
        force = self.problem.force
        if len(v) == 0:
            return force(x), v
        if isinstance(self.jacobian, Dimer):
            return force(x), self.jacobian.products(self.problem, t, x, v)
        if self.jacobian == "matrix":
            return force(x), dot(v, jax.jacfwd(force)(x).T)
        value, product, _ = self.problem.linearize(x)
        return value, xp.vmap(product)(v)

    def _restricted(self, x: Array) -> bool:
        return self.problem.system.space.curved or bool(self.problem.generators(x))

    def _project(self, x: Array, v: Array) -> Array:
        problem, mass, motions = self.problem, self.problem.mass, self.problem.zero_modes(x)
        if mass is None:
            return xp.vmap(problem.projector(x, motions))(v)
        return xp.vmap(lambda u: mass.beside(motions, problem.velocity(x, mass.times(u))))(v)

    def rate(self, t: Array, state: State) -> State:
        x, v = state
        force, products = self._force_and_products(t, x, v)
        velocity = functools.partial(self.problem.velocity, x)
        if len(v) == 0:
            return State(self.beta * velocity(force), v)
        dx = self.beta * (velocity(force) - dot(2 * dot(v, force), v))
        c = overlaps(v, products)
        lower = np.tri(len(v), dtype=bool)
        weights = xp.where(np.tril(lower, -1), c + c.T, xp.where(lower, c, 0))
        mixing = dot(weights, v)
        dv = self.gamma * (xp.vmap(velocity)(products) - mixing)
        if self._restricted(x):
            # The frame must turn with the tangent space as x moves.
            problem = self.problem
            fixed = problem.system, problem.layout, problem.dimension
            turning = call_jax(_turning, fixed, problem.scales, x, v, dx)
            dv = self._project(x, dv) + turning
        return State(dx, dv)

    def restore(self, state: State) -> State:
        """Put x back on its space, and make the frame tangent and orthonormal."""
        x, v, mass = self.problem.retract(state.x), state.v, self.problem.mass
        if len(v) == 0:
            return State(x, v)
        v = self._project(x, v) if self._restricted(x) else v
        return State(x, gram_schmidt(v) if mass is None else _by_cholesky(v, mass.times(v)))


def _turning(
    system: System, layout: Layout, dimension: int, scales: Scales, *arrays: Array
) -> Array:
    """The change in the projected frame v, when x changes by dx."""
    x, v, dx = arrays
    dynamics = Dynamics.of(Problem(system, None, layout, x.dtype, dimension, scales), x)
    return jax.jvp(lambda y: dynamics._project(y, v), (x,), (dx,))[1]


def gram_schmidt(v: Array) -> Array:
    """Orthonormalise nearly orthonormal rows, in order."""
    if v.size <= 64:
        rows: list[Array] = []
        for row in v:
            for done in rows:
                row = row - xp.sum(row * done) * done
            rows.append(row * xp.rsqrt(xp.sum(row * row)))
        return xp.stack(rows)
    return _by_cholesky(v, v)


def _by_cholesky(v: Array, weighted: Array) -> Array:
    """The same frame from two matrix products: Gram-Schmidt is the Cholesky factor of v M vᵀ."""
    factor = xp.linalg.cholesky(overlaps(v, weighted), symmetrize_input=False)
    identity = xp.eye(len(v), dtype=v.dtype)
    return dot(xp.solve_triangular(factor, identity, lower=True), v)
