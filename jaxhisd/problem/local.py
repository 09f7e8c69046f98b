"""A problem at one point."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.linalg.operator import Operator, products
from jaxhisd.linalg.vectors import orthonormalise, unit
from jaxhisd.problem.evaluation.evaluator import call_jax
from jaxhisd.problem.evaluation.settings import call
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.system import flat_like

_FEW_PRODUCTS = 16  # are taken one by one in an eager run, which saves compiling for a block


class Local:
    """The force and curvature at one point, without constraints, zero modes and invariants.

    At the `deadline`, an iteration for its exact modes stops unconverged.
    """

    def __init__(self, problem: Problem, x: Array, deadline: Any = None):
        self.problem, self.x, self.deadline = problem, x, deadline
        self.whole_force, self.jvp, self.energy = problem.linearize(x)
        self.zero_modes = problem.zero_modes(x)
        self.frozen = frozen = problem.frozen(x, self.zero_modes)
        self.project = problem.projector(x, frozen)
        self.restricted = problem.system.space.curved or frozen is not None
        self.force = self.whole_force if frozen is None else self.project(self.whole_force)
        self.freedom = problem.dimension - _count(frozen)
        self.conserved = _count(frozen) - _count(self.zero_modes)

    def zero_modes_in(self, other: Problem) -> Array | None:
        """The same zero modes, orthonormal in the units of `other`."""
        if self.zero_modes is None:
            return None
        return orthonormalise(unit(other.from_user(self.problem.to_user(self.zero_modes))), 0)

    def vanishing_motions(self, distance: Array) -> Array | int:
        if self.zero_modes is None:
            return 0
        return self.problem.vanishing_motions(self.x, self.zero_modes, distance)

    @property
    def finite(self) -> Array:
        return xp.isfinite(self.energy) & xp.all(xp.isfinite(self.force))

    def jacobian(self) -> Array:
        identity = xp.eye(len(self.x), dtype=self.x.dtype)
        if xp.eager and len(identity) > _FEW_PRODUCTS:
            return self.jvp(identity).T
        return self.products(self.jvp, identity).T

    def products(self, apply: Callable[[Array], Array], rows: Array) -> Array:
        """A product for each row. Those of a black box are computed together."""
        return self.problem.system.each(apply, rows) if xp.eager else products(apply, rows)

    def curvature(self, v: Array) -> Array:
        """-J v, which is the Hessian's product for an energy. v must be projected already."""
        return -self.project(self.jvp(v))

    def relaxation(self, v: Array) -> Array:
        """How fast the flow shrinks a small displacement v."""
        if self.problem.mass is None:
            return self.curvature(v)
        return self.project(self.problem.velocity(self.x, self.curvature(v)))

    def precondition(self, r: Array) -> Array:
        problem, preconditioner = self.problem, self.problem.system.preconditioner
        if preconditioner is None:
            return r
        value = call_jax(_precondition, (preconditioner, problem.layout), problem.force_to_user(r))
        return self.project(problem.from_user(value))

    @property
    def operator(self) -> Operator:
        system = self.problem.system
        return Operator(
            apply=self.curvature,
            project=self.project,
            precondition=None if system.preconditioner is None else self.precondition,
            rank=self.freedom,
            symmetric=system.is_gradient,
            cheap=self.problem.scales.cost == 0,
        )

    def aided_operator(self) -> Operator:
        """The same, preconditioned by the symbol if there is one. That takes a few products."""
        problem, symbol = self.problem, self.problem.scales.symbol
        if symbol is None:
            return self.operator
        shift = symbol.shift(problem.user_curvature(self.x))

        def smooth(r: Array) -> Array:
            return self.project(problem.from_user(symbol.solve(shift, problem.force_to_user(r))))

        def if_it_helps(r: Array) -> Array:
            return xp.only_if(symbol.helps, lambda: smooth(r), r)

        precondition = smooth if symbol.helps is True else if_it_helps
        return self.operator._replace(precondition=precondition, effective=symbol.helps)


def _precondition(preconditioner: Callable, layout: Layout, r: Array) -> Array:
    value = call(preconditioner, layout.unflatten(r))
    return flat_like(layout, value, "The preconditioner").astype(r.dtype)


def _count(rows: Array | None) -> Any:
    return 0 if rows is None else xp.sum(xp.any(rows != 0, axis=1), dtype=xp.int32)
