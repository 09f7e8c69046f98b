"""An energy's Hessian as a sparse matrix, which a library on the host factors."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature.block import Block
from jaxhisd.curvature.dense import Dense
from jaxhisd.curvature.products import DENSE_SHARE, Products
from jaxhisd.curvature.protocol import Jacobian, Newton
from jaxhisd.linalg import spectra
from jaxhisd.linalg.eigen import Modes
from jaxhisd.linalg.pencil import InnerProduct
from jaxhisd.linalg.sparsity import Pattern
from jaxhisd.linalg.vectors import dot, jitter
from jaxhisd.parallel.deadline import with_clock
from jaxhisd.problem.evaluation.callbacks import call_in_place
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.stencil import Stencil

SPARE_MODES = 8  # room for more costs little, since the host carries only those in use


class _Memory(NamedTuple):
    compressed: Array  # (colours, N): the matrix, as `Pattern` reads it
    factored: Array  # the same for the last one that was factored
    shift: Array  # of that one; NaN before the first
    images: Array  # (m, N): A times the basis
    reach: Array  # (N,): the sum of each row's magnitudes
    reported: tuple[Array, Array] | None = None  # a verdict's eigenpairs in the user's units


class Sparse(Block):
    """One product for each colour gives the matrix. Its pivots confirm a verdict's index."""

    pattern: Pattern = eqx.field(static=True)

    impurity: ClassVar[float] = 0.15

    def blank(self, problem: Problem, x: Array, guess: Array) -> Modes:
        basis = self._guessed(x, guess)
        none = xp.zeros((self.pattern.colour_count, len(x)), x.dtype)
        memory = _Memory(none, none, xp.full((), xp.nan, x.dtype), 0 * basis, none[0])
        return Modes.blank(basis, True, memory)

    def lowest_modes(
        self, here: Local, last: Modes, index: Array, exact: bool
    ) -> tuple[Modes, Array]:
        stencil, rows, probe = Stencil(here), seeds(self.pattern, here.x), _probe(here.x)
        images = stencil.curvature(xp.vstack([rows, probe]) if exact else rows)
        compressed = images[: len(rows)]
        start = xp.vmap(here.project)(last.basis) if stencil.projects else last.basis
        given = compressed, stencil.border(here.frozen), start, index
        if exact:
            found = self._in_time(here, spectra.for_verdict, spectra.blank(start), *given)
        else:
            earlier = last.memory.factored, last.memory.shift
            found = self._on_host(spectra.for_step, spectra.blank(start), *given, *earlier)
        reach = xp.sum(xp.abs(compressed), axis=0)
        factored = xp.where(found.refactored, compressed, last.memory.factored)
        modes = Modes(
            values=found.values,
            basis=found.basis,
            matrix=xp.diag(found.values),
            count=found.count,
            scale=xp.max(reach),
            term_size=dot(found.basis**2, reach),
            errors=found.errors,
            converged=found.converged,
            memory=_Memory(compressed, factored, found.shift, found.images, reach),
        )
        products = xp.int32(len(images) + stencil.projects)
        return self._confirmed(stencil, modes, images[-1]) if exact else modes, products

    def _confirmed(self, stencil: Stencil, modes: Modes, image: Array) -> Modes:
        """Unconverged if the pattern lacks an entry here, or the user's metric defeats it."""
        memory, probe, flag = modes.memory, _probe(stencil.x), jax.ShapeDtypeStruct((), bool)
        complete = self._on_host(spectra.reproduces, flag, memory.compressed, probe, image)
        reported, resolved = self._reported(stencil, modes)
        converged = modes.converged & complete & resolved
        return modes._replace(converged=converged, memory=memory._replace(reported=reported))

    def _reported(self, stencil: Stencil, modes: Modes) -> tuple[tuple[Array, Array], Array]:
        """The eigenpairs in the user's metric, and whether they converged."""
        problem, motions = stencil.problem, stencil.here.zero_modes
        same = (modes.values, modes.basis), xp.array(True)

        def solve() -> tuple[tuple[Array, Array], Array]:
            border = stencil.border(None if motions is None else xp.vmap(stencil.mass)(motions))
            given = modes.memory.compressed, border, modes.basis, modes.count
            mass = xp.vmap(stencil.mass)(seeds(self.pattern, stencil.x))
            shapes = spectra.blank(modes.basis)
            found = self._in_time(stencil.here, spectra.against, shapes, *given, mass)
            return (found.values, problem.to_user(found.basis)), found.converged

        if problem.mass is not None:
            return solve()
        units = problem.scales.units
        return same if units is None else xp.cond(xp.any(units != 1), solve, lambda: same)

    def _on_host(self, fn: Callable, results: Any, *inputs: Any) -> Any:
        return call_in_place(functools.partial(fn, self.pattern), results, *inputs)

    def _in_time(self, here: Local, fn: Callable, results: Any, *inputs: Any) -> Any:
        deadline = xp.full((), xp.inf, here.x.dtype) if here.deadline is None else here.deadline
        return self._on_host(with_clock(fn), results, *inputs, deadline)

    def solve(
        self, here: Local, modes: Modes, b: Array, within: Callable[[Array], Array], radius: Array
    ) -> Newton:
        known, rest = self._left_over(here, modes, b, within)
        memory, border = modes.memory, Stencil(here).border(here.frozen)
        matrices = memory.compressed, border, memory.factored, memory.shift
        shape = jax.ShapeDtypeStruct(b.shape, b.dtype)
        others = here.project(self._on_host(spectra.solve, shape, *matrices, known, rest, radius))
        # The modes are not exactly invariant, so the rest acts back on them.
        echo = dot(dot(memory.images, others), known)
        return Newton(within(b - echo), others, xp.int32(0))

    def rounding(self, modes: Modes, errors: Array) -> Array:
        return xp.sqrt(dot(modes.basis**2, (modes.memory.reach * errors) ** 2))

    def wider(self, size: int) -> Jacobian:
        wider = type(self)(2 * self.block, self.pattern)
        return Dense() if DENSE_SHARE * self.block >= size else wider

    def fallback(self) -> Jacobian:
        return Products(self.block)

    def _in_metric(self, here: Local, modes: Modes, metric: InnerProduct) -> tuple[Array, Array]:
        return modes.memory.reported


def seeds(pattern: Pattern, x: Array) -> Array:
    """The rows whose products give the whole matrix."""
    return (pattern.colours == xp.arange(pattern.colour_count)[:, None]).astype(x.dtype)


def solve_and_count(
    pattern: Pattern, compressed: Array, border: Array, b: Array
) -> tuple[Array, Array]:
    """The solution beside the `border` rows, and the number of negative eigenvalues there."""
    results = jax.ShapeDtypeStruct(b.shape, b.dtype), jax.ShapeDtypeStruct((), xp.int32)
    return call_in_place(functools.partial(spectra.newton, pattern), results, compressed, border, b)


def _probe(x: Array) -> Array:
    return jitter(x.shape, x.dtype)
