"""A field's Jacobian as a sparse matrix, which SuperLU factors on the host."""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature.protocol import Newton
from jaxhisd.curvature.sparse import Sparse, seeds
from jaxhisd.linalg import field_spectra, spectra
from jaxhisd.linalg.eigen import Modes
from jaxhisd.linalg.vectors import dot, jitter, norm, unit
from jaxhisd.problem.evaluation.callbacks import call_in_place
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.stencil import Stencil


class _Memory(NamedTuple):
    images: Array  # (m, N): A times the basis
    reach: Array  # (N,): the sum of each row's magnitudes
    response: Array  # (N,): Newton's step for the force outside the valid modes
    balance: Array  # (N,): as measured at the start of the search


class SparseField(Sparse):
    """An LU factor cannot be kept between calls of the host, so one call gives modes and step."""

    impurity: ClassVar[float] = 0.0

    def blank(self, problem: Problem, x: Array, guess: Array) -> Modes:
        basis = self._guessed(x, guess)
        none = xp.zeros_like(x)
        return Modes.blank(basis, False, _Memory(0 * basis, none, none, none))

    def lowest_modes(
        self, here: Local, last: Modes, index: Array, exact: bool
    ) -> tuple[Modes, Array]:
        stencil = Stencil(here)
        matrices = _matrices(stencil)
        start = xp.vmap(here.project)(last.basis) if stencil.projects else last.basis
        shapes = field_spectra.blank(start, exact)
        given = matrices, stencil.border(here.frozen), start, index, here.force
        if exact:
            found = self._in_time(here, field_spectra.for_verdict, shapes, *given)
            converged = found.converged & self._is_whole(stencil, matrices[0])
        else:
            earlier = last.scale == 0, last.memory.balance
            found = self._on_host(field_spectra.for_step, shapes, *given, *earlier)
            converged = found.converged
        modes = Modes(
            values=found.values,
            basis=found.basis,
            matrix=dot(found.basis, found.images.T),
            count=found.count,
            scale=xp.max(found.reach),
            term_size=dot(found.basis**2, found.reach),
            errors=found.errors,
            converged=converged,
            memory=_Memory(found.images, found.reach, found.response, found.balance),
            conditioning=found.conditioning,
        )
        return modes, xp.int32(self.pattern.colour_count + exact)

    def _is_whole(self, stencil: Stencil, compressed: Array) -> Array:
        """Whether the pattern lacks no entry here."""
        probe, flag = jitter(stencil.x.shape, stencil.x.dtype), jax.ShapeDtypeStruct((), bool)
        image = stencil.curvature(probe[None])[0]
        return self._on_host(spectra.reproduces, flag, compressed, probe, image)

    def solve(
        self, here: Local, modes: Modes, b: Array, within: Callable[[Array], Array], radius: Array
    ) -> Newton:
        """b is the force, as in every search."""
        response = here.project(modes.memory.response)
        others = unit(response) * xp.minimum(norm(response), radius)
        return Newton(within(b - here.curvature(others)), others, xp.int32(1))


def _matrices(stencil: Stencil) -> Array:
    """The compressed Jacobian, and the mass if that is not part of it."""
    rows = seeds(stencil.problem.scales.pattern, stencil.x)
    mass = [xp.vmap(stencil.mass)(rows)] if stencil.has_own_mass else []
    return xp.stack([stencil.curvature(rows), *mass])


def field_solver(here: Local, frozen: Array | None, shift: Array) -> Callable[[Array], Array]:
    """From b to the d with (A - shift) d = b, beside the `frozen` rows."""
    stencil, shape = Stencil(here), jax.ShapeDtypeStruct(here.x.shape, here.x.dtype)
    solve = functools.partial(field_spectra.solve, here.problem.scales.pattern)
    given = _matrices(stencil), stencil.border(frozen), shift
    return functools.partial(call_in_place, solve, shape, *given)
