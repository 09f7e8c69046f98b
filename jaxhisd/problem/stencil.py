"""The curvature at one point, in the form that is sparse if the system's terms are local.

A constraint on a few coordinates, such as a unit spin, is projected out. One on all of them, such
as a fixed mass, would fill the matrix, so it borders an energy's Lagrangian instead, as the zero
modes do. So would dividing a field by a mass matrix, which therefore stays apart.
"""

from collections.abc import Callable

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.vectors import dot, eps, jitter, norm, orthonormalise, unit
from jaxhisd.problem import geometry
from jaxhisd.problem.evaluation.evaluator import call_jax
from jaxhisd.problem.local import Local

_ACROSS = 4  # times a typical curvature: that given to directions which leave the space


class Stencil:
    """`curvature` and `mass` hold on the vectors that are orthogonal to the rows of `border`."""

    def __init__(self, here: Local):
        self.here, self.problem, self.x = here, here.problem, here.x
        problem, space = here.problem, here.problem.system.space
        normals, metric = None, problem.system.metric
        if problem.system.is_gradient:
            normals = space.global_normals(problem.layout, problem.to_user(here.x))
        coupled = metric is not None and not metric.is_diagonal
        self.has_own_mass = coupled and not (problem.system.is_gradient or space.curved)
        self._normals = None if normals is None else problem.force_from_user(normals)
        self.projects = space.curved and normals is None

    def curvature(self, rows: Array) -> Array:
        here, problem, x = self.here, self.problem, self.x
        if self._normals is not None:
            return xp.vmap(self._lagrangian_hessian(self._normals))(rows)
        if self.has_own_mass:
            return -xp.vmap(lambda v: problem.unconstrained_product(x, v))(rows)
        if not self.projects:
            return -xp.vmap(here.jvp)(rows)
        across = _ACROSS * norm(here.curvature(unit(here.project(jitter(x.shape, x.dtype)))))

        def apply(v: Array) -> Array:
            along = problem.tangent(x, v)
            return across * (v - along) - problem.tangent(x, here.jvp(along))

        return xp.vmap(apply)(rows)

    def _lagrangian_hessian(self, normals: Array) -> Callable[[Array], Array]:
        problem, x = self.problem, self.x
        force = problem.unconstrained(x)[0]
        multipliers = xp.linalg.solve(dot(normals, normals.T), dot(normals, force))

        def apply(v: Array) -> Array:
            constants, motion = (problem.system.space, problem.layout), problem.to_user(v)
            turning = call_jax(geometry.turning, constants, problem.to_user(x), motion)
            bending = dot(multipliers, problem.force_from_user(turning))
            return bending - problem.unconstrained_product(x, v)

        return apply

    def mass(self, v: Array) -> Array:
        problem, x = self.problem, self.x
        if self.has_own_mass:
            assert problem.system.metric is not None
            return problem.from_user(problem.system.metric.times(problem.to_user(v)))
        if not problem.system.is_gradient:
            return v
        if not self.projects:
            return problem.user_mass(v)
        along = problem.tangent(x, v)
        across = problem.user_mass(v - along)
        across = across - problem.tangent(x, across)
        return problem.tangent(x, problem.user_mass(along)) + eps(x) * across

    def border(self, frozen: Array | None) -> Array:
        """Orthonormal or zero rows that span `frozen` and the global constraints' normals."""
        parts = [rows for rows in (self._normals, frozen) if rows is not None]
        return orthonormalise(unit(xp.vstack(parts)), 0) if parts else 0 * self.x[None]
