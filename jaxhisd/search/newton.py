"""The force split into its known modes and the rest, and the Newton step on each part."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxhisd.dynamics.modes import Modes
from jaxhisd.linalg.vectors import dot, eps, norm, tiny, without
from jaxhisd.search.krylov import truncated_cg, truncated_gmres
from jaxhisd.systems.problem import Local


def precision(x: Array) -> float:
    """The relative error in x at which a search stops."""
    return 4e-11 if x.dtype == jnp.float64 else 5e-6


class Split:
    """`parts` are the force's coordinates in the valid modes; `rest` is None if they span all."""

    def __init__(self, here: Local, modes: Modes, noise: Array | None = None):
        self.here, self.modes = here, modes
        x = here.x
        self.worst_noise = 4 * eps(x) * modes.scale * here.length  # from rounding x alone
        self.noise = self.worst_noise if noise is None else noise
        self.floor = jnp.maximum(here.problem.resolution(x) * modes.scale, tiny(x) / eps(x))
        self.sizes = jnp.maximum(jnp.abs(modes.values), jnp.maximum(modes.errors, self.floor))
        parts = jnp.where(modes.valid, dot(modes.basis, here.force), 0)
        self.rest = None if modes.images is None else here.force - dot(parts, modes.basis)
        # Rounding over rounding would be a long step along a zero mode.
        idle = (self.sizes <= self.floor) & (jnp.abs(parts) <= self.noise)
        self.parts = jnp.where(idle, 0, parts)

    @property
    def rest_curvature(self) -> Array:
        return self.sizes[jnp.minimum(self.modes.count, len(self.sizes) - 1)]

    def distance(self) -> Array:
        """A cheap estimate of the length of the Newton step."""
        near = norm(self.parts / self.sizes)
        return near if self.rest is None else near + norm(self.rest) / self.rest_curvature

    def solve(self, parts: Array, signs: Array, curvatures: Array) -> Array:
        """Solve A d = parts in the modes, each eigenvalue replaced by sign × curvature."""
        modes = self.modes
        if self.here.problem.system.is_gradient:
            return signs * parts / curvatures
        # A complex pair keeps its rotation; only the real parts move.
        shift = curvatures - jnp.abs(modes.values) + 2 * jnp.maximum(-signs * modes.values.real, 0)
        inside = modes.valid[:, None] & modes.valid
        matrix = jnp.where(inside, modes.matrix + jnp.diag(signs * shift), jnp.diag(curvatures))
        size = jnp.max(curvatures)
        return jnp.nan_to_num(jnp.linalg.solve(matrix / size, parts / size))

    def complete(
        self, steps: Callable[[Array], Array], radius: Array, tol: float
    ) -> tuple[Array, Array | None, Array | int]:
        """`steps(parts)` in the modes, Newton's step on the rest, and the products spent."""
        here, modes = self.here, self.modes
        coordinates = steps(self.parts)
        if self.rest is None or modes.images is None:
            return coordinates, None, 0
        known = modes.basis * modes.valid[:, None]
        symmetric = here.problem.system.is_gradient
        smooths = here.problem.system.preconditioner is not None
        others, products = (truncated_cg if symmetric else truncated_gmres)(
            lambda v: without(known, here.curvature(v)),
            lambda r: without(known, here.precondition(r)) if smooths else r,
            here.project(without(known, self.rest - dot(coordinates, modes.images))),
            radius,
            tol,
        )
        # The modes are not exactly invariant, so the rest acts back on them.
        echo = dot(modes.images, others) if symmetric else dot(known, here.curvature(others))
        coordinates = steps(jnp.where(modes.valid & (self.parts != 0), self.parts - echo, 0))
        return coordinates, others, products + (not symmetric)

    def vector(self, coordinates: Array, others: Array | None) -> Array:
        step = dot(coordinates, self.modes.basis)
        return step if others is None else step + others
