"""A system bound to its parameters and to the shape of x: the flat view that solvers use."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhisd.linalg.vectors import eps, norm, orthonormalise, without
from jaxhisd.systems.blackbox import BlackBox, own_exceptions
from jaxhisd.systems.layout import Layout, in_transformation
from jaxhisd.systems.system import System, flat_like


class Problem(eqx.Module):
    """Every vector here is flat, of length `layout.size`."""

    system: System
    args: PyTree
    layout: Layout = eqx.field(static=True)
    dimension: int = eqx.field(static=True)  # of the space

    @property
    def is_black_box(self) -> bool:
        return isinstance(self.system, BlackBox)

    def energy(self, x: Array) -> Array:
        return self.system.energy(self.layout, x, self.args)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The tangent force, and the energy where that comes for free."""
        energy, force = self.system.evaluate(self.layout, x, self.args)
        return self.tangent(x, force), energy

    def force(self, x: Array) -> Array:
        return self.evaluate(x)[0]

    def tangent(self, x: Array, v: Array) -> Array:
        return self.system.space.project(self.layout, x, v)

    def retract(self, x: Array) -> Array:
        return self.system.space.retract(self.layout, x)

    def wrap(self, x: Array) -> Array:
        return self.system.space.wrap(self.layout, x)

    def generators(self, x: Array) -> list[Array]:
        state = self.layout.unflatten(x)
        return [
            self.tangent(x, jnp.asarray(flat_like(self.layout, mode, "Each zero mode"), x.dtype))
            for group in self.system.symmetry
            for mode in group.generators(state)
        ]

    def zero_modes(self, x: Array, length: Array | float) -> Array | None:
        """Orthonormal rows. A motion that leaves x in place (a chain's axis) gives a zero row."""
        modes = self.generators(x)
        if not modes:
            return None
        size = jnp.maximum(norm(jax.lax.stop_gradient(x)), length)
        return orthonormalise(jnp.stack(modes), eps(x) ** 0.3 * size)

    def projector(self, x: Array, zero_modes: Array | None) -> Callable[[Array], Array]:
        """Onto the directions that count: tangent, and no motion of the symmetry."""
        if zero_modes is None:
            return functools.partial(self.tangent, x)
        return lambda v: without(zero_modes, self.tangent(x, v))

    def resolution(self, x: Array | np.ndarray) -> float:
        """Eigenvalues below this fraction of the largest cannot be told from zero."""
        return max(eps(x) ** 0.75, getattr(self.system, "resolution", 0.0))


class Local:
    """The force and curvature at one point, with constraints and zero modes projected out."""

    def __init__(self, problem: Problem, x: Array, length: Array | float = 0.0):
        self.problem, self.x = problem, x
        self.length = jnp.maximum(norm(x), length)
        self.whole_force, self.jvp, self.energy = jax.linearize(problem.evaluate, x, has_aux=True)
        zero_modes = problem.zero_modes(x, length)
        self.project = problem.projector(x, zero_modes)
        self.restricted = problem.system.space.curved or zero_modes is not None
        self.force = self.whole_force if zero_modes is None else self.project(self.whole_force)
        motions = 0 if zero_modes is None else jnp.sum(jnp.any(zero_modes != 0, axis=1))
        self.freedom = problem.dimension - motions
        self._zero_modes = zero_modes

    def vanishing_motions(self, distance: Array) -> Array | int:
        """How many motions of the symmetry may cease within `distance`, as a chain straightens."""
        if self._zero_modes is None:
            return 0
        spans = jnp.sum(self._zero_modes * jnp.stack(self.problem.generators(self.x)), axis=1)
        return jnp.sum((spans > 0) & (spans < jnp.minimum(0.3 * spans.max(), 3 * distance)))

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.energy) & jnp.all(jnp.isfinite(self.force))

    def curvature(self, v: Array) -> Array:
        """-J v, which is the Hessian's product for an energy. v must be projected already."""
        return -self.project(self.jvp(v))

    def precondition(self, r: Array) -> Array:
        layout, preconditioner = self.problem.layout, self.problem.system.preconditioner
        if preconditioner is None:
            return r
        value = flat_like(layout, preconditioner(layout.unflatten(r)), "The preconditioner")
        return self.project(value.astype(r.dtype))


def run(kernel: Callable, problem: Problem, *inputs: Any) -> Any:
    """Call a compiled kernel, letting a black box's exception through."""
    if not problem.is_black_box or in_transformation():
        return kernel(problem, *inputs)
    with own_exceptions(problem.system):
        return jax.block_until_ready(kernel(problem, *inputs))


@eqx.filter_jit
def _sample(problem: Problem, xs: Array) -> tuple[Array, Array, Array]:
    def one(x: Array) -> tuple[Array, Array, Array]:
        x = problem.retract(x)
        return x, problem.energy(x), problem.force(x)

    return jax.lax.map(one, xs)


def sample(problem: Problem, xs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Flat points moved onto the space, with their energies and forces, for host code."""
    with jax.core.eval_context():  # concrete even under the caller's jit
        x, energy, force = run(_sample, problem, xs)
    return np.asarray(x), np.asarray(energy), np.asarray(force)
