"""A system bound to its parameters and to the shape of x: the flat view that solvers use."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhisd.arrays import Module, xp
from jaxhisd.linalg.vectors import dot, eps, norm, orthonormalise, unit, without
from jaxhisd.problem import geometry
from jaxhisd.problem.evaluation.evaluator import call_jax
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.metric import Metric
from jaxhisd.problem.scales import Scales
from jaxhisd.problem.system import System

_STRAIGHT = 10  # shortest steps: a turn that moves the state by less is no motion
_MOST_TURNS = 200  # between a space and a level of the invariants that barely cross
# The unknowns up to which the Jacobian is formed. A field's spectrum is harder to iterate for.
_SMALL_ENERGY, _SMALL_DEAR_ENERGY, _SMALL_FIELD = 300, 16, 500


class Problem(Module):
    """Every vector here is flat, of length `layout.size`, and in the units of `scales`."""

    system: System
    args: PyTree
    layout: Layout = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    dimension: int = eqx.field(static=True)  # of the space
    scales: Scales

    @property
    def is_small(self) -> bool:
        """Whether the Jacobian is best formed in full."""
        energy = _SMALL_DEAR_ENERGY if self.scales.cost else _SMALL_ENERGY
        return self.layout.size <= (energy if self.system.is_gradient else _SMALL_FIELD)

    @property
    def is_aided(self) -> bool:
        """Whether a factor or a preconditioner speeds up the linear algebra."""
        aids = self.scales.pattern, self.scales.symbol, self.system.preconditioner
        return any(aid is not None for aid in aids)

    @property
    def shortest_step(self) -> Any:
        units = self.scales.units
        return self.system.shortest_step / (1 if units is None else units.max())

    def within_reach(self, step: Array) -> Array:
        """The part of a step that the system can be trusted with: at most 1."""
        longest = self.system.longest_step
        if longest is None:
            return xp.ones((), step.dtype)
        return xp.fmin(1, longest / xp.max(xp.abs(self.to_user(step))))

    def with_scales(self, **changes: Any) -> "Problem":
        return self.using(dataclasses.replace(self.scales, **changes))

    def using(self, scales: Scales) -> "Problem":
        return dataclasses.replace(self, scales=scales)

    def in_user_units(self) -> "Problem":
        """The same problem, with the lengths that its shortest unit allows."""
        scales = self.scales
        if scales.units is None:
            return self
        least, invariants = scales.units.min(), scales.invariants
        levels = None
        if invariants is not None:
            invariants = orthonormalise(unit(invariants / scales.units), 0)
            levels = dot(invariants, self.to_user(dot(scales.levels, scales.invariants)))
        return self.with_scales(
            units=None,
            length=least * scales.length,
            stiffness=scales.stiffness / least**2 if self.system.is_gradient else scales.stiffness,
            motions=None if scales.motions is None else least * scales.motions,
            invariants=invariants,
            levels=levels,
        )

    def probing(self) -> "Problem":
        """The same for points that no search asked for, where a failure only means "undefined"."""
        system = self.system.forgiving()
        return self if system is self.system else dataclasses.replace(self, system=system)

    def for_derivatives(self) -> "Problem":
        """The same, in a form that both of JAX's modes can differentiate if there is one."""
        return dataclasses.replace(self, system=self.system.for_derivatives(self.layout))

    def to_user(self, x: Any) -> Any:
        return x if self.scales.units is None else x * self.scales.units

    def from_user(self, x: Any) -> Any:
        return x if self.scales.units is None else x / self.scales.units

    def force_to_user(self, force: Any) -> Any:
        """A gradient is an energy over a length, and a field a length over a time."""
        return self.from_user(force) if self.system.is_gradient else self.to_user(force)

    def force_size(self, force: Array) -> Array:
        """As the user measures it against `tol`."""
        return self.system.size_of(self.force_to_user(force))

    def force_from_user(self, force: Any) -> Any:
        return self.to_user(force) if self.system.is_gradient else self.from_user(force)

    def energy(self, x: Array) -> Array:
        return self.system.energy(self.layout, self.to_user(x), self.args)

    @property
    def unlisted_stiffness(self) -> float:
        """A scale for the eigenvalues of atoms, whose verdict may leave out all the stiff ones."""
        return float(self.scales.stiffness) if self.system.has_model else 0.0

    def magnification(self, v: Array) -> Array | float:
        """How many times further than its length says a step along v moves the state, if at all."""
        return 1.0

    def guess_hessian(self, x: Array) -> Array:
        """For a system that `has_model`."""
        guess = self.system.guess_hessian(self.layout, self.to_user(x))
        return self.to_user(self.to_user(guess).T)

    def level(self, x: Array) -> Array:
        """The energy beside x on the space. Its gradient is the force, so a black box has one."""
        energy = jax.custom_jvp(lambda x: self.energy(self.retract(x)))
        energy.defjvps(lambda dx, _, x: -dot(self.force(self.retract(x)), dx))
        return energy(x)

    def unconstrained(self, x: Array) -> tuple[Array, Array]:
        """The force as the user's function gives it, and the energy where that comes for free."""
        spacing = self.scales.spacing
        energy, force = self.system.evaluate(self.layout, self.to_user(x), self.args, spacing)
        return self.force_from_user(force), energy

    def unconstrained_product(self, x: Array, v: Array) -> Array:
        state, spacing = self.to_user(x), self.scales.spacing
        change = self.system.product(self.layout, state, self.args, self.to_user(v), spacing)
        return self.force_from_user(change)

    def user_curvature(self, x: Array) -> Callable[[Array], Array]:
        """Products with -J in the user's units, with no regard for constraints."""
        return lambda v: -self.force_to_user(self.unconstrained_product(x, self.from_user(v)))

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The tangent force, which for a field is divided by its mass, and the energy."""
        force, energy = self.unconstrained(x)
        return self._constrained(x, force), energy

    @property
    def _geometry(self) -> tuple | None:
        """The constants of `geometry.constrain`; None where it changes nothing."""
        system = self.system
        metric = None if system.is_gradient else system.metric
        if metric is None and not system.space.curved:
            return None
        return system.space, metric, self.layout, system.is_gradient

    def _constrained(self, x: Array, force: Array) -> Array:
        if (constants := self._geometry) is None:
            return force
        if self.system.is_gradient:
            return self.tangent(x, force)
        return call_jax(geometry.constrain, constants, self.scales.units, x, force)

    def product(self, x: Array, v: Array, unconstrained: Array | None = None) -> Array:
        """The Jacobian of `force` times v, or times each row of v, by the chain rule.

        The `unconstrained` force at x is computed if it is needed and not given.
        """
        change = self.unconstrained_product(x, v)
        if (constants := self._geometry) is None:
            return change
        force = self.unconstrained(x)[0] if unconstrained is None else unconstrained
        return call_jax(
            geometry.constrain_change, constants, self.scales.units, x, force, v, change
        )

    def linearize(self, x: Array) -> tuple[Array, Callable[[Array], Array], Array]:
        """The force, the product with its Jacobian, and the energy."""
        if not xp.eager:  # JAX then computes once what all the products share
            return jax.linearize(self.evaluate, x, has_aux=True)
        force, energy = self.unconstrained(x)
        return self._constrained(x, force), lambda v: self.product(x, v, force), energy

    @property
    def mass(self) -> Metric | None:
        """An energy's metric, in these units."""
        metric = self.system.metric if self.system.is_gradient else None
        return metric if metric is None else metric.in_units(self.scales.units)

    def user_mass(self, v: Array) -> Array:
        """M v for the M in which the user measures lengths: the metric, or else their units."""
        mass = self.mass
        return self.to_user(self.to_user(v)) if mass is None else mass.times(v)

    def velocity(self, x: Array, force: Array) -> Array:
        """The tangent motion that a force brings about."""
        mass = self.mass
        if mass is None:
            return force
        space = self.system.space
        if mass.is_diagonal and not space.curved:
            return mass.solve(force)
        return call_jax(
            geometry.velocity, (space, self.layout), mass, self.scales.units, self.to_user(x), force
        )

    def force(self, x: Array) -> Array:
        return self.evaluate(x)[0]

    def forces(self, rows: Array) -> Array:
        """The force at the point of the space beside each row.

        A black box computes them together, on its workers or as a batch. A NaN row takes no call.
        """

        def force(x: Array) -> Array:
            return self.force(self.retract(x))

        # A loop saves memory, but takes longer to compile than a light function does.
        looped = self.scales.heavy or xp.eager
        return self.system.each(force, rows) if looped else xp.vmap(force)(rows)

    def tangent(self, x: Array, v: Array) -> Array:
        return self.system.space.project(self.layout, self.to_user(x), v, self.scales.units)

    def held(self, step: Any) -> Any:
        """The part of a step that changes no conserved total."""
        invariants = self.scales.invariants
        if invariants is None:
            return step
        if isinstance(step, np.ndarray):
            return step - step @ invariants.T @ invariants
        return without(invariants, step)

    def levelled(self, x: Array, start: Array) -> Array:
        """x at the held invariants again. Each step rounds them, and a long one by much."""
        if self.scales.invariants is None:
            return x
        invariants, levels = self._invariants_from(start)
        drift = dot(invariants, x) - levels
        # Within rounding x is left alone, so that a concentration of zero stays so.
        return x - dot(xp.where(xp.abs(drift) > _rounding(invariants, x), drift, 0), invariants)

    def unheld(self, x: Array) -> Array | float:
        """How far each coordinate of a levelled x may still lie across the invariants."""
        if self.scales.invariants is None:
            return 0.0
        invariants, periods = self._invariants_from(x)[0], self.system.space.periods(self.layout)
        # A total of periodic coordinates keeps the rounding of every start that led to x.
        wound = self.from_user(periods.astype(x.dtype)) * norm(self.scales.invariants.T)
        return dot(_rounding(invariants, x), xp.abs(invariants)) + eps(x) ** 0.5 * wound

    def _invariants_from(self, start: Array) -> tuple[Array, Array]:
        """The invariants, and their levels along an unwrapped path from `start`.

        Wrapping changes a total of periodic coordinates, so its level is that of the start.
        """
        invariants, levels = self.scales.invariants, self.scales.levels
        periodic = self.system.space.periods(self.layout) > 0
        if not periodic.any():
            return invariants, levels
        mixtures, shares, _ = xp.linalg.svd(invariants * periodic, full_matrices=False)
        wound = shares >= eps(invariants) ** 0.5
        rows = dot(mixtures.T, invariants) * (wound[:, None] | ~periodic)
        return rows, xp.where(wound, dot(rows, start), dot(mixtures.T, levels))

    @property
    def conserved(self) -> int:
        """How many linear invariants are held, for host code."""
        weights = self.scales.invariants
        return 0 if weights is None else int(np.any(weights, axis=1).sum())

    def retract(self, x: Array) -> Array:
        """The nearby point of the space."""
        space, scales = self.system.space, self.scales

        def onto(x: Array) -> Array:
            return self.from_user(space.retract(self.layout, self.to_user(x), scales.units))

        if scales.invariants is None or not space.curved:
            return onto(x)

        # Bending back onto the space changes the invariants, so the two take turns.
        def restore(carry: tuple) -> tuple:
            x = onto(carry[0] - dot(carry[1], scales.invariants))
            return x, dot(scales.invariants, x) - scales.levels, carry[2] + 1

        def drifting(carry: tuple) -> Array:
            off = norm(carry[1]) > len(x) * eps(x) * norm(x)
            return (carry[2] == 0) | off & (carry[2] < _MOST_TURNS)

        return xp.while_loop(drifting, restore, (x, xp.zeros_like(scales.levels), 0))[0]

    def wrap(self, x: Array) -> Array:
        return self.from_user(self.system.space.wrap(self.layout, self.to_user(x)))

    def generators(self, x: Array) -> list[Array]:
        if not (symmetry := self.system.symmetry):
            return []
        motions = call_jax(geometry.generators, (symmetry, self.layout), self.to_user(x))
        return [self.tangent(x, self.from_user(motion)) for motion in motions]

    def zero_modes(self, x: Array) -> Array | None:
        """Orthonormal rows. A motion that leaves x in place (a chain's axis) gives a zero row."""
        modes = self.generators(x)
        if not modes:
            return None
        rows, sizes = xp.stack(modes), self.scales.motions
        sizes = norm(xp.stop_gradient(x)) if sizes is None else sizes
        dependent = eps(x) ** 0.5 * norm(xp.stop_gradient(rows))
        floors = eps(x) ** 0.3 * sizes + dependent
        if not self.system.on_host or self.scales.motions is None:
            return orthonormalise(rows, floors)
        # A black box leaves a chain bent by its noise. A short motion that came first would
        # magnify that bend in the others.
        bend = xp.maximum(self.scales.relative_noise**0.3 * sizes, _STRAIGHT * self.shortest_step)
        order = xp.argsort(-norm(xp.stop_gradient(rows)))
        return orthonormalise(rows[order], xp.maximum(floors, bend)[order])[xp.argsort(order)]

    def vanishing_motions(self, x: Array, zero_modes: Array, distance: Array) -> Array:
        """How many motions of the symmetry may cease within `distance`, as a chain straightens."""
        spans = xp.sum(zero_modes * xp.stack(self.generators(x)), axis=1)
        return xp.sum((spans > 0) & (spans < xp.minimum(0.3 * spans.max(), 3 * distance)))

    def projector(self, x: Array, frozen: Array | None) -> Callable[[Array], Array]:
        """Onto the directions that count: tangent, and along none of the `frozen` rows."""
        if frozen is None:
            return functools.partial(self.tangent, x)
        return lambda v: without(frozen, self.tangent(x, v))

    def frozen(self, x: Array, zero_modes: Array | None) -> Array | None:
        """Orthonormal or zero rows for the zero modes and for the changes of a total."""
        invariants = self.scales.invariants
        if invariants is None:
            return zero_modes
        if zero_modes is None and not self.system.space.curved:
            return invariants
        rest = orthonormalise(xp.vmap(self.projector(x, zero_modes))(invariants), eps(x) ** 0.3)
        return rest if zero_modes is None else xp.vstack([zero_modes, rest])


def _rounding(invariants: Array, x: Array) -> Array:
    """The rounding of each total at x."""
    return 2 * eps(x) * dot(xp.abs(invariants), xp.abs(x))
