"""The Jacobian of a dear force as a model, which each step corrects at no further call."""

from typing import NamedTuple

import equinox as eqx
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature import davidson, differences
from jaxhisd.curvature.dense import Dense
from jaxhisd.curvature.differences import force_noise, steps_along
from jaxhisd.curvature.protocol import QuasiNewtonState, with_state
from jaxhisd.curvature.split import SIGMAS
from jaxhisd.linalg.eigen import Modes, decompose_graded, decompose_sorted
from jaxhisd.linalg.updates import broyden, fitted, probe_lowest, rescaled, ts_bfgs
from jaxhisd.linalg.vectors import dot, norm, tiny, unit
from jaxhisd.problem.chart import Charted
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem

_EVERY = 5  # steps between two probings, while the model lacks an unstable mode
_PROBES = 8  # for each mode to climb, at most; and at least so many where nothing is known
# Of the length: a climb's steps while most modes are unknown, and with a system's own guess.
_CAUTIOUS, _GUIDED = 0.2, 0.75
_ACCURATE = 0.02  # a prediction that errs by less doubles those steps
_SIZING, _SOFT = 0.15, 1e-3  # the power of a step's surprise that rescales all; a mode's least size
_FEW = 4  # unknowns, for which the digits that central differences add are worth their calls
_NEAR = 0.1  # of a difference's step: within this of a zero, a search that gains nothing may stop


class _Model(NamedTuple):
    matrix: Array
    x: Array  # where it was last corrected, and the force there
    force: Array
    age: Array  # points since it was last probed; 0 before the first point
    guess: Array | None = None  # a molecule's own at x, whose changes the matrix follows


class QuasiNewton(Dense):
    """The modes to climb are probed at the start, and whenever the model has lost one.

    For a verdict the matrix is measured, so no index rests on the model. With `lowest_only`, that
    goes no further than the index needs.
    """

    lowest_only: bool = eqx.field(static=True, default=False)

    def blank(self, problem: Problem, x: Array, guess: Array) -> Modes:
        modes, none, no = super().blank(problem, x, guess), xp.zeros_like(x), xp.array(False)
        reach = _GUIDED * problem.scales.length if problem.system.has_model else xp.inf
        own = modes.basis if isinstance(problem, Charted) else None
        model = _Model(modes.basis, x, none, xp.int32(0), own)
        zero, calls = none[0], xp.int32(0)
        state = QuasiNewtonState(
            model, no, no, no, none, zero, zero, zero, none, zero + reach, calls
        )
        return modes._replace(basis=xp.with_rows(modes.basis, 0, guess), quasi_newton=state)

    def recalling(self, blank: Modes, matrix: Array) -> Modes:
        return with_state(blank, model=blank.quasi_newton.model._replace(matrix=matrix))

    def lowest_modes(
        self, here: Local, last: Modes, index: Array, exact: bool
    ) -> tuple[Modes, Array]:
        if exact and not here.operator.symmetric:
            return self._centrally(here, last, xp.array(True))
        state = last.quasi_newton
        moved = xp.abs(dot(last.basis, here.x - state.model.x)) * last.valid
        nearby = xp.all(moved <= xp.maximum(steps_along(here, last), state.seen / 2))
        # A measured matrix learns nothing, so it is given up if its steps make matters worse.
        helping = norm(here.force) <= 2 * norm(state.model.force) + norm(state.faint)
        # One that was measured in part may be so rough that its steps go to and fro for ever.
        vain = (state.model.age > _EVERY) & (norm(here.force) > norm(state.model.force))
        holds = state.checked & nearby & helping & ~(state.partial & vain & (not exact))
        held = with_state(last, model=state.model._replace(age=state.model.age + state.partial))
        modes = xp.cond(holds, lambda: held, lambda: self._renewed(here, last, index, exact))
        if not exact:
            return modes, xp.int32(0)
        # Where the steps are tiny, a doubt means a singular point, which wants exact slopes.
        singular = xp.any(modes.valid & (modes.quasi_newton.seen == 0))
        wanted = (singular | (len(here.x) <= _FEW)) & ~differences.is_coarse(here)
        return xp.cond(
            wanted, lambda: self._centrally(here, modes, singular), lambda: (modes, xp.int32(0))
        )

    def _renewed(self, here: Local, last: Modes, index: Array, exact: bool) -> Modes:
        old, asked = last.quasi_newton.model, last.quasi_newton.asked
        first, blind = old.age == 0, ~old.matrix.any()
        matrix, reach = xp.cond(
            blind,
            lambda: (_first_guess(here), last.quasi_newton.reach),
            lambda: _corrected(here, last),
        )
        last = with_state(last, reach=reach)
        if old.guess is not None:
            guess = here.problem.guess_hessian(here.x)
            matrix = xp.cond(first, lambda: matrix, lambda: rescaled(matrix, old.guess, guess))
            last = with_state(last, model=old._replace(guess=guess))
        modes = self._modelled(here, last, matrix, old.age + 1)
        waited = old.age >= _EVERY
        if exact:
            return self._checked(here, modes)
        if not here.operator.symmetric:
            lost = (self.unstable(modes) != index) & waited & (old.age >= len(matrix))
            wanted = blind | lost | asked
            return xp.cond(wanted, lambda: self._remeasured(here, modes), lambda: modes)
        lost = (self.unstable(modes) < index) & waited
        ways = (
            lambda: modes,
            lambda: self._probed(here, modes, index, first * last.basis, blind),
            lambda: self._checked(here, modes),
        )
        return xp.switch(xp.where(asked, 2, blind | lost), ways)

    def _decomposed(
        self, matrix: Array, symmetric: bool, excluded: Array | None, exact: bool
    ) -> tuple[Array, Array]:
        """A model need not keep every sign, since a check counts the solver's error as doubt."""
        return (decompose_graded if exact else decompose_sorted)(matrix, symmetric, excluded)

    def _modelled(self, here: Local, last: Modes, matrix: Array, age: Array | int) -> Modes:
        modes = self._of_matrix(here, last, matrix, False)
        # No terms cancel in a model, and only a check knows its errors.
        modes = modes._replace(term_size=xp.abs(modes.values), errors=xp.zeros_like(here.x))
        noise = force_noise(here, modes)
        return with_state(
            modes._replace(quasi_newton=last.quasi_newton),
            model=_moved(last, here, matrix, age),
            asked=xp.array(False),
            checked=xp.array(False),
            partial=xp.array(False),
            noise=noise,
            doubt=xp.maximum(noise, here.problem.system.suspected_noise),
            faint=_NEAR * modes.term_size * steps_along(here, modes) + SIGMAS * noise,
        )

    def _probed(self, here: Local, modes: Modes, index: Array, given: Array, blind: Array) -> Modes:
        """Probe the given directions, or else look for the lowest modes."""
        matrix, step = modes.quasi_newton.model.matrix, differences.probe_step(here)
        # The force lies along the way to the point, and keeps the start's symmetry.
        sizes = xp.abs(modes.values) + tiny(step)
        along_force = dot(dot(modes.basis, here.force) * modes.valid / sizes**0.5, modes.basis)
        lowest = modes.basis * (xp.arange(len(sizes)) < index)[:, None]
        starts = xp.where(blind, xp.with_row(0 * lowest, 0, along_force), lowest)
        starts = xp.where(given.any(), given, starts)
        least = index + blind * (index > 0) * _PROBES * (not here.problem.system.has_model)
        most = xp.where(given.any(), index, 1 + _PROBES * (index + 2))

        def product(v: Array) -> tuple[Array, Array]:
            image, calls = differences.slope(here, v, step)
            return xp.where(xp.isfinite(image).all(), image, dot(matrix, v)), calls

        probes = probe_lowest(product, modes, starts, index, least, most)
        # A first guess has the right shape at best, so its size is taken from the first probe.
        size = norm(probes.images[0]) / norm(dot(matrix, probes.rows[0]))
        reach = modes.quasi_newton.reach
        if not here.problem.system.has_model:
            slopes, used = xp.abs(xp.sum(probes.rows * probes.images, axis=1)), probes.rows.any(1)
            typical = xp.sum(xp.where(used & (slopes > 0), xp.log(slopes), 0)) / probes.count
            size = xp.where(slopes.any(), xp.exp(typical) / modes.scale, 0)
            partial = blind & (probes.count < modes.count)
            reach = xp.where(partial, _CAUTIOUS * here.problem.scales.length, reach)
        size = xp.where(blind & (size > 0), size, 1)
        scaled = modes._replace(values=size * modes.values, scale=size * modes.scale)
        modes = self._modelled(here, modes, fitted(size * matrix, scaled, probes), 1)
        return _having_spent(modes, probes.calls, reach=reach)

    def _remeasured(self, here: Local, modes: Modes) -> Modes:
        """A field's whole matrix."""
        steps = xp.full_like(here.x, differences.shortest_step(here))
        images, calls = differences.slopes(here, modes, steps)
        modes = self._modelled(here, modes, dot(images.T, modes.basis), 1)
        return _having_spent(modes, calls, checked=xp.array(True))

    def _checked(self, here: Local, model: Modes) -> Modes:
        """An energy's matrix, with its errors."""

        def decomposed(matrix: Array) -> Modes:
            return self._modelled(here, model, matrix, 1)

        measured, spent = None, xp.int32(0)
        if self.lowest_only and xp.eager:
            measured, spent = davidson.measure_lowest(here, model, decomposed)
        partial = xp.array(measured is not None)
        if measured is None:
            measured, calls = differences.measure_hessian(here, model, decomposed)
            spent = spent + calls
        modes, seen, scatter = measured
        # A search gives up below the suspected noise, so a verdict must not ask for less.
        scatter = xp.maximum(scatter, here.problem.system.suspected_noise / 2)
        known = {"checked": xp.array(True), "partial": partial, "seen": seen, "scatter": scatter}
        return _having_spent(modes, spent, **known)

    def _centrally(self, here: Local, last: Modes, unseen: Array) -> tuple[Modes, Array]:
        """Two calls for each unknown. With `unseen`, the verdict is left to look for itself."""
        none = xp.zeros_like(here.x)
        modes, products = super().lowest_modes(here, last._replace(errors=none), xp.int32(0), True)
        model = _moved(last, here, modes.memory.matrix, 1)
        seen, scatter = ~unseen * last.quasi_newton.seen, ~unseen * last.quasi_newton.scatter
        modes = modes._replace(quasi_newton=last.quasi_newton)
        return with_state(modes, model=model, seen=seen, scatter=scatter, faint=none), products


def _moved(last: Modes, here: Local, matrix: Array, age: Array | int) -> _Model:
    return _Model(matrix, here.x, here.force, xp.int32(age), last.quasi_newton.model.guess)


def _having_spent(modes: Modes, calls: Array, **known: Array) -> Modes:
    return with_state(modes, calls=modes.quasi_newton.calls + calls, **known)


def _first_guess(here: Local) -> Array:
    problem, identity = here.problem, xp.eye(len(here.x), dtype=here.x.dtype)
    if problem.system.has_model:
        return problem.guess_hessian(here.x)
    stiffness = problem.scales.stiffness
    return xp.where(stiffness > 0, stiffness, 1) * identity


def _corrected(here: Local, last: Modes) -> tuple[Array, Array]:
    """The model after a step. The part of a surprise that may be noise teaches it nothing."""
    matrix, x, force, age, _ = last.quasi_newton.model
    step = here.project(here.x - x) * (age > 0)
    expected = dot(last.basis, dot(matrix, step)) * last.valid
    miss = dot(last.basis, here.project(force - here.force)) * last.valid - expected
    doubt = (SIGMAS - 1) * last.quasi_newton.noise + last.quasi_newton.doubt
    miss = miss - xp.clip(miss, -doubt, doubt)
    if here.operator.symmetric:
        # Where the force changed less than expected, the modes not yet met are likely softer too.
        weights = xp.rsqrt(xp.abs(last.values) + _SOFT * last.scale + tiny(x))
        ratio = norm(weights * (expected + miss)) / norm(weights * expected)
        # A system's own guess has the stiff modes right, which surprises would only inflate.
        size = xp.clip(ratio, 1 / 2, 1 if here.problem.system.has_model else 2) ** _SIZING
        sized = last._replace(values=size * last.values, scale=size * last.scale)
        rest = dot(miss + (1 - size) * expected, last.basis) / norm(step)
        new = ts_bfgs(size * matrix, sized, unit(step), rest, step[None][:0])
    else:
        new = broyden(matrix, step, dot(miss, last.basis))
    growth = xp.where(norm(miss) < _ACCURATE * norm(expected), 2, 1).astype(x.dtype)
    usable = (norm(step) > 0) & xp.isfinite(new).all()
    return xp.where(usable, new, matrix), growth * last.quasi_newton.reach
