"""An energy's curvature at one point, in the form that is sparse if the energy's terms are local.

A constraint on a few coordinates, such as a unit spin, is projected out. One on all of them, such
as a fixed mass, would fill the matrix, so it borders the Lagrangian's Hessian instead, as the zero
modes do.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxhisd.linalg.vectors import dot, eps, jitter, norm, orthonormalise, unit
from jaxhisd.problem.local import Local

_ACROSS = 4  # times a typical curvature: that given to directions which leave the space


class Stencil:
    """`curvature` and `mass` hold on the vectors that are orthogonal to the rows of `border`."""

    def __init__(self, here: Local):
        self.here, self.problem, self.x = here, here.problem, here.x
        self._normals = self._normals_at(here.x)
        self.projects = self.problem.system.space.curved and self._normals is None

    def _normals_at(self, x: Array) -> Array | None:
        problem = self.problem
        normals = problem.system.space.global_normals(problem.layout, problem.to_user(x))
        return None if normals is None else problem.force_from_user(normals)

    def curvature(self, rows: Array) -> Array:
        here, problem, x = self.here, self.problem, self.x
        if self._normals is not None:
            return -jax.vmap(jax.linearize(self._lagrangian_force, x)[1])(rows)
        if not self.projects:
            return -jax.vmap(here.jvp)(rows)
        across = _ACROSS * norm(here.curvature(unit(here.project(jitter(x.shape, x.dtype)))))

        def apply(v: Array) -> Array:
            along = problem.tangent(x, v)
            return across * (v - along) - problem.tangent(x, here.jvp(along))

        return jax.vmap(apply)(rows)

    def _lagrangian_force(self, x: Array) -> Array:
        normals, moved = self._normals, self._normals_at(x)
        assert normals is not None and moved is not None
        force = self.problem.unconstrained(x)[0]
        along = dot(normals, jax.lax.stop_gradient(force))
        return force - dot(jnp.linalg.solve(dot(normals, normals.T), along), moved)

    def mass(self, v: Array) -> Array:
        problem, x = self.problem, self.x
        if not self.projects:
            return problem.user_mass(v)
        along = problem.tangent(x, v)
        across = problem.user_mass(v - along)
        across -= problem.tangent(x, across)
        return problem.tangent(x, problem.user_mass(along)) + eps(x) * across

    def border(self, frozen: Array | None) -> Array:
        """Orthonormal or zero rows that span `frozen` and the global constraints' normals."""
        parts = [rows for rows in (self._normals, frozen) if rows is not None]
        return orthonormalise(unit(jnp.vstack(parts)), 0) if parts else 0 * self.x[None]
