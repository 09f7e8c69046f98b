"""The Jacobian by its products alone, in memory proportional to the index times N."""

import functools
from collections.abc import Callable

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature.block import Block
from jaxhisd.curvature.dense import Dense
from jaxhisd.curvature.protocol import Jacobian, Newton
from jaxhisd.linalg.conditioning import Conditioning, hides_signs, of_block
from jaxhisd.linalg.eigen import Modes
from jaxhisd.linalg.krylov import truncated_cg, truncated_gmres
from jaxhisd.linalg.operator import ROUNDINGS, Operator
from jaxhisd.linalg.pencil import InnerProduct, lowest_in_metric
from jaxhisd.linalg.stability_check import with_stability_check
from jaxhisd.linalg.tracking import Memory, track
from jaxhisd.linalg.vectors import dot, eps, scatter, without
from jaxhisd.parallel.deadline import has_time
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem

FIELD_SPARES = 2  # stable modes beyond the first that must converge, to show that none was skipped
DENSE_SHARE = 8  # once the modes are this part of all, forming the matrix is quicker
_CLEARLY_STABLE = 1e-4  # of the block's last eigenvalue; a smaller one may yet turn out zero
_EXACT_SWEEPS = 3000
# Residual and sweeps of the modes for a step, and the residual of its solve. Dear products are
# saved by letting the modes lag behind for a few steps.
_CHEAP, _DEAR = (0.1, 30, 0.02), (0.3, 3, 0.1)
_PRECONDITIONED_SWEEPS = 4  # a symbol's sweeps gain much, and are mostly block algebra
_COLD = 10  # times as many sweeps where there are no earlier modes


def _timed(here: Local) -> Operator:
    return here.aided_operator()._replace(has_time=functools.partial(has_time, here.deadline))


def _conditioning(here: Local, modes: Modes) -> Conditioning:
    residuals = modes.errors + here.problem.scales.resolution / ROUNDINGS * modes.term_size
    return of_block(modes.matrix, ~modes.basis.any(axis=1), residuals * modes.valid)


class Products(Block):
    """A block of the lowest modes is tracked from point to point; Krylov solves do the rest."""

    def blank(self, problem: Problem, x: Array, guess: Array) -> Modes:
        basis = self._guessed(x, guess)
        memory = Memory(basis, scatter(x.shape, x.dtype, 1))
        return Modes.blank(basis, problem.system.is_gradient, memory)

    def lowest_modes(
        self, here: Local, last: Modes, index: Array, exact: bool
    ) -> tuple[Modes, Array]:
        a = _timed(here)
        spares = FIELD_SPARES if exact and not a.symmetric else 0

        def wanted(values: Array) -> Array:
            doubtful = xp.sum(values.real < exact * _CLEARLY_STABLE * xp.abs(values[-1]))
            return xp.minimum(xp.maximum(doubtful, index) + 1 + spares, len(values) - 1)

        if not exact:
            tol, sweeps, _ = _CHEAP if a.cheap else _DEAR
            sweeps = sweeps if here.problem.scales.symbol is None else _PRECONDITIONED_SWEEPS
            return track(a, last, wanted, tol, xp.where(last.scale == 0, _COLD * sweeps, sweeps))
        # An eigenvalue errs by the square of this, and need not be better than a product.
        fine = xp.maximum(eps(here.x) ** (1 / 3), 3 * xp.sqrt(here.problem.scales.resolution))
        fine = xp.minimum(fine, _DEAR[0])
        if a.symmetric:
            return track(a, last, wanted, fine, _EXACT_SWEEPS)

        def refine(modes: Modes) -> tuple[Modes, Array]:
            """Where the residuals hide a sensitive eigenvalue's sign, lower them to rounding."""

            def once(carry: tuple) -> tuple:
                modes, products, tol, _ = carry
                modes, more = track(a, modes, wanted, tol, _EXACT_SWEEPS)
                modes = modes._replace(conditioning=_conditioning(here, modes))
                hidden = modes.converged & hides_signs(modes.conditioning, modes)
                return modes, products + more, tol**2, hidden & (tol == fine) & a.cheap

            start = modes, xp.int32(0), fine, xp.array(True)
            return xp.while_loop(lambda carry: carry[3], once, start)[:2]

        # From a cold start, most oscillations emerge by themselves.
        blank = self.blank(here.problem, here.x, last.basis[:0])
        unknown = Conditioning(blank.errors, blank.valid)
        return with_stability_check(a, blank._replace(conditioning=unknown), refine)

    def frame(self, here: Local, count: int) -> Array:
        a = here.aided_operator()
        blank, tol = self.blank(here.problem, here.x, here.x[None][:0]), eps(here.x) ** 0.5
        modes, _ = track(a, blank, lambda _: xp.int32(count), tol, _EXACT_SWEEPS)
        return modes.basis[:count]

    def solve(
        self, here: Local, modes: Modes, b: Array, within: Callable[[Array], Array], radius: Array
    ) -> Newton:
        a, images = here.aided_operator(), modes.memory.images
        known, rest = self._left_over(here, modes, b, within)
        others, products, _ = (truncated_cg if a.symmetric else truncated_gmres)(
            lambda v: without(known, a.apply(v)),
            lambda r: r if a.precondition is None else without(known, a.precondition(r)),
            rest,
            radius,
            (_CHEAP if a.cheap else _DEAR)[2],
        )
        # The modes are not exactly invariant, so the rest acts back on them.
        echo = dot(dot(images, others), known) if a.symmetric else a.apply(others)
        return Newton(within(b - echo), others, products + (not a.symmetric))

    def rounding(self, modes: Modes, errors: Array) -> Array:
        return modes.scale * xp.sqrt(dot(modes.basis**2, errors**2))

    def wider(self, size: int) -> Jacobian:
        return Dense() if DENSE_SHARE * self.block >= size else Products(2 * self.block)

    def _in_metric(self, here: Local, modes: Modes, metric: InnerProduct) -> tuple[Array, Array]:
        values, rows = lowest_in_metric(_timed(here), modes, metric)
        return values, here.problem.to_user(rows / metric.weights)
